//! The journal: committers send frames over a queue to one appender thread, which writes them in
//! timestamp order, syncs once for each batch, and advances the *durable frontier*.
//!
//! ```text
//! reserve room ── latch ── stamp ── send ──► queue ──► reorder ──► batch ──► sync ──► frontier
//!      ▲                                                                        │
//!      └────────────────────────── room is freed ◄──────────────────────────────┘
//! ```
//!
//! Every move of the clock must be sent, with or without a frame, or the appender would wait for it
//! for ever. [`Reservation`] does that when it is dropped. Room is reserved before latching and freed once
//! written, so it bounds the queue and the reorder buffer together, and nothing waits between
//! stamping and sending.

mod appender;
mod backlog;
mod batcher;
mod entry;
mod frame_writer;
mod location;
mod reservation;
mod segment;

use std::time::Duration;

pub(crate) use frame_writer::{EarlyPayload, FrameWriter, Payload, Restate, WrittenKey};
pub(crate) use location::Unwritten;
pub(crate) use reservation::Reservation;
pub(crate) use segment::SegmentSize;

use crate::directory::{End, Files, Unpublished};
use crate::sync::{Arc, AtomicU64, CachePadded, Mutex, Ordering, SegQueue, Signal, Tally, Waiters};
use crate::{Durability, Error, Result, Timestamp};
use backlog::Backlog;
use batcher::Batcher;
use entry::Entry;
use segment::SegmentWriter;

/// In `Journal::awaited`, while the appender does not need waking.
const NOTHING: u64 = u64::MAX;

pub(crate) struct Journal {
    pub files: Arc<Files>,
    /// Notified when a segment is finished.
    pub rotated: Signal,
    pub synced_commits: Tally,
    pub syncs: Tally,
    /// How long a commit may wait for its sync, or `None` if its committer waits too.
    interval: Option<Duration>,
    queue: SegQueue<Entry>,
    backlog: Backlog,
    /// It is locked before the writer.
    batcher: Mutex<Batcher>,
    /// Wakes the appender.
    signal: Signal,
    /// The timestamp whose sender must wake the appender, or do its work.
    awaited: CachePadded<AtomicU64>,
    /// Everything below it is durable.
    frontier: CachePadded<AtomicU64>,
    /// The highest frontier that someone is waiting for, under `Periodic`.
    demanded: AtomicU64,
    frontier_waiters: Waiters,
    /// The first failure, which lasts until the database is reopened.
    failure: Mutex<Option<Error>>,
    /// `None` once the journal has failed or closed.
    writer: Mutex<Option<SegmentWriter>>,
}

impl Journal {
    /// A journal that continues from `end`. One thread must then [run](Self::run_appender) it.
    pub fn open(
        files: Files,
        end: End,
        durability: Durability,
        segment_size: SegmentSize,
    ) -> Result<Self> {
        let files = Arc::new(files);
        let writer = SegmentWriter::open(Arc::clone(&files), end, segment_size)?;
        Ok(Self {
            files,
            rotated: Signal::default(),
            synced_commits: Tally::new(0),
            syncs: Tally::new(0),
            interval: match durability {
                Durability::Sync => None,
                Durability::Periodic(interval) => Some(interval),
            },
            queue: SegQueue::new(),
            backlog: Backlog::default(),
            batcher: Mutex::new(Batcher::new(end.clock)),
            signal: Signal::default(),
            awaited: CachePadded::new(AtomicU64::new(NOTHING)),
            frontier: CachePadded::new(AtomicU64::new(end.clock.get())),
            demanded: AtomicU64::new(0),
            frontier_waiters: Waiters::default(),
            failure: Mutex::new(None),
            writer: Mutex::new(Some(writer)),
        })
    }

    #[inline]
    pub fn frontier(&self) -> Timestamp {
        // Acquire: a snapshot at the frontier must find the latch or the version of each commit
        // below it, and those were latched before they were sent.
        Timestamp::new(self.frontier.load(Ordering::Acquire))
    }

    /// Waits until the frontier reaches `clock`, a value that the clock has had. The error is the
    /// journal's failure itself.
    pub async fn durable(&self, clock: Timestamp) -> Result<()> {
        if self.interval.is_some() && self.frontier() < clock {
            // Relaxed: the signal's lock publishes it.
            self.demanded.fetch_max(clock.get(), Ordering::Relaxed);
            self.signal.notify();
        }
        let check = || {
            // Failure first: the frontier no longer moves after one, so a commit that was synced
            // is never reported as unknown.
            let failure = self.failure();
            if self.frontier() >= clock { Some(Ok(())) } else { failure.map(Err) }
        };
        self.frontier_waiters.until(clock.get(), check).await
    }

    /// As [`durable`](Self::durable), but any failure is an error, however far the frontier came.
    pub async fn sync(&self, clock: Timestamp) -> Result<()> {
        self.durable(clock).await.map_err(halted)?;
        self.check_health()
    }

    pub fn check_health(&self) -> Result<()> {
        self.failure().map_or(Ok(()), |cause| Err(halted(cause)))
    }

    pub fn has_failed(&self) -> bool {
        self.backlog.has_failed()
    }

    fn failure(&self) -> Option<Error> {
        self.backlog.has_failed().then(|| self.failure.lock().clone()).flatten()
    }

    /// Starts a new segment, so that a checkpoint can make all the others needless. A failure that
    /// has changed nothing leaves the journal going.
    pub fn rotate(&self) -> Result<()> {
        let rotate = |writer: &mut SegmentWriter| match writer.rotate() {
            Ok(()) => Ok(Ok(())),
            Err(Unpublished::Unchanged(cause)) => {
                segment::check_files(&self.files).map(|()| Err(cause))
            }
            Err(Unpublished::InDoubt(cause)) => Err(cause),
        };
        self.with_writer(rotate)?
    }

    /// Fails the journal if its directory has been removed or replaced.
    pub fn check_files(&self) {
        // Again under the writer's lock, where the last segment cannot be replaced by a newer one.
        if segment::check_files(&self.files).is_err() {
            let _ = self.with_writer(|_| segment::check_files(&self.files));
        }
    }

    /// Refuses all writes, for this reason.
    pub fn halt(&self, cause: Error) {
        let _ = self.with_writer::<()>(|_| Err(cause));
    }

    /// Where the durable part of the journal ends.
    pub fn end(&self) -> Result<End> {
        self.with_writer(|writer| Ok(writer.end()))
    }

    /// Refuses further room. The appender then writes what was admitted, seals, and returns.
    pub fn begin_closing(&self) {
        self.backlog.close();
        self.signal.notify();
    }

    /// Gives room back.
    fn free(&self, bytes: u64) {
        // A closing appender waits for the backlog to empty.
        if self.backlog.free(bytes).is_closed() {
            self.signal.notify();
        }
    }

    /// Runs `work` on the writer, and fails the journal if it fails: after a failed write or sync
    /// nobody knows what the file holds, so nothing more may be acknowledged behind it.
    fn with_writer<T>(&self, work: impl FnOnce(&mut SegmentWriter) -> Result<T>) -> Result<T> {
        let mut slot = self.writer.lock();
        let writer = slot.as_mut().ok_or_else(|| self.refusal())?;
        work(writer).inspect_err(|cause| {
            *slot = None;
            self.fail(cause.clone());
        })
    }

    /// The appender then ends, and wakes everyone.
    fn fail(&self, cause: Error) {
        tracing::error!(%cause, "the journal failed; writes are refused until reopening");
        self.failure.lock().get_or_insert(cause);
        self.backlog.fail();
        self.signal.notify();
    }

    /// Why a journal that has failed or closed takes no more.
    #[cold]
    fn refusal(&self) -> Error {
        self.failure().map_or(Error::Closed, halted)
    }
}

pub(crate) fn halted(cause: Error) -> Error {
    Error::Halted { cause: Box::new(cause) }
}
