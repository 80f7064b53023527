//! The time of each timestamp.
//!
//! Time moves in *ticks*. Whoever finds the wall clock in a new millisecond notes that from the
//! sequencer's next timestamp on, it is the end of that millisecond. A commit has the time of its
//! timestamp, and a snapshot that of its own. So time never goes back, and a snapshot's lies between
//! those of the commits that it sees and those that it does not, however any thread is delayed.
//!
//! ```text
//! a tick                                a commit
//!   from = ticking                        take ct
//!   f = the sequencer's next              from is ticking: wait for the tick
//!   time = t, from = f                    from <= ct: the time is t; otherwise look it up
//! ```
//!
//! Until a database has its first deadline nothing here is written, and no clock is read.

use std::time::SystemTime;

use super::Sequencer;
use crate::Timestamp;
use crate::sync::{Arc, ArcSwap, AtomicBool, AtomicU64, Mutex, Ordering};
use crate::time::Time;

const TICK_NANOS: u64 = 1_000_000;
const KEPT_TICKS: usize = 128;
/// In `Timeline::from`, while a tick is choosing its timestamp.
const TICKING: u64 = u64::MAX;

/// The one source of wall-clock time for deadlines.
pub(crate) type WallClock = Arc<dyn Fn() -> SystemTime + Send + Sync>;

pub(crate) struct Timeline {
    wall_clock: WallClock,
    is_in_use: AtomicBool,
    /// The last tick, which most readers want.
    from: AtomicU64,
    time: AtomicU64,
    /// Ascending, and replaced under `ticking`.
    ticks: ArcSwap<Vec<Tick>>,
    ticking: Mutex<()>,
}

#[derive(Clone, Copy, Default)]
struct Tick {
    from: Timestamp,
    time: Time,
}

impl Timeline {
    pub fn new(wall_clock: WallClock) -> Self {
        Self {
            wall_clock,
            is_in_use: AtomicBool::new(false),
            from: AtomicU64::new(0),
            time: AtomicU64::new(0),
            ticks: ArcSwap::from_pointee(vec![Tick::default()]),
            ticking: Mutex::new(()),
        }
    }

    /// Relaxed: it is set before any deadline is committed, and the sequencer passes it on.
    #[inline]
    pub fn is_in_use(&self) -> bool {
        self.is_in_use.load(Ordering::Relaxed)
    }

    pub fn start(&self) {
        if !self.is_in_use() {
            self.is_in_use.store(true, Ordering::Relaxed);
        }
    }

    /// The time of the next commit, unless another tick comes first.
    pub fn latest(&self) -> Time {
        Time::from_nanos(self.time.load(Ordering::Acquire))
    }

    /// Reads the wall clock. `visible` is where new snapshots begin, whose tick must be kept.
    pub fn advance(&self, sequencer: &Sequencer, visible: &dyn Fn() -> Timestamp) {
        // Rounded up, so that no key is shown past its deadline.
        let nanos = Time::of((self.wall_clock)()).nanos();
        let time = Time::from_nanos(nanos.checked_next_multiple_of(TICK_NANOS).unwrap_or(nanos));
        if time > self.latest() {
            self.tick(time, sequencer, visible());
        }
    }

    #[cold]
    fn tick(&self, time: Time, sequencer: &Sequencer, visible: Timestamp) {
        let _ticking = self.ticking.lock();
        if time <= self.latest() {
            return;
        }
        let mut ticks = Vec::clone(&self.ticks.load());
        // Before the sequencer is read: a commit at or above `from` must not take the last time.
        self.from.store(TICKING, Ordering::Relaxed);
        let from = sequencer.publish_and_read();
        ticks.pop_if(|last| last.from == from);
        // Any that a new snapshot may yet need stay. Each has a commit in the journal's bounded backlog.
        let needless = ticks.partition_point(|tick| tick.from <= visible).saturating_sub(1);
        ticks.drain(..needless.min(ticks.len().saturating_sub(KEPT_TICKS)));
        ticks.push(Tick { from, time });
        self.ticks.store(Arc::new(ticks));
        self.time.store(time.nanos(), Ordering::Release);
        self.from.store(from.get(), Ordering::Release);
    }

    /// The time of `timestamp`, a value that the clock has had. If that is so long ago that it has been
    /// forgotten, the error is the earliest time that has not.
    pub fn time_of(&self, timestamp: Timestamp) -> Result<Time, Time> {
        let (from, time) = (self.from.load(Ordering::Acquire), self.latest());
        if from <= timestamp.get() && self.from.load(Ordering::Acquire) == from {
            return Ok(time);
        }
        if from == TICKING {
            drop(self.ticking.lock());
        }
        let ticks = self.ticks.load();
        match ticks.partition_point(|tick| tick.from <= timestamp).checked_sub(1) {
            Some(place) => Ok(ticks[place].time),
            None => Err(ticks[0].time),
        }
    }
}
