//! The stored rows that no snapshot of this run can show, because their deadlines have passed.
//!
//! Such a row need not decode. Whether a record's deadline is its key's last takes a pass over all the
//! table's records, so that is made only once one has failed to decode.

use std::collections::HashSet;

use super::stored::{Source, StoredRecords};
use crate::codec::Encoded;
use crate::sync::OnceLock;
use crate::time::Moment;
use crate::{Error, Result};

/// An owned [`Encoded::identity`].
pub(super) type Identity = (Vec<u8>, bool);

pub(super) fn identity(key: Encoded<'_>) -> Identity {
    let (bytes, is_readable) = key.identity();
    (bytes.to_vec(), is_readable)
}

pub(super) struct OverdueRows<'a> {
    records: &'a StoredRecords,
    source: Source<'a>,
    /// The oldest snapshot, and the present time.
    horizon: Moment,
    keys: OnceLock<Result<HashSet<Identity>>>,
}

impl<'a> OverdueRows<'a> {
    pub fn new(records: &'a StoredRecords, source: Source<'a>, horizon: Moment) -> Self {
        Self { records, source, horizon, keys: OnceLock::new() }
    }

    /// Gives `error` back, unless it only says that an overdue row does not decode.
    #[cold]
    pub fn excuse(&self, key: &Identity, error: Error) -> Result<()> {
        if !matches!(error, Error::Decode { .. }) {
            return Err(error);
        }
        let keys = self.keys.get_or_init(|| self.find()).as_ref().map_err(Error::clone)?;
        if keys.contains(key) { Ok(()) } else { Err(error) }
    }

    pub fn has_excused_any(&self) -> bool {
        self.keys.get().is_some()
    }

    fn find(&self) -> Result<HashSet<Identity>> {
        let mut keys = HashSet::new();
        for chunk in &self.records.chunks {
            chunk.visit(self.source, &chunk.read(self.source)?, |stored| {
                let key = identity(stored.update.key);
                if stored.stamps.ct < self.horizon.st && stored.update.deadline <= self.horizon.time
                {
                    keys.insert(key);
                } else {
                    keys.remove(&key);
                }
                Ok(())
            })?;
        }
        Ok(keys)
    }
}
