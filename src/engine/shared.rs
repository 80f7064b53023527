//! What every table and transaction of one database shares.

use std::time::Duration;

use super::link::Link;
use super::turns::Turns;
use crate::clock::{Registry, RetentionWindow, Sequencer, Timeline, View, WallClock};
use crate::directory::{End, Files, Frozen};
use crate::journal::{Journal, Reservation};
use crate::stats::Counters;
use crate::store::RecordSource;
use crate::sync::{Arc, AtomicBool, Ordering, Process};
use crate::time::Time;
use crate::{Durability, Error, Result, Stats, Timestamp};

pub(crate) struct Core {
    pub sequencer: Sequencer,
    pub registry: Arc<Registry>,
    pub timeline: Timeline,
    pub window: RetentionWindow,
    pub counters: Arc<Counters>,
    /// The oldest timestamp that could be read when the database was opened.
    pub first_horizon: Timestamp,
    /// The clock then. Every commit of this run is at or above it.
    pub opened_at: Timestamp,
    pub durable: Option<Durable>,
    pub read_only: Option<Box<ReadOnly>>,
    #[cfg(feature = "replica")]
    pub link: Option<Arc<dyn Link>>,
    pub opener: Process,
    pub turns: Arc<Turns>,
    closed: AtomicBool,
}

/// The parts that only a database which writes to a directory has.
pub(crate) struct Durable {
    pub journal: Arc<Journal>,
    pub durability: Durability,
    /// Present if the tables are journal stores.
    pub records: Option<Arc<RecordSource>>,
}

/// What a database that only reads a directory has instead.
pub(crate) struct ReadOnly {
    pub frozen: Frozen,
    pub files: Files,
    pub end: End,
    /// Present if the tables are journal stores.
    pub records: Option<Arc<RecordSource>>,
}

impl Core {
    pub fn new(
        clock: Timestamp,
        wall_clock: WallClock,
        window: RetentionWindow,
        durable: Option<Durable>,
    ) -> Self {
        let first_horizon = window.oldest(clock);
        Self {
            sequencer: Sequencer::new(clock),
            registry: Arc::new(Registry::new(first_horizon)),
            timeline: Timeline::new(wall_clock),
            window,
            counters: Arc::default(),
            first_horizon,
            opened_at: clock,
            durable,
            read_only: None,
            #[cfg(feature = "replica")]
            link: None,
            opener: Process::current(),
            turns: Arc::default(),
            closed: AtomicBool::new(false),
        }
    }

    #[inline]
    pub fn journal(&self) -> Option<&Arc<Journal>> {
        self.durable.as_ref().map(|durable| &durable.journal)
    }

    /// Present on a replica.
    #[inline]
    pub fn link(&self) -> Option<&dyn Link> {
        #[cfg(feature = "replica")]
        return self.link.as_deref();
        #[cfg(not(feature = "replica"))]
        None
    }

    pub fn refuse_on_replica(&self, operation: &'static str) -> Result<()> {
        self.link().map_or(Ok(()), |_| self.check_open().and(Err(Error::Unsupported { operation })))
    }

    /// Fails if the journal has, or the replica has stopped.
    pub fn check_health(&self) -> Result<()> {
        self.link().map_or(Ok(()), Link::check_health)?;
        self.journal().map_or(Ok(()), |journal| journal.check_health())
    }

    pub fn files(&self) -> Option<&Files> {
        let written = self.journal().map(|journal| &*journal.files);
        written.or(self.read_only.as_ref().map(|read_only| &read_only.files))
    }

    /// What the tables read through, if they are journal stores.
    pub fn records(&self) -> Option<&Arc<RecordSource>> {
        match &self.read_only {
            Some(read_only) => read_only.records.as_ref(),
            None => self.durable.as_ref()?.records.as_ref(),
        }
    }

    /// Whether commits go to journal stores.
    #[inline]
    pub fn has_journal_store(&self) -> bool {
        self.durable.as_ref().is_some_and(|durable| durable.records.is_some())
    }

    /// The journal, if commits show only once it has synced them.
    #[inline]
    pub fn synced_journal(&self) -> Option<&Arc<Journal>> {
        let durable =
            self.durable.as_ref().filter(|durable| durable.durability == Durability::Sync);
        durable.map(|durable| &durable.journal)
    }

    /// Where a new snapshot begins. Under `Sync` that is the durable frontier, so that no snapshot
    /// shows what a crash could take back.
    #[inline]
    pub fn now(&self) -> Timestamp {
        self.synced_journal().map_or_else(|| self.sequencer.now(), |journal| journal.frontier())
    }

    /// Reads the wall clock, if the database has deadlines.
    #[inline]
    pub fn advance_time(&self) {
        if self.timeline.is_in_use() {
            self.timeline.advance(&self.sequencer, &|| self.now());
        }
    }

    /// The time of a snapshot at `st`, unless that is so long ago that it has been forgotten.
    #[inline]
    pub fn snapshot_time(&self, st: Timestamp) -> Option<Time> {
        if self.timeline.is_in_use() { self.look_up_time(st) } else { Some(Time::ZERO) }
    }

    fn look_up_time(&self, st: Timestamp) -> Option<Time> {
        let (time, latest) = (self.timeline.time_of(st).ok(), self.timeline.latest());
        // What a failed journal has not synced will never show, and must not hold the time back.
        let is_last = |journal: &Arc<Journal>| journal.has_failed() && st >= journal.frontier();
        if time != Some(latest) && self.synced_journal().is_some_and(is_last) {
            Some(latest)
        } else {
            time
        }
    }

    /// Waits until [`now`](Self::now) reaches `clock`, a value that the sequencer has had.
    pub async fn reach(&self, clock: Timestamp) -> Result<()> {
        self.check_owner()?;
        match self.synced_journal() {
            Some(journal) => journal.durable(clock).await.map_err(crate::journal::halted),
            None => Ok(()),
        }
    }

    /// Room in the journal, if there is one, for a move of the clock.
    #[inline]
    pub fn reserve_blocking(&self) -> Result<Option<Reservation<'_>>> {
        self.check_writable()?;
        self.journal().map(|journal| journal.reserve_blocking()).transpose()
    }

    /// Moves the horizon as far as the retention setting, and a replica's log, allow.
    pub fn refresh_view(&self) -> Arc<View> {
        let oldest = self.window.oldest(self.now());
        self.registry.refresh(self.link().map_or(oldest, |link| oldest.min(link.history_start())))
    }

    /// What commits, loading and collection have counted.
    pub fn counts(&self) -> Stats {
        self.counters.read(&self.registry.counts())
    }

    /// Advances everything that goes by the wall clock.
    pub fn tick(&self) {
        self.registry.tick();
        self.window.observe(self.now(), Duration::ZERO);
    }

    /// A forked child has no appender, and must leave its parent's directory alone. Call it before
    /// waiting for anything.
    #[inline]
    pub fn check_owner(&self) -> Result<()> {
        let has_threads = self.durable.is_some() || self.link().is_some();
        if has_threads && self.opener.has_forked() { Err(Error::Forked) } else { Ok(()) }
    }

    #[inline]
    pub fn check_open(&self) -> Result<()> {
        self.check_owner()?;
        // Acquire: a feed that sees the close passes that on to later commits, through the clock.
        if self.closed.load(Ordering::Acquire) { Err(Error::Closed) } else { Ok(()) }
    }

    #[inline]
    pub fn check_writable(&self) -> Result<()> {
        self.check_open()?;
        if self.read_only.is_some() { Err(Error::ReadOnly) } else { Ok(()) }
    }

    pub fn close(&self) {
        self.closed.store(true, Ordering::Release);
    }
}
