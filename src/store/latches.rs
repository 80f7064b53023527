//! A table's latches: one for each shard, held by a commit from before its stamp to its end.
//!
//! ```text
//! a commit                                      a reader at `st`
//!   acquire              pending = none           pending is none, or at least st: go on
//!   announce             pending = stamping       stamping: look again in a moment
//!   take ct, publish     pending = ct             below st: wait for the release
//!   install, release     pending = none
//! ```
//!
//! The announcement comes before the stamp, so a reader whose snapshot is past `ct` finds either it
//! or the finished commit. Any other reader passes, and ignores the new versions by their timestamp.
//! Readers write nothing here unless they must sleep.
//!
//! A scan of an ordered table may meet any shard. So there each commit also sets the bit of one of
//! its latches in `in_flight`, and a scan waits at those alone.

use std::time::{Duration, Instant};

use crate::Timestamp;
use crate::sync::{
    AtomicBool, AtomicU64, CachePadded, MAX_SHARDS, Ordering, ShardId, Tally, Turnstile, Waiters,
    block_until, shard_count, spin_for, thread,
};

const HELD: u64 = 1;
const HAS_WAITERS: u64 = 2;

/// In `Latch::pending`, which otherwise holds the timestamp after the holder's.
const NONE: u64 = u64::MAX;
const STAMPING: u64 = 0;

/// How long a task blocks its thread for one latch. Loom must not depend on the time.
const TASK_PATIENCE: Duration = Duration::from_micros(if cfg!(anabranch_loom) { 0 } else { 500 });
/// How long a thread that was woken along with tasks gives their executors to poll them.
const TASK_HEAD_START: Duration = Duration::from_millis(if cfg!(anabranch_loom) { 0 } else { 2 });
/// Between looks at something that takes nanoseconds, unless its thread has lost its core.
const POLL_INTERVAL: Duration = Duration::from_micros(50);

pub(crate) struct Latches {
    latches: Box<[Latch]>,
    /// Ranked by shard.
    waiters: Waiters,
    /// Commits that have yielded to their executors for one of these latches, and not yet ended.
    yielded_tasks: Tally,
    /// Changed only with every latch held.
    is_ordered: AtomicBool,
    in_flight: CachePadded<[AtomicU64; MAX_SHARDS.div_ceil(64)]>,
}

struct Latch {
    state: AtomicU64,
    pending: AtomicU64,
    /// The timestamp after that of the last commit which wrote the shard.
    written_until: AtomicU64,
    turnstile: Turnstile,
}

/// How long a commit waits for another.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Patience {
    Thread,
    /// Briefly, and then it gives up with [`Busy`].
    Task,
    /// Likewise, but it has given up before, and so goes ahead of the threads that are waiting.
    YieldedTask,
}

impl Patience {
    fn deadline(self) -> Option<Instant> {
        (self != Self::Thread).then(|| Instant::now() + TASK_PATIENCE)
    }
}

/// The shard whose latch was held for longer than a task may block.
#[derive(Clone, Copy)]
pub(crate) struct Busy(ShardId);

impl Latch {
    #[inline]
    fn try_acquire(&self) -> bool {
        self.state.fetch_or(HELD, Ordering::Acquire) & HELD == 0
    }

    /// Relaxed: it only says when trying is worth taking the cache line from the holder.
    fn is_free(&self) -> bool {
        self.state.load(Ordering::Relaxed) & HELD == 0
    }

    /// Acquire: a reader that finds the commit gone must find all its versions, or none.
    #[inline]
    fn pending(&self) -> u64 {
        self.pending.load(Ordering::Acquire)
    }
}

impl Latches {
    pub fn new() -> Self {
        let latch = |_| Latch {
            state: AtomicU64::new(0),
            pending: AtomicU64::new(NONE),
            written_until: AtomicU64::new(0),
            turnstile: Turnstile::default(),
        };
        Self {
            latches: ShardId::all().map(latch).collect(),
            waiters: Waiters::default(),
            yielded_tasks: Tally::new(0),
            is_ordered: AtomicBool::new(false),
            in_flight: CachePadded::default(),
        }
    }

    #[inline]
    fn latch(&self, shard: ShardId) -> &Latch {
        &self.latches[shard.index()]
    }

    #[inline]
    pub(super) fn acquire(&self, shard: ShardId, patience: Patience) -> Result<(), Busy> {
        let latch = self.latch(shard);
        if latch.turnstile.is_open() && latch.try_acquire() {
            return Ok(());
        }
        self.acquire_contended(shard, patience).ok_or(Busy(shard))
    }

    #[cold]
    fn acquire_contended(&self, shard: ShardId, patience: Patience) -> Option<()> {
        let latch = self.latch(shard);
        let try_acquire = || (latch.is_free() && latch.try_acquire()).then_some(());
        let may_try = || latch.turnstile.is_open() || patience == Patience::YieldedTask;
        if spin_for(|| may_try().then(try_acquire).flatten()).is_some() {
            return Some(());
        }
        let deadline = patience.deadline();
        let _front = latch.turnstile.claim(deadline)?;
        while spin_for(try_acquire).is_none() {
            block_until(self.released(Busy(shard)), deadline)?;
            if patience == Patience::Thread {
                self.let_tasks_go_first();
            }
        }
        Some(())
    }

    /// A task has no place in the queue, so threads with long commits could shut it out for good.
    fn let_tasks_go_first(&self) {
        let end = Instant::now() + TASK_HEAD_START;
        while self.yielded_tasks.load(Ordering::Relaxed) > 0 && Instant::now() < end {
            thread::sleep(POLL_INTERVAL);
        }
    }

    /// Counts a task that yields for one of these latches, until [`task_ended`](Self::task_ended).
    pub(super) fn task_yielded(&self) {
        self.yielded_tasks.fetch_add(1, Ordering::Relaxed);
    }

    pub(super) fn task_ended(&self) {
        self.yielded_tasks.fetch_sub(1, Ordering::Relaxed);
    }

    /// Waits until the latch has been free, or has been released, at some moment after the call.
    pub(super) async fn released(&self, Busy(shard): Busy) {
        let latch = self.latch(shard);
        let last_commit = latch.written_until.load(Ordering::Relaxed);
        let has_passed = || latch.written_until.load(Ordering::Relaxed) != last_commit;
        self.until(shard, || latch.is_free() || has_passed()).await;
    }

    async fn until(&self, shard: ShardId, is_over: impl Fn() -> bool) {
        let check = || {
            // With the swap in `release`: either that finds this flag, or we find what it released.
            self.latch(shard).state.fetch_or(HAS_WAITERS, Ordering::AcqRel);
            is_over().then_some(())
        };
        self.waiters.until(shard.index() as u64, check).await;
    }

    /// Whether a commit at or above `st` has written the shard. The caller holds the latch, or has
    /// waited for the commits that matter to it.
    #[inline]
    pub fn is_written_since(&self, shard: ShardId, st: Timestamp) -> bool {
        self.latch(shard).written_until.load(Ordering::Relaxed) > st.get()
    }

    /// Notes a commit that was recovered. One thread loads each shard.
    pub(super) fn note_recovered(&self, shard: ShardId, ct: Timestamp) {
        if !self.is_written_since(shard, ct) {
            self.latch(shard).written_until.store(ct.next().get(), Ordering::Relaxed);
        }
    }

    /// Release, here and in `publish`: a reader that passes must find the last holder's versions.
    #[inline]
    pub(super) fn announce(&self, shard: ShardId) {
        self.latch(shard).pending.store(STAMPING, Ordering::Release);
    }

    #[inline]
    pub(super) fn publish(&self, shard: ShardId, ct: Timestamp) {
        self.latch(shard).pending.store(ct.next().get(), Ordering::Release);
    }

    /// Ends what `announce` began. `committed` is the timestamp if the versions stay.
    #[inline]
    pub(super) fn conclude(&self, shard: ShardId, committed: Option<Timestamp>) {
        let latch = self.latch(shard);
        if let Some(ct) = committed {
            latch.written_until.store(ct.next().get(), Ordering::Relaxed);
        }
        latch.pending.store(NONE, Ordering::Release);
    }

    /// Returns whether the caller must [`wake`](Self::wake) the shard's waiters.
    #[inline]
    pub(super) fn release(&self, shard: ShardId) -> bool {
        self.latch(shard).state.swap(0, Ordering::AcqRel) & HAS_WAITERS != 0
    }

    /// Call it with no latch held: a waker is the user's code.
    pub(super) fn wake(&self, shard: ShardId) {
        self.waiters.wake_rank(shard.index() as u64);
    }

    /// Starts recording the commits in flight. The caller holds every latch.
    pub(super) fn set_ordered(&self) {
        self.is_ordered.store(true, Ordering::Relaxed);
    }

    /// In an ordered table, records the holder of this latch as in flight, and says so.
    #[inline]
    pub(super) fn enter_flight(&self, shard: ShardId) -> bool {
        let is_ordered = self.is_ordered.load(Ordering::Relaxed);
        if is_ordered {
            // Relaxed: the stamp publishes it.
            self.in_flight[shard.index() / 64]
                .fetch_or(1 << (shard.index() % 64), Ordering::Relaxed);
        }
        is_ordered
    }

    /// Release: a scan that finds the bit clear must find all the commit's versions, or none.
    pub(super) fn leave_flight(&self, shard: ShardId) {
        self.in_flight[shard.index() / 64]
            .fetch_and(!(1 << (shard.index() % 64)), Ordering::Release);
    }

    /// Whether the shard's versions at `ct` may yet be taken back. Call it under the container's
    /// lock, which orders it after the stamp of any version that is there.
    #[inline]
    pub(super) fn is_installing(&self, shard: ShardId, ct: Timestamp) -> bool {
        self.latch(shard).pending() == ct.next().get()
    }

    /// Returns once every commit to the shard below `st`, a value that the clock has had, has ended.
    #[inline]
    pub fn await_shard(&self, shard: ShardId, st: Timestamp) {
        // A thread never gives up.
        let _ = self.await_lower(shard, st, Patience::Thread);
    }

    /// The same, for one who may give up.
    #[inline]
    pub(super) fn await_lower(
        &self,
        shard: ShardId,
        st: Timestamp,
        patience: Patience,
    ) -> Result<(), Busy> {
        if self.latch(shard).pending() <= st.get() {
            self.await_holder(shard, st, patience)?;
        }
        Ok(())
    }

    /// Only the present holder matters, since the next is stamped after `st` was read.
    #[cold]
    fn await_holder(&self, shard: ShardId, st: Timestamp, patience: Patience) -> Result<(), Busy> {
        let latch = self.latch(shard);
        let pending = loop {
            // Nobody would wake us for the stamp, and no wait or user code comes before it.
            match spin_for(|| Some(latch.pending()).filter(|pending| *pending != STAMPING)) {
                Some(pending) => break pending,
                None => thread::sleep(POLL_INTERVAL),
            }
        };
        let has_ended = || latch.pending() != pending;
        if pending > st.get() || spin_for(|| has_ended().then_some(())).is_some() {
            return Ok(());
        }
        block_until(self.until(shard, has_ended), patience.deadline()).ok_or(Busy(shard))
    }

    /// As [`await_shard`](Self::await_shard), for the whole table.
    pub fn await_all(&self, st: Timestamp, patience: Patience) -> Result<(), Busy> {
        ShardId::all().try_for_each(|shard| self.await_lower(shard, st, patience))
    }

    /// [`await_all`](Self::await_all), for a read.
    pub fn await_table(&self, st: Timestamp) {
        // A thread never gives up.
        let _ = self.await_all(st, Patience::Thread);
    }

    /// As [`await_all`](Self::await_all), yielding whenever `patience` runs out.
    pub async fn all_ended(&self, st: Timestamp, patience: Patience) {
        while let Err(busy) = self.await_all(st, patience) {
            self.released(busy).await;
        }
    }

    /// The lowest timestamp that is being installed. It is only a hint.
    pub fn first_in_flight(&self) -> Option<Timestamp> {
        let stamped =
            self.latches.iter().map(Latch::pending).filter(|it| ![NONE, STAMPING].contains(it));
        stamped.min().map(|after| Timestamp::new(after - 1))
    }

    /// [`await_in_flight`](Self::await_in_flight), for a scan.
    pub fn await_ordered(&self, st: Timestamp) {
        // A thread never gives up.
        let _ = self.await_in_flight(st, Patience::Thread);
    }

    /// As [`await_all`](Self::await_all), at far less cost, for a table that the caller knows to be ordered.
    pub fn await_in_flight(&self, st: Timestamp, patience: Patience) -> Result<(), Busy> {
        for (word, first) in self.in_flight.iter().zip((0..shard_count()).step_by(64)) {
            let mut bits = word.load(Ordering::Acquire);
            while bits != 0 {
                let shard = ShardId::nth(first + bits.trailing_zeros() as usize);
                self.await_holder(shard, st, patience)?;
                bits &= bits - 1;
            }
        }
        Ok(())
    }
}
