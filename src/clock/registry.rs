//! The snapshots in use.
//!
//! ```text
//! a transaction                      the collector
//!   pin = st                           horizon = h
//!   fence                              fence
//!   st >= horizon? if not, give up     read every pin; publish them, with h, as a view
//! ```
//!
//! One of the two fences comes first. So either the collector sees the pin, or the transaction sees
//! the horizon and does not begin below it. A pin is on a cache line of its own and is reused by its
//! thread, so beginning writes no line that another thread writes. Only a thread with no idle pin
//! takes the lock on the list of them.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::time::{Duration, Instant};

use super::View;
use crate::Timestamp;
use crate::stats::OwnCounts;
use crate::sync::{Arc, ArcSwap, AtomicU64, CachePadded, Ordering, Process, RwLock, Tally, fence};

/// Committers refresh the view after this many timestamps, plus a few for each pin that a refresh
/// must read, so that its cost for each commit is constant.
const REFRESH_TIMESTAMPS: u64 = 128;
const REFRESH_TIMESTAMPS_PER_PIN: u64 = 4;

/// In a pin that holds no snapshot.
const IDLE: u64 = u64::MAX;

/// What the holder of a snapshot may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Only read.
    Reader = 0,
    /// Commit, and so conflict with later writes.
    Writer = 1,
}

/// Keeps the collector from dropping what a snapshot may read.
#[derive(Debug)]
pub struct Registry {
    horizon: CachePadded<AtomicU64>,
    view: CachePadded<ArcSwap<View>>,
    /// The clock at which a committer should next refresh the view.
    refresh_due: Tally,
    /// How many pins the last refresh read.
    pin_count: Tally,
    cells: RwLock<Cells>,
    opener: Process,
    opened: Instant,
    /// Milliseconds from `opened` to the last [`tick`](Self::tick): a clock too coarse to be slow.
    ticked_millis: CachePadded<Tally>,
}

#[derive(Debug, Default)]
struct Cells {
    by_number: BTreeMap<u64, Arc<CachePadded<Cell>>>,
    created: u64,
    /// The counts of the pins that have been dropped.
    retired: OwnCounts,
}

#[derive(Debug)]
struct Cell {
    /// `IDLE`, or the snapshot's timestamp above one bit for the role.
    held: AtomicU64,
    since_millis: Tally,
    /// Here because the holder has this cache line to itself already.
    counts: OwnCounts,
}

impl Registry {
    /// A registry in which nothing below `horizon` can be read.
    pub fn new(horizon: Timestamp) -> Self {
        Self {
            horizon: CachePadded::new(AtomicU64::new(horizon.get())),
            view: CachePadded::new(ArcSwap::from_pointee(View { horizon, ..View::default() })),
            refresh_due: Tally::new(0),
            pin_count: Tally::new(0),
            cells: RwLock::new(Cells::default()),
            opener: Process::current(),
            opened: Instant::now(),
            ticked_millis: CachePadded::new(Tally::new(0)),
        }
    }

    /// The last view that was published.
    #[inline]
    pub fn view(&self) -> impl Deref<Target = Arc<View>> {
        self.view.load()
    }

    /// Whether a committer that finds the clock at `now` is the one to refresh the view. One of many `keys`
    /// does so sooner, so that its garbage is collected while that is still in the cache.
    pub(crate) fn claim_refresh(&self, now: Timestamp, keys: usize) -> bool {
        let pins = self.pin_count.load(Ordering::Relaxed);
        let interval = REFRESH_TIMESTAMPS + REFRESH_TIMESTAMPS_PER_PIN * pins;
        let head_start = if keys < 4 { 0 } else { interval - interval / (keys as u64 / 2) };
        let postpone = |due| (now.get() + head_start >= due).then(|| now.get() + interval);
        self.refresh_due.fetch_update(Ordering::Relaxed, Ordering::Relaxed, postpone).is_ok()
    }

    /// Forbids new snapshots below `horizon`, and publishes those that are there already. Any number
    /// of threads may do this at once, so a stalled one holds up nobody.
    pub fn refresh(&self, horizon: Timestamp) -> Arc<View> {
        // Release: a transaction that is turned away must then find the clock at or past this.
        let before = self.horizon.fetch_max(horizon.get(), Ordering::AcqRel);
        let mut view = View { horizon: horizon.max(Timestamp::new(before)), ..View::default() };
        // Prevents both missing a new pin and having its holder miss this horizon.
        fence(Ordering::SeqCst);
        let cells = self.cells.read();
        for cell in cells.by_number.values() {
            // Acquire: a snapshot that we see released has finished reading.
            let held = cell.held.load(Ordering::Acquire);
            let st = Timestamp::new(held >> 1);
            if held != IDLE && st < view.horizon {
                view.snapshots.push(st);
                view.writers.extend((held & 1 == Role::Writer as u64).then_some(st));
            }
        }
        self.pin_count.store(cells.by_number.len() as u64, Ordering::Relaxed);
        drop(cells);
        view.snapshots.sort_unstable();
        view.writers.sort_unstable();
        let view = Arc::new(view);
        self.view.store(Arc::clone(&view));
        view
    }

    /// Advances the coarse clock by which snapshots are aged.
    pub(crate) fn tick(&self) {
        self.ticked_millis.store(self.opened.elapsed().as_millis() as u64, Ordering::Relaxed);
    }

    /// What the holders of all pins have counted.
    pub(crate) fn counts(&self) -> OwnCounts {
        let (cells, sum) = (self.cells.read(), OwnCounts::default());
        sum.absorb(&cells.retired);
        cells.by_number.values().for_each(|cell| sum.absorb(&cell.counts));
        sum
    }

    /// How many snapshots are open, and for how long the oldest has been, to within a tick.
    pub(crate) fn census(&self) -> (u64, Option<Duration>) {
        let cells = self.cells.read();
        let held =
            cells.by_number.values().filter(|cell| cell.held.load(Ordering::Acquire) != IDLE);
        let since: Vec<_> = held.map(|cell| cell.since_millis.load(Ordering::Relaxed)).collect();
        let age = |millis| self.opened.elapsed().saturating_sub(Duration::from_millis(millis));
        (since.len() as u64, since.into_iter().min().map(age))
    }
}

/// A place in the registry, which holds one snapshot at a time. Dropping it gives up the place.
#[derive(Debug)]
pub struct Pin {
    registry: Arc<Registry>,
    cell: Arc<CachePadded<Cell>>,
    number: u64,
}

impl Pin {
    /// A pin that holds nothing yet.
    pub fn new(registry: Arc<Registry>) -> Self {
        let cell = Cell {
            held: AtomicU64::new(IDLE),
            since_millis: Tally::new(0),
            counts: OwnCounts::default(),
        };
        let cell = Arc::new(CachePadded::new(cell));
        let mut cells = registry.cells.write();
        cells.created += 1;
        let number = cells.created;
        cells.by_number.insert(number, Arc::clone(&cell));
        drop(cells);
        Self { registry, cell, number }
    }

    /// Keeps what a snapshot at `st` reads until [`release`](Self::release).
    ///
    /// # Errors
    ///
    /// The horizon, if it is past `st`. Then nothing may be read.
    #[inline]
    pub fn hold(&self, st: Timestamp, role: Role) -> Result<(), Timestamp> {
        let now_millis = self.registry.ticked_millis.load(Ordering::Relaxed);
        self.cell.since_millis.store(now_millis, Ordering::Relaxed);
        self.cell.held.store(st.get() << 1 | role as u64, Ordering::Release);
        // Prevents both missing a new horizon and having the collector miss this pin.
        fence(Ordering::SeqCst);
        let horizon = Timestamp::new(self.registry.horizon.load(Ordering::Acquire));
        if st >= horizon { Ok(()) } else { Err(horizon) }
    }

    #[inline]
    pub(crate) fn counts(&self) -> &OwnCounts {
        &self.cell.counts
    }

    /// Lets go of the snapshot.
    #[inline]
    pub fn release(&self) {
        self.cell.held.store(IDLE, Ordering::Release);
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        // The lock may have been held at the fork, and a child must be able to exit.
        if self.registry.opener.has_forked() {
            return self.release();
        }
        let mut cells = self.registry.cells.write();
        cells.retired.absorb(&self.cell.counts);
        cells.by_number.remove(&self.number);
    }
}
