//! What a replica's threads and its database share.

use std::io;
use std::mem;
use std::time::{Duration, Instant};

use super::ledger::Ledger;
use super::log::{Connection, Extent, Position};
use super::message::Control;
use super::outbox::{Outbox, Sender};
use crate::engine::{Link, Request, Verdict};
use crate::sync::{
    Arc, AtomicU64, Mutex, Ordering, Signal, Waiters, block_on, surviving_panics, thread,
};
use crate::time::Time;
use crate::{Error, ReplicaStats, Result, Stats, Timestamp};

/// Closing waits this long, in units of the log's patience, to tell the others. They would learn anyway.
const FAREWELL_ROUNDS: u32 = 2;
/// Each member leaves overdue keys this long to each one before it, so that they are seldom swept twice.
const SWEEP_STAGGER: Duration = Duration::from_millis(400);
const LAST_SWEEP_RANK: usize = 3;

pub(super) struct Node {
    pub log: Arc<dyn Connection>,
    pub outbox: Arc<Outbox>,
    pub timeout: Duration,
    /// The database's wall clock has it too.
    pub log_time: Arc<AtomicU64>,
    pub standing: Mutex<Standing>,
    /// Ranked by the clock that they wait for. Each tick wakes them all.
    pub waiters: Waiters,
    pub archivist_signal: Signal,
    threads: Mutex<Vec<thread::JoinHandle<()>>>,
}

#[derive(Default)]
pub(super) struct Standing {
    pub position: Position,
    clock: Timestamp,
    window_start: Timestamp,
    /// The starts of the snapshots that are being written.
    pub held_history: Vec<Timestamp>,
    members: usize,
    /// Whether it has ever been among them.
    pub has_joined: bool,
    rank: usize,
    /// Those that the log has been told of, ascending.
    pub snapshots: Vec<Position>,
    pub extent: Extent,
    pub heard_at: Option<Instant>,
    /// The last snapshot that fell to this replica to publish.
    pub duty: Position,
    /// The last that it has finished with, and any failure.
    pub published: (Position, Option<Error>),
    pub checkpoints: u64,
    pub failed_checkpoints: u64,
    pub halted: Option<Error>,
    pub is_stopping: bool,
}

impl Node {
    pub fn new(log: Arc<dyn Connection>, outbox: Arc<Outbox>, timeout: Duration) -> Self {
        Self {
            log,
            outbox,
            timeout,
            log_time: Arc::default(),
            standing: Mutex::default(),
            waiters: Waiters::default(),
            archivist_signal: Signal::default(),
            threads: Mutex::default(),
        }
    }

    /// A panic in the user's code there halts the replica.
    pub fn spawn(self: &Arc<Self>, name: &str, body: impl FnOnce() + Send + 'static) -> Result<()> {
        let node = Arc::clone(self);
        let guarded = move || {
            if surviving_panics("replication", body).is_none() {
                node.halt(panicked());
            }
        };
        let spawned = thread::Builder::new().name(name.to_owned()).spawn(guarded);
        self.threads.lock().push(spawned.map_err(cannot_start)?);
        Ok(())
    }

    /// Call it once the database shows all that `ledger` does.
    pub fn advance(&self, ledger: &Ledger) {
        let (member, mut standing) = (self.outbox.member(), self.standing.lock());
        (standing.position, standing.clock) = (ledger.position, ledger.clock);
        (standing.window_start, standing.heard_at) = (ledger.window.start, Some(Instant::now()));
        (standing.members, standing.rank) =
            (ledger.members.len(), ledger.members.range(..member).count());
        standing.has_joined |= ledger.members.contains_key(&member);
        standing.snapshots.clone_from(&ledger.snapshots);
    }

    pub fn wake_up_to(&self, clock: Timestamp) {
        surviving_panics("waking a task", || self.waiters.wake_up_to(clock.get()));
    }

    pub fn is_running(&self) -> bool {
        let standing = self.standing.lock();
        !standing.is_stopping && standing.halted.is_none()
    }

    /// Stops following the log, for good. Reads go on.
    pub fn halt(&self, cause: Error) {
        tracing::error!(%cause, "the replica has halted");
        // Both under the lock, so that whoever has seen either the halt or a refusal finds the other.
        let mut standing = self.standing.lock();
        self.outbox.refuse(halted(standing.halted.get_or_insert(cause).clone()));
        drop(standing);
        self.release_callers();
    }

    /// Fails every commit and wait. A halt is given as the cause, even if closing gets here first.
    fn release_callers(&self) {
        let halt_cause = self.standing.lock().halted.clone();
        match halt_cause {
            Some(cause) => self.outbox.end(&cause, &halted(cause.clone())),
            None => self.outbox.end(&Error::Closed, &Error::Closed),
        }
        self.wake_up_to(Timestamp::new(u64::MAX));
        self.outbox.timer.notify();
    }

    pub fn deadline(&self) -> Instant {
        Instant::now() + self.timeout
    }

    pub fn control(&self, control: &Control, deadline: Instant) -> Result<Timestamp> {
        block_on(self.outbox.submit(control.encode(), deadline, Sender::Replica))
    }

    /// Waits until `check` gives a value, the replica stops, or the deadline has passed.
    pub async fn until<T>(
        &self,
        rank: Timestamp,
        deadline: Option<Instant>,
        check: impl Fn(&Standing) -> Option<T>,
    ) -> Result<T> {
        let outcome = || {
            let standing = self.standing.lock();
            match (check(&standing), &standing.halted) {
                (Some(value), _) => Some(Ok(Some(value))),
                (None, Some(cause)) => Some(Err(halted(cause.clone()))),
                (None, None) if standing.is_stopping => Some(Err(Error::Closed)),
                (None, None) => deadline.is_some_and(|it| Instant::now() >= it).then_some(Ok(None)),
            }
        };
        self.waiters.until(rank.get(), outcome).await?.ok_or_else(|| self.outbox.why_not_reached())
    }

    /// The timer's thread. Tasks have no timer of their own, so every timeout rests on it.
    pub fn keep_time(&self) {
        while self.is_running() {
            self.outbox.timer.wait(Some(self.outbox.next_tick()));
            if let Err(cause) = self.outbox.tick() {
                self.halt(cause);
            }
            self.wake_up_to(Timestamp::new(u64::MAX));
        }
    }

    /// A barrier changes nothing, so one whose outcome is unknown is simply sent again.
    async fn pass_barrier(&self, deadline: Instant) -> Result<Timestamp> {
        loop {
            match self.outbox.submit(Control::Barrier.encode(), deadline, Sender::User).await {
                Err(Error::OutcomeUnknown { cause }) if Instant::now() >= deadline => {
                    return Err(Error::Unavailable { cause });
                }
                Err(Error::OutcomeUnknown { .. }) => {}
                outcome => return outcome,
            }
        }
    }

    /// Gives the outcome of the last snapshot that has fallen to this replica.
    fn await_duty(&self, deadline: Option<Instant>) -> Result<()> {
        let duty = self.standing.lock().duty;
        let outcome = |it: &Standing| (it.published.0 >= duty).then(|| it.published.1.clone());
        block_on(self.until(Timestamp::ZERO, deadline, outcome))?.map_or(Ok(()), Err)
    }
}

impl Link for Node {
    fn submit(&self, request: Request) -> Verdict<'_> {
        let is_sweep = matches!(request, Request::Sweep(_));
        let deadline =
            if is_sweep { Instant::now() + self.log.patience() } else { self.deadline() };
        let record = match request {
            Request::Transaction(record) | Request::Sweep(record) => record,
            Request::Declare(declared) => Control::Declare(declared).encode(),
            Request::Drop(name) => Control::Drop(name).encode(),
            Request::Barrier => return Box::pin(self.pass_barrier(deadline)),
        };
        Box::pin(self.outbox.submit(record, deadline, Sender::User))
    }

    fn wait_for(&self, timestamp: Timestamp) -> Verdict<'_> {
        let reached =
            move |standing: &Standing| (standing.clock >= timestamp).then_some(standing.clock);
        Box::pin(self.until(timestamp, Some(self.deadline()), reached))
    }

    fn history_start(&self) -> Timestamp {
        let standing = self.standing.lock();
        standing.held_history.iter().copied().fold(standing.window_start, Timestamp::min)
    }

    fn log_time(&self) -> Time {
        Time::from_nanos(self.log_time.load(Ordering::Relaxed))
    }

    fn sweep_time(&self, present: Time) -> Time {
        let delay = SWEEP_STAGGER * self.standing.lock().rank.min(LAST_SWEEP_RANK) as u32;
        Time::from_nanos(present.nanos().saturating_sub(delay.as_nanos() as u64))
    }

    fn checkpoint(&self) -> Result<()> {
        block_on(self.outbox.submit(Control::Snapshot.encode(), self.deadline(), Sender::User))?;
        // Each of the archivist's steps is bounded, by the size of the snapshot.
        self.await_duty(None)
    }

    fn check_health(&self) -> Result<()> {
        self.standing.lock().halted.clone().map_or(Ok(()), |cause| Err(halted(cause)))
    }

    fn report(&self, stats: &mut Stats) {
        let (in_flight, standing) = (self.outbox.in_flight() as u64, self.standing.lock());
        (stats.checkpoints, stats.failed_checkpoints) =
            (standing.checkpoints, standing.failed_checkpoints);
        stats.replica = Some(ReplicaStats {
            position: standing.position.0,
            lag: standing.extent.last.0.saturating_sub(standing.position.0),
            silence: standing.heard_at.map_or(Duration::ZERO, |at| at.elapsed()),
            in_flight,
            log_messages: standing.extent.messages,
            log_bytes: standing.extent.bytes,
            members: standing.members as u64,
            is_halted: standing.halted.is_some(),
        });
    }

    fn runs_on_this_thread(&self) -> bool {
        self.threads.lock().iter().any(|handle| handle.thread().id() == thread::current().id())
    }

    fn leave(&self) {
        let last_deadline = self.outbox.begin_closing();
        if self.is_running() && self.standing.lock().has_joined {
            // Or a cluster whose replicas all run briefly would never trim its log.
            let _ = self.await_duty(Some(self.deadline()));
            let farewell = Instant::now() + FAREWELL_ROUNDS * self.log.patience();
            let _ = self
                .control(&Control::Leave, last_deadline.map_or(farewell, |it| it.max(farewell)));
        }
        self.standing.lock().is_stopping = true;
        self.release_callers();
        let threads = mem::take(&mut *self.threads.lock());
        // Each catches and reports its own panics.
        threads.into_iter().for_each(|handle| drop(handle.join()));
        self.log.close();
    }
}

fn halted(cause: Error) -> Error {
    Error::Halted { cause: Box::new(cause) }
}

pub(super) fn panicked() -> Error {
    Error::Log {
        action: "follow the log",
        cause: Arc::new(io::Error::other("a key's or value's code panicked")),
    }
}

pub(super) fn cannot_start(cause: io::Error) -> Error {
    Error::Log { action: "start a thread", cause: Arc::new(cause) }
}
