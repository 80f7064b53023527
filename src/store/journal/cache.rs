//! The bounded cache of poststates. A poststate never changes, so nothing here is ever stale.

use std::collections::{HashMap, VecDeque};
use std::hash::BuildHasher;
use std::mem;

use foldhash::fast::FixedState;

use super::record::{Poststate, RecordId};
use crate::format::TableId;
use crate::sync::{CachePadded, Mutex};

const SHARDS: usize = if cfg!(anabranch_loom) { 1 } else { 16 };

pub(super) struct Cache {
    shards: [CachePadded<Mutex<Shard>>; SHARDS],
    shard_bytes: usize,
}

/// Evicts by second chance: the oldest entry goes, unless it was read since it was last the oldest.
#[derive(Default)]
struct Shard {
    entries: HashMap<RecordId, Entry, FixedState>,
    order: VecDeque<RecordId>,
    bytes: usize,
}

struct Entry {
    poststate: Poststate,
    table: TableId,
    was_read: bool,
}

impl Cache {
    pub fn new(capacity_bytes: usize) -> Self {
        Self { shards: Default::default(), shard_bytes: capacity_bytes / SHARDS }
    }

    fn shard(&self, id: RecordId) -> &Mutex<Shard> {
        // Middle bits, since the shard's own table uses the top and the bottom.
        let hash = FixedState::default().hash_one(id) >> 32;
        &self.shards[hash as usize % self.shards.len()]
    }

    pub fn get(&self, id: RecordId) -> Option<Poststate> {
        let mut shard = self.shard(id).lock();
        let entry = shard.entries.get_mut(&id)?;
        entry.was_read = true;
        Some(entry.poststate.clone())
    }

    /// The newest entry of a shard stays even if it alone is too large, so that updating one huge
    /// set does not rebuild it every time. The caller drops what is `evicted`.
    pub fn insert(
        &self,
        table: TableId,
        id: RecordId,
        poststate: &Poststate,
        evicted: &mut Vec<Poststate>,
    ) {
        if self.shard_bytes == 0 {
            return;
        }
        let shard = &mut *self.shard(id).lock();
        if shard.entries.contains_key(&id) {
            return;
        }
        shard.bytes += poststate.bytes;
        while shard.bytes > self.shard_bytes
            && let Some(oldest) = shard.order.pop_front()
        {
            if shard.entries.get_mut(&oldest).is_some_and(|entry| mem::take(&mut entry.was_read)) {
                shard.order.push_back(oldest);
            } else if let Some(entry) = shard.entries.remove(&oldest) {
                shard.bytes -= entry.poststate.bytes;
                evicted.push(entry.poststate);
            }
        }
        shard.entries.insert(id, Entry { poststate: poststate.clone(), table, was_read: false });
        shard.order.push_back(id);
    }

    pub fn forget(&self, table: TableId) {
        for shard in &self.shards {
            // Declared first, so that the user's values are dropped after the lock.
            let mut removed = Vec::new();
            let Shard { entries, order, bytes } = &mut *shard.lock();
            removed.extend(entries.extract_if(|_, entry| entry.table == table));
            *bytes -= removed.iter().map(|(_, entry)| entry.poststate.bytes).sum::<usize>();
            order.retain(|id| entries.contains_key(id));
            entries.shrink_to_fit();
            order.shrink_to_fit();
        }
    }

    pub fn clear(&self) {
        for shard in &self.shards {
            let entries = mem::take(&mut *shard.lock());
            drop(entries);
        }
    }
}
