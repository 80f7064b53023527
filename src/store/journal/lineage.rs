//! How a checkpoint finds the records in memory that stand for those it copies.

use smallvec::SmallVec;

use super::record::{Link, Record};
use crate::codec::{Encoded, Encoding};
use crate::store::versions::Versions;
use crate::{Result, Timestamp};

/// A journal store, without its types.
pub(crate) trait Records: Sync {
    /// `None` if the key does not decode.
    fn lineage(&self, key: Encoded<'_>, at: Timestamp) -> Option<Lineage>;

    /// Appends the state that `record` leads to, if it has one that reads back.
    fn encode_state(&self, record: &Record, out: &mut Vec<u8>) -> Result<Option<Encoding>>;

    /// Gives `visit` each record that a version has or builds on, under a lock of the table.
    fn for_each(&self, visit: &mut dyn FnMut(&Record, &Link));
}

/// The records that may make up a key's row at some timestamp.
///
/// That is not pinned, which would keep a version for each key that is written during the checkpoint. So
/// the row's version may be gone, and its records with it unless a later one builds on them.
#[derive(Default)]
pub(crate) struct Lineage {
    /// Those of the versions on either side of the timestamp.
    heads: SmallVec<[Record; 2]>,
    /// Whether the key is present, and has not been written since.
    pub is_settled: bool,
}

/// A lineage, followed to its roots.
#[derive(Default)]
pub(crate) struct Ancestors {
    pub states: SmallVec<[Record; 2]>,
    /// Those below the timestamp, ascending by their commits.
    pub effects: Vec<(Timestamp, Record)>,
    /// Whether following it took more than a step for each head.
    pub has_chain: bool,
}

impl Lineage {
    pub(super) fn of(versions: &Versions<Record>, at: Timestamp) -> Self {
        let heads = versions.around(at).into_iter().flatten().cloned().collect();
        Self { heads, is_settled: versions.last_write() < at && versions.newest().is_some() }
    }

    /// Only if `at` is pinned: the record of the row there.
    pub fn pinned_head(&self) -> Option<&Record> {
        self.heads.first()
    }

    pub fn ancestors(&self, at: Timestamp) -> Ancestors {
        let mut ancestors = Ancestors::default();
        for (record, link) in chains(&self.heads) {
            match link.effect_at() {
                None => ancestors.states.push(record),
                Some(ct) => {
                    ancestors.has_chain = true;
                    ancestors.effects.extend((ct < at).then_some((ct, record)));
                }
            }
        }
        // If a file has several for one commit, only the newest leads to its state. A chain gives that first.
        ancestors.effects.sort_by_key(|(ct, _)| *ct);
        ancestors.effects.dedup_by_key(|(ct, _)| *ct);
        ancestors
    }
}

impl Ancestors {
    pub fn effect_at(&self, ct: Timestamp) -> Option<&Record> {
        let place = self.effects.binary_search_by_key(&ct, |(ct, _)| *ct).ok()?;
        Some(&self.effects[place].1)
    }
}

/// The chains of one key's versions, which come oldest first. Each stops where the one before began.
pub(super) fn chains<'a>(
    heads: impl IntoIterator<Item = &'a Record>,
) -> impl Iterator<Item = (Record, Link)> {
    let mut earlier = None;
    heads.into_iter().flat_map(move |head| {
        let end = earlier.replace(head.address());
        head.chain().take_while(move |(record, _)| Some(record.address()) != end)
    })
}
