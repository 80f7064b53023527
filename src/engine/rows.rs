//! What checkpoints and backups ask of a table whose Rust types are known.

use super::table::{TableState, with_store};
use crate::codec::{self, Encoded, Encoding};
use crate::format::frame::{self, Change, Update};
use crate::store::{Irregularity, Slot, Store};
use crate::sync::ShardId;
use crate::timestamp::Stamps;
use crate::types::DataType;
use crate::{Key, Result, Timestamp};

/// Keys are given as they are stored, and each `at` has been pinned by the caller.
pub(crate) trait Rows: Send + Sync {
    /// Present if this key's records may rest on, or hide, those that are stored under other bytes.
    fn irregularity(&self, key: Encoded<'_>) -> Option<&Irregularity>;

    /// Whether the table's types have a place for all that is in `update`.
    fn is_lossless(&self, update: Update<'_>) -> bool;

    /// The newest commit that wrote the key, unless it is absent and forgotten.
    fn last_write(&self, key: Encoded<'_>) -> Option<Timestamp>;

    /// Appends the key's state at `at`, if it has one that reads back.
    fn encode_state(
        &self,
        key: Encoded<'_>,
        at: Timestamp,
        out: &mut Vec<u8>,
    ) -> Result<Option<Encoding>>;

    /// One shard's share of the snapshot at `at`, as frames.
    fn export(&self, shard: ShardId, at: Timestamp) -> Result<Vec<u8>>;
}

impl<K: Key, D: DataType> TableState<K, D> {
    /// Cloned, so that the shard is not held while a large value is encoded.
    fn cloned_state(&self, key: &K, at: Timestamp) -> Result<Option<D::State>> {
        self.lookup(self.hash(key), key, at, |state| state.cloned())
    }
}

impl<K: Key, D: DataType> Rows for TableState<K, D> {
    fn irregularity(&self, key: Encoded<'_>) -> Option<&Irregularity> {
        let spellings =
            self.spellings.as_ref().filter(|spellings| spellings.has_irregular_keys())?;
        spellings.irregularity(&codec::decode(key).ok()?)
    }

    fn is_lossless(&self, update: Update<'_>) -> bool {
        match update.change {
            Change::Absent => true,
            Change::State => codec::is_lossless::<D::State>(update.payload),
            Change::Effect => codec::is_lossless::<D::Effect>(update.payload),
        }
    }

    fn last_write(&self, key: Encoded<'_>) -> Option<Timestamp> {
        let key: K = codec::decode(key).ok()?;
        with_store!(self, store => store.index().read(self.hash(&key), &key, |slot| slot?.last_write()))
    }

    fn encode_state(
        &self,
        key: Encoded<'_>,
        at: Timestamp,
        out: &mut Vec<u8>,
    ) -> Result<Option<Encoding>> {
        let Ok(key) = codec::decode::<K>(key) else { return Ok(None) };
        Ok(self.cloned_state(&key, at)?.and_then(|state| codec::encode(out, &state, None).ok()))
    }

    fn export(&self, shard: ShardId, at: Timestamp) -> Result<Vec<u8>> {
        let mut frames = Vec::new();
        // No snapshot is below a checkpoint, so none can tell when a version was committed.
        frame::push_begin(&mut frames, Stamps { st: at.back(1), ct: at.back(1) });
        for key in self.keys_in(shard) {
            let Some(state) = self.cloned_state(&key, at)? else { continue };
            let key = |out: &mut _| codec::encode_key(out, &key, true, None);
            let state = |out: &mut _| codec::encode(out, &state, None);
            frame::push_update_with(&mut frames, self.info.id, Change::State, key, state)
                .map_err(|failure| self.info.cannot_encode(failure))?;
        }
        frame::push_commit(&mut frames);
        Ok(frames)
    }
}
