//! The shards of one table that a transaction has used, and how far its commit has come with their latches.

use std::mem;

use super::latches::{Busy, Latches, Patience};
use crate::Timestamp;
use crate::sync::{Arc, ShardId, yield_to_executor};
use crate::timestamp::Stamps;

pub(crate) struct LatchSet {
    latches: Arc<Latches>,
    /// Ascending. Every commit latches by table and then by shard, so none can deadlock.
    written: Vec<Written>,
    /// The other shards, ascending. They take no latch, so any number of commits can check them at once.
    read: Vec<ShardId>,
    /// How many of the first latches are held.
    held: usize,
    is_announced: bool,
    in_flight: Option<ShardId>,
    to_wake: Vec<ShardId>,
    has_yielded: bool,
}

#[derive(Clone, Copy)]
struct Written {
    shard: ShardId,
    /// Whether it is certain to get a version, and so to count as written for others.
    is_changed: bool,
}

impl LatchSet {
    pub fn new(latches: Arc<Latches>) -> Self {
        Self {
            latches,
            written: Vec::new(),
            read: Vec::new(),
            held: 0,
            is_announced: false,
            in_flight: None,
            to_wake: Vec::new(),
            has_yielded: false,
        }
    }

    #[inline]
    pub fn table(&self) -> &Latches {
        &self.latches
    }

    pub fn want_read(&mut self, shard: ShardId) {
        if let Err(place) = self.read.binary_search(&shard)
            && self.written.binary_search_by_key(&shard, |written| written.shard).is_err()
        {
            self.read.insert(place, shard);
        }
    }

    #[inline]
    pub fn want_write(&mut self, shard: ShardId) {
        self.want_latch(shard, true);
    }

    /// For a write that may change nothing. If it does, say so with [`want_write`](Self::want_write).
    pub fn want_conditional_write(&mut self, shard: ShardId) {
        self.want_latch(shard, false);
    }

    fn want_latch(&mut self, shard: ShardId, is_changed: bool) {
        let place = self.written.partition_point(|written| written.shard < shard);
        match self.written.get_mut(place) {
            Some(written) if written.shard == shard => return written.is_changed |= is_changed,
            Some(_) => self.written.insert(place, Written { shard, is_changed }),
            None => self.written.push(Written { shard, is_changed }),
        }
        if let Ok(place) = self.read.binary_search(&shard) {
            self.read.remove(place);
        }
    }

    #[inline]
    pub fn written(&self) -> impl Iterator<Item = ShardId> {
        self.written.iter().map(|written| written.shard)
    }

    /// After a failure the first latches are still held.
    #[inline]
    pub fn acquire(&mut self, patience: Patience) -> Result<(), Busy> {
        while let Some(written) = self.written.get(self.held) {
            self.latches.acquire(written.shard, patience)?;
            self.held += 1;
        }
        Ok(())
    }

    /// Whether a commit at or above `st` has written any of the shards. If not, no key conflicts yet.
    #[inline]
    pub fn is_written_since(&self, st: Timestamp) -> bool {
        let is_written = |shard| self.latches.is_written_since(shard, st);
        self.written().any(is_written) || self.read.iter().copied().any(is_written)
    }

    /// Waits for the commits below `ct` at the shards that were only read, and says whether any of those has
    /// been written since `st`.
    #[inline]
    pub fn await_read_shards(
        &self,
        Stamps { st, ct }: Stamps,
        patience: Patience,
    ) -> Result<bool, Busy> {
        let mut is_written = false;
        for &shard in &self.read {
            self.latches.await_lower(shard, ct, patience)?;
            is_written |= self.latches.is_written_since(shard, st);
        }
        Ok(is_written)
    }

    /// Tells readers that the commit is about to take its timestamp.
    #[inline]
    pub fn announce(&mut self) {
        self.written().for_each(|shard| self.latches.announce(shard));
        self.is_announced = true;
        let first = self.written().next();
        self.in_flight = first.filter(|shard| self.latches.enter_flight(*shard));
    }

    #[inline]
    pub fn publish(&self, ct: Timestamp) {
        self.written().for_each(|shard| self.latches.publish(shard, ct));
    }

    /// Lets go of whatever is held. `committed` is the timestamp if the versions stay.
    #[inline]
    pub fn release(&mut self, committed: Option<Timestamp>) {
        if mem::take(&mut self.is_announced) {
            // The shard in flight comes last, and then its bit: a scan's check that gets past those
            // must not take any of the versions for one that is still being installed.
            for &Written { shard, is_changed } in self.written.iter().rev() {
                self.latches.conclude(shard, committed.filter(|_| is_changed));
            }
        }
        // While its latch is still ours, or this could clear the next holder's bit.
        if let Some(shard) = self.in_flight.take() {
            self.latches.leave_flight(shard);
        }
        for &Written { shard, .. } in &self.written[..mem::take(&mut self.held)] {
            if self.latches.release(shard) {
                self.to_wake.push(shard);
            }
        }
    }

    /// Call it once every table's latches have been released.
    #[inline]
    pub fn wake_waiters(&mut self) {
        while let Some(shard) = self.to_wake.pop() {
            self.latches.wake(shard);
        }
    }

    /// Yields until it is worth trying again, and at least once, since this poll has blocked already.
    pub async fn yield_for(&mut self, busy: Busy) {
        if !mem::replace(&mut self.has_yielded, true) {
            self.latches.task_yielded();
        }
        yield_to_executor().await;
        self.latches.released(busy).await;
    }

    #[inline]
    pub fn clear(&mut self) {
        self.written.clear();
        self.read.clear();
        if mem::take(&mut self.has_yielded) {
            self.latches.task_ended();
        }
    }
}

/// Every latch of a table, until this is dropped. Commits wait meanwhile, and readers do not.
pub(crate) struct AllLatched(LatchSet);

impl AllLatched {
    pub fn new(latches: &Arc<Latches>) -> Self {
        let mut set = LatchSet::new(Arc::clone(latches));
        ShardId::all().for_each(|shard| set.want_conditional_write(shard));
        // A thread never gives up.
        let _ = set.acquire(Patience::Thread);
        Self(set)
    }
}

impl Drop for AllLatched {
    fn drop(&mut self) {
        self.0.release(None);
        self.0.wake_waiters();
    }
}
