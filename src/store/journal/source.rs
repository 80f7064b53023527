//! What all of a database's journal stores read through.

use super::cache::Cache;
use super::handover::Handover;
use super::poststate::Poststate;
use super::record::Record;
use crate::directory::DataFiles;
use crate::format::TableId;
use crate::sync::{Arc, KeyHash};

pub(crate) struct RecordSource {
    pub(super) cache: Cache,
    pub(super) handover: Handover,
    pub(super) files: Arc<DataFiles>,
}

impl RecordSource {
    pub fn new(files: Arc<DataFiles>, cache_bytes: usize) -> Self {
        Self { cache: Cache::new(cache_bytes), handover: Handover::default(), files }
    }

    /// Keeps the state that a commit has just left. Whatever that displaces goes to `spare`.
    pub(super) fn keep(
        &self,
        table: TableId,
        hash: KeyHash,
        previous: Option<&Record>,
        record: &Record,
        poststate: Poststate,
        spare: &mut Vec<Poststate>,
    ) {
        self.cache.insert(table, record, &poststate, previous.is_some(), spare);
        spare.extend(self.handover.offer(hash, previous.map(Record::address), record, &poststate));
        spare.push(poststate);
    }

    /// Takes a dropped table's states out of the cache.
    pub fn forget(&self, table: TableId) {
        self.cache.forget(table);
    }

    pub fn close(&self) {
        self.cache.clear();
    }
}
