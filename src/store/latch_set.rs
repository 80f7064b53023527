//! The shards of one table that a transaction has used, and how far its commit has come with their latches.

use std::mem;

use super::latches::{Busy, Latches, Patience};
use crate::Timestamp;
use crate::sync::{Arc, ShardId, yield_to_executor};
use crate::timestamp::Stamps;

pub(crate) struct LatchSet {
    latches: Arc<Latches>,
    /// Ascending. Every commit latches by table and then by shard, so none can deadlock.
    wanted: Vec<Wanted>,
    /// Among so many of the first, those that are latched are held.
    held: usize,
    is_announced: bool,
    in_flight: Option<ShardId>,
    to_wake: Vec<ShardId>,
    has_yielded: bool,
}

#[derive(Clone, Copy)]
struct Wanted {
    shard: ShardId,
    /// Otherwise it is only read, so that any number of commits can check it at once.
    is_latched: bool,
    /// Whether its readers must know of the commit.
    is_written: bool,
    /// Whether it is certain to get a version, and so to count as written for others.
    is_changed: bool,
}

impl LatchSet {
    pub fn new(latches: Arc<Latches>) -> Self {
        Self {
            latches,
            wanted: Vec::new(),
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

    #[inline]
    pub fn want_read(&mut self, shard: ShardId) {
        self.want(shard);
    }

    #[inline]
    pub fn want_write(&mut self, shard: ShardId) {
        let wanted = self.want(shard);
        (wanted.is_latched, wanted.is_written, wanted.is_changed) = (true, true, true);
    }

    /// For a write that may change nothing. If it does, say so with [`want_write`](Self::want_write).
    pub fn want_conditional_write(&mut self, shard: ShardId) {
        let wanted = self.want(shard);
        (wanted.is_latched, wanted.is_written) = (true, true);
    }

    fn want(&mut self, shard: ShardId) -> &mut Wanted {
        let place = self.wanted.partition_point(|wanted| wanted.shard < shard);
        if self.wanted.get(place).is_none_or(|wanted| wanted.shard != shard) {
            let read = Wanted { shard, is_latched: false, is_written: false, is_changed: false };
            self.wanted.insert(place, read);
        }
        &mut self.wanted[place]
    }

    #[inline]
    pub fn written(&self) -> impl Iterator<Item = ShardId> {
        self.wanted.iter().filter(|wanted| wanted.is_written).map(|wanted| wanted.shard)
    }

    /// After a failure the first latches are still held.
    #[inline]
    pub fn acquire(&mut self, patience: Patience) -> Result<(), Busy> {
        while let Some(wanted) = self.wanted.get(self.held) {
            if wanted.is_latched {
                self.latches.acquire(wanted.shard, patience)?;
            }
            self.held += 1;
        }
        Ok(())
    }

    /// Whether a commit at or above `st` has written any of the shards. If not, no key conflicts yet.
    #[inline]
    pub fn is_written_since(&self, st: Timestamp) -> bool {
        self.wanted.iter().any(|wanted| self.latches.is_written_since(wanted.shard, st))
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
        for &Wanted { shard, .. } in self.wanted.iter().filter(|wanted| !wanted.is_latched) {
            self.latches.await_lower(shard, ct, patience)?;
            is_written |= self.latches.is_written_since(shard, st);
        }
        Ok(is_written)
    }

    /// Tells readers that the commit is about to take its timestamp.
    #[inline]
    pub fn announce(&mut self) {
        let (latches, mut first) = (&*self.latches, None);
        for shard in self.written() {
            latches.announce(shard);
            first = first.or(Some(shard));
        }
        self.is_announced = true;
        self.in_flight = first.filter(|shard| latches.enter_flight(*shard));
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
            let written = self.wanted.iter().rev().filter(|wanted| wanted.is_written);
            written.for_each(|wanted| {
                self.latches.conclude(wanted.shard, committed.filter(|_| wanted.is_changed))
            });
        }
        // While its latch is still ours, or this could clear the next holder's bit.
        if let Some(shard) = self.in_flight.take() {
            self.latches.leave_flight(shard);
        }
        for &Wanted { shard, is_latched, .. } in &self.wanted[..mem::take(&mut self.held)] {
            if is_latched && self.latches.release(shard) {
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
        self.wanted.clear();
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
        ShardId::all().for_each(|shard| set.want(shard).is_latched = true);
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
