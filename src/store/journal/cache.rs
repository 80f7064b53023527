//! The bounded cache of poststates. A poststate never changes, so nothing here is ever stale.

use std::collections::{HashMap, VecDeque};
use std::hash::BuildHasher;
use std::mem;

use foldhash::fast::FixedState;

use super::poststate::Poststate;
use super::record::{Address, Record, RecordId};
use crate::format::TableId;
use crate::sync::{CachePadded, Mutex};

const SHARDS: usize = if cfg!(anabranch_loom) { 1 } else { 16 };
/// Each overwrite looks at this many entries for dead ones, which keeps those to about half.
const SWEPT_PER_OVERWRITE: usize = 2;
/// A full cache takes one in this many of the states that are cheap to read again. What is often used
/// soon gets in, a scan pushes little out, and the allocator is spared most of the turnover.
const ADMITTED_ONE_IN: u64 = 8;

pub(super) struct Cache {
    shards: [CachePadded<Mutex<Shard>>; SHARDS],
    shard_bytes: usize,
}

/// Evicts by second chance: the oldest entry goes, unless it was read since it was last the oldest.
#[derive(Default)]
struct Shard {
    entries: HashMap<Address, Entry, FixedState>,
    order: VecDeque<RecordId>,
    /// The place in `order` that was last looked at for a dead record.
    swept: usize,
    applicants: u64,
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

    fn shard(&self, record: Address) -> &Mutex<Shard> {
        // Middle bits, since the shard's own table uses the top and the bottom.
        let hash = FixedState::default().hash_one(record) >> 32;
        &self.shards[hash as usize % self.shards.len()]
    }

    pub fn get(&self, record: Address) -> Option<Poststate> {
        let mut shard = self.shard(record).lock();
        let entry = shard.entries.get_mut(&record)?;
        entry.was_read = true;
        Some(entry.poststate.clone())
    }

    /// The newest entry of a shard stays even if it alone is too large, so that updating one huge
    /// set does not rebuild it every time. The caller drops what is `evicted`.
    pub fn insert(
        &self,
        table: TableId,
        record: &Record,
        poststate: &Poststate,
        overwrites: bool,
        evicted: &mut Vec<Poststate>,
    ) {
        if self.shard_bytes == 0 {
            return;
        }
        let shard = &mut *self.shard(record.address()).lock();
        if shard.entries.contains_key(&record.address()) {
            return;
        }
        if overwrites {
            (0..SWEPT_PER_OVERWRITE).for_each(|_| shard.sweep_one(evicted));
        }
        if shard.bytes + poststate.bytes > self.shard_bytes
            && !poststate.is_derived
            && !shard.admits()
        {
            return;
        }
        shard.bytes += poststate.bytes;
        shard.shrink_to(self.shard_bytes, evicted);
        let entry = Entry { poststate: poststate.clone(), table, was_read: false };
        shard.entries.insert(record.address(), entry);
        shard.order.push_back(record.id());
    }

    pub fn forget(&self, table: TableId) {
        for shard in &self.shards {
            // Declared first, so that the user's values are dropped after the lock.
            let mut removed = Vec::new();
            let Shard { entries, order, bytes, .. } = &mut *shard.lock();
            removed.extend(entries.extract_if(|_, entry| entry.table == table));
            *bytes -= removed.iter().map(|(_, entry)| entry.poststate.bytes).sum::<usize>();
            order.retain(|id| entries.contains_key(&id.address()));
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

impl Shard {
    /// Not in turn, or a pattern of reads could keep one key out for good.
    fn admits(&mut self) -> bool {
        self.applicants += 1;
        (FixedState::default().hash_one(self.applicants) >> 32).is_multiple_of(ADMITTED_ONE_IN)
    }

    fn shrink_to(&mut self, bytes: usize, evicted: &mut Vec<Poststate>) {
        while self.bytes > bytes
            && let Some(oldest) = self.order.pop_front()
        {
            let entry = self.entries.get_mut(&oldest.address());
            if entry.is_some_and(|entry| mem::take(&mut entry.was_read)) {
                self.order.push_back(oldest);
            } else {
                self.evict(&oldest, evicted);
            }
        }
    }

    fn sweep_one(&mut self, evicted: &mut Vec<Poststate>) {
        self.swept = if self.swept + 1 < self.order.len() { self.swept + 1 } else { 0 };
        if self.order.get(self.swept).is_some_and(RecordId::is_dead)
            && let Some(dead) = self.order.swap_remove_back(self.swept)
        {
            self.evict(&dead, evicted);
        }
    }

    fn evict(&mut self, record: &RecordId, evicted: &mut Vec<Poststate>) {
        if let Some(entry) = self.entries.remove(&record.address()) {
            self.bytes -= entry.poststate.bytes;
            evicted.push(entry.poststate);
        }
    }
}
