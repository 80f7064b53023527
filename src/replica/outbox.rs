//! Getting this replica's records into the log exactly once, and their verdicts back.
//!
//! One batch is in flight at a time, and is sent again and again, byte for byte, until this replica has
//! applied it. The log takes only a member's next batch, so copies do no harm. If the log says that the
//! member has left, none of its copies can count any more, and the records go out under a new one.
//!
//! Verdicts wake the user's tasks, so they are given with the lock free.

use std::collections::{BTreeMap, VecDeque};
use std::future::poll_fn;
use std::mem;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use super::ledger::Ledger;
use super::log::{Connection, Position};
use super::message::{BatchId, Control, Mark, MemberId, Message};
use super::pacing::Pacing;
use crate::engine::Declared;
use crate::error::Divergence;
use crate::sync::{Arc, Mutex, MutexGuard, Signal, Waiters, random, surviving_panics};
use crate::{Error, Limit, Result, Timestamp};

/// Committers wait once so much is queued.
const QUEUE_BYTES: usize = 16 << 20;
/// What a record costs besides its bytes, in the queue and in a batch.
const RECORD_OVERHEAD: usize = 128;
const HEARTBEATS_PER_LEASE: u32 = 6;

pub(super) struct Outbox {
    log: Arc<dyn Connection>,
    state: Mutex<State>,
    room: Waiters,
    /// Wakes whoever calls [`tick`](Self::tick).
    pub timer: Signal,
}

struct State {
    /// That of the batch in flight, or else of the next.
    batch: BatchId,
    mark: Mark,
    /// It joins once it has applied this.
    join_after: Option<Position>,
    declared: BTreeMap<String, Declared>,
    queue: VecDeque<Pending>,
    queued_bytes: usize,
    flight: Option<Flight>,
    pacing: Pacing,
    last_sent: Instant,
    heartbeat: Duration,
    last_failure: Option<Error>,
    /// Found by a thread that may not wake anyone.
    rewritten_at: Option<Position>,
    is_closing: bool,
    /// What any further record gets.
    end: Option<Error>,
}

struct Flight {
    message: Arc<[u8]>,
    /// Empty for a join.
    records: Vec<Pending>,
    /// Where the log last said that it put it.
    placed_at: Option<Position>,
}

struct Pending {
    record: Vec<u8>,
    deadline: Instant,
    /// `None` once it has been told.
    caller: Option<Arc<Slot>>,
}

#[derive(Default)]
struct Slot(Mutex<(Option<Result<Timestamp>>, Option<Waker>)>);

type Answers = Vec<(Arc<Slot>, Result<Timestamp>)>;

/// What became of the message that was just applied.
pub(super) enum Fate {
    /// With each record's verdict.
    Applied(Vec<Result<Timestamp>>),
    Dropped,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Sender {
    User,
    /// It may send while it is closing.
    Replica,
}

impl Outbox {
    pub fn new(log: Arc<dyn Connection>, declared: impl Iterator<Item = Declared>) -> Arc<Self> {
        let state = State {
            batch: BatchId { member: MemberId(random()), number: 0 },
            mark: Mark::default(),
            join_after: None,
            declared: declared.map(|it| (it.name.clone(), it)).collect(),
            queue: VecDeque::new(),
            queued_bytes: 0,
            flight: None,
            pacing: Pacing::default(),
            last_sent: Instant::now(),
            heartbeat: Duration::MAX,
            last_failure: None,
            rewritten_at: None,
            is_closing: false,
            end: None,
        };
        Arc::new(Self {
            log,
            state: Mutex::new(state),
            room: Waiters::default(),
            timer: Signal::default(),
        })
    }

    /// Nothing is sent before this.
    pub fn join_after(self: &Arc<Self>, position: Position) {
        let mut state = self.state.lock();
        state.join_after = Some(position);
        self.dispatch(state, Answers::new());
    }

    pub fn member(&self) -> MemberId {
        self.state.lock().batch.member
    }

    /// For any later join.
    pub fn note_declared(&self, declared: Declared) {
        self.state.lock().declared.insert(declared.name.clone(), declared);
    }

    pub async fn submit(
        self: &Arc<Self>,
        record: Vec<u8>,
        deadline: Instant,
        sender: Sender,
    ) -> Result<Timestamp> {
        let slot = Arc::new(Slot::default());
        let mut pending = Some(Pending { record, deadline, caller: Some(Arc::clone(&slot)) });
        self.room
            .until(0, || {
                let mut state = self.state.lock();
                if let Some(end) = &state.end {
                    return Some(Err(end.clone()));
                } else if state.is_closing && sender == Sender::User {
                    return Some(Err(Error::Closed));
                } else if state.queued_bytes >= QUEUE_BYTES {
                    return (Instant::now() >= deadline).then(|| Err(state.unavailable()));
                }
                state.enqueue(pending.take()?);
                self.dispatch(state, Answers::new());
                Some(Ok(()))
            })
            .await?;
        poll_fn(|context| {
            let mut slot = slot.0.lock();
            let Some(verdict) = slot.0.take() else {
                let _replaced = slot.1.replace(context.waker().clone());
                drop(slot);
                return Poll::Pending;
            };
            Poll::Ready(verdict)
        })
        .await
    }

    /// Call it after each message, which `ledger` has taken in.
    pub fn applied(self: &Arc<Self>, ledger: &Ledger, batch: BatchId, fate: Fate) {
        let (mut state, mut answers) = (self.state.lock(), Answers::new());
        state.follow(ledger);
        let is_own = batch == state.batch && state.flight.is_some();
        match fate {
            Fate::Applied(verdicts) if is_own => {
                state.land(verdicts, &mut answers);
                state.pacing.waits_until().inspect(|_| self.timer.notify());
            }
            Fate::Dropped if is_own && batch.number == 0 => state.start_over(),
            Fate::Applied(_) | Fate::Dropped => {}
        }
        match ledger.members.get(&state.batch.member) {
            // The log's time may run faster than ours.
            Some(member) if member.silence > state.heartbeat => state.beat(),
            None if state.batch.number > 0 => state.start_over(),
            _ => {}
        }
        self.dispatch(state, answers);
    }

    /// Call it after going on from a snapshot, which does not say what the verdicts were.
    pub fn skipped(self: &Arc<Self>, ledger: &Ledger) {
        let (mut state, mut answers) = (self.state.lock(), Answers::new());
        state.follow(ledger);
        let next_batch = ledger.members.get(&state.batch.member).map(|member| member.next_batch);
        if next_batch != Some(state.batch.number) {
            state.abandon_flight(&ledger.position.diverged(Divergence::Gap), &mut answers);
            match next_batch {
                Some(number) => state.batch.number = number,
                None => state.start_over(),
            }
        }
        self.dispatch(state, answers);
    }

    pub fn next_tick(&self) -> Instant {
        let usual = Instant::now() + self.log.patience() / 10;
        self.state.lock().pacing.waits_until().map_or(usual, |until| until.min(usual))
    }

    /// Times out, sends again and keeps the lease. It fails if the log has lost what this replica applied.
    pub fn tick(self: &Arc<Self>) -> Result<()> {
        let (mut state, mut answers, now) = (self.state.lock(), Answers::new(), Instant::now());
        if let Some(position) = state.rewritten_at {
            return Err(position.diverged(Divergence::Rewritten));
        }
        state.time_out(now, &mut answers);
        let (silence, position) = (now - state.last_sent, state.mark.position);
        let is_lost = |flight: &&Flight| {
            // If we have yet to come to its place, that is no fault of the log's. But it may forget its tail.
            let rounds = if flight.placed_at > Some(position) { 8 } else { 1 };
            silence >= rounds * self.log.patience()
        };
        if let Some(message) =
            state.flight.as_ref().filter(is_lost).map(|it| Arc::clone(&it.message))
        {
            self.send(state, message);
            deliver(answers);
        } else {
            if silence >= state.heartbeat {
                state.beat();
            }
            self.dispatch(state, answers);
        }
        self.room.wake_all();
        Ok(())
    }

    /// Sends the next batch if it can, and then gives the answers.
    fn dispatch(self: &Arc<Self>, mut state: MutexGuard<'_, State>, answers: Answers) {
        let was_full = state.queued_bytes >= QUEUE_BYTES;
        match state.take_off() {
            Some(message) => self.send(state, message),
            None => drop(state),
        }
        deliver(answers);
        if was_full && self.state.lock().queued_bytes < QUEUE_BYTES {
            surviving_panics("waking a task", || self.room.wake_all());
        }
    }

    fn send(self: &Arc<Self>, mut state: MutexGuard<'_, State>, message: Arc<[u8]>) {
        state.last_sent = Instant::now();
        let (outbox, batch, seen) = (Arc::downgrade(self), state.batch, state.mark.position);
        drop(state);
        let on_answer = move |answer| {
            _ = outbox.upgrade().inspect(|it| it.state.lock().answered(batch, seen, answer))
        };
        self.log.append(message, Box::new(on_answer));
    }

    pub fn note_failure(&self, failure: Error) {
        self.state.lock().last_failure = Some(failure);
    }

    /// Why a wait ran out. The log may be healthy, and just not have come so far.
    pub fn why_not_reached(&self) -> Error {
        let failure = self.state.lock().last_failure.clone();
        let cause = failure
            .unwrap_or_else(|| Error::timed_out_trying("reach the awaited point in the log"));
        Error::Unavailable { cause: Box::new(cause) }
    }

    pub fn in_flight(&self) -> usize {
        self.state.lock().pending().filter(|pending| pending.caller.is_some()).count()
    }

    /// Refuses the user's records from now on, and gives the last deadline of those that it has.
    pub fn begin_closing(&self) -> Option<Instant> {
        let mut state = self.state.lock();
        state.is_closing = true;
        state
            .pending()
            .filter(|pending| pending.caller.is_some())
            .map(|pending| pending.deadline)
            .max()
    }

    /// Call it on leaving the cluster, or it would join again.
    pub fn stop_sending(&self) {
        self.state.lock().join_after = None;
    }

    /// The part of [`end`](Self::end) that wakes nobody, and so can be done under another lock.
    pub fn refuse(&self, refusal: Error) {
        self.state.lock().end.get_or_insert(refusal);
    }

    /// Sends nothing more. Unsent and later records get `refusal`. Only the first call counts.
    pub fn end(&self, cause: &Error, refusal: &Error) {
        let mut answers = Answers::new();
        self.state.lock().finish(cause, refusal, &mut answers);
        deliver(answers);
        surviving_panics("waking a task", || self.room.wake_all());
    }
}

impl State {
    fn pending(&self) -> impl Iterator<Item = &Pending> {
        self.flight.iter().flat_map(|flight| &flight.records).chain(&self.queue)
    }

    fn enqueue(&mut self, pending: Pending) {
        self.queued_bytes += pending.bytes();
        self.queue.push_back(pending);
    }

    /// Makes sure that something is on its way to the log.
    fn beat(&mut self) {
        if self.queue.is_empty() && self.flight.is_none() && self.end.is_none() {
            let record = Control::Barrier.encode();
            self.enqueue(Pending { record, deadline: Instant::now(), caller: None });
        }
    }

    fn follow(&mut self, ledger: &Ledger) {
        (self.mark, self.heartbeat) = (ledger.mark(), ledger.rules.lease / HEARTBEATS_PER_LEASE);
    }

    fn take_off(&mut self) -> Option<Arc<[u8]>> {
        let may_send = self.pacing.may_send(self.queue.len(), Instant::now)
            && self.flight.is_none()
            && self.end.is_none();
        if !may_send || self.join_after.is_none_or(|position| self.mark.position < position) {
            return None;
        }
        let (message, records) = if self.batch.number == 0 {
            let join = Control::Join(self.declared.values().cloned().collect()).encode();
            (Message::encode(self.batch, self.mark, [&join[..]]), Vec::new())
        } else {
            let records = self.take_batch()?;
            (
                Message::encode(self.batch, self.mark, records.iter().map(|it| &it.record[..])),
                records,
            )
        };
        self.flight = Some(Flight { message: Arc::clone(&message), records, placed_at: None });
        Some(message)
    }

    fn take_batch(&mut self) -> Option<Vec<Pending>> {
        let (mut count, mut bytes) = (1, self.queue.front()?.bytes());
        for pending in self.queue.iter().skip(1) {
            if bytes + pending.bytes() > Limit::RecordBytes.max() {
                break;
            }
            (count, bytes) = (count + 1, bytes + pending.bytes());
        }
        self.queued_bytes -= bytes;
        Some(self.queue.drain(..count).collect())
    }

    /// `seen` is how far this replica had come when it sent that copy.
    fn answered(&mut self, batch: BatchId, seen: Position, answer: Result<Position>) {
        match answer {
            Ok(position) if position <= seen => self.rewritten_at = Some(position),
            Ok(position) => {
                let flight = self.flight.as_mut().filter(|_| batch == self.batch);
                flight.into_iter().for_each(|flight| flight.placed_at = Some(position));
            }
            Err(failure) => self.last_failure = Some(failure),
        }
    }

    fn land(&mut self, verdicts: Vec<Result<Timestamp>>, answers: &mut Answers) {
        let records = self.flight.take().into_iter().flat_map(|flight| flight.records);
        let told = records.zip(verdicts).filter_map(|(it, verdict)| Some((it.caller?, verdict)));
        answers.extend(told);
        let now = Instant::now();
        self.pacing.landed(answers.len(), self.queue.len(), now - self.last_sent, now);
        (self.batch.number, self.last_failure) = (self.batch.number + 1, None);
    }

    /// The log will take nothing more from this member.
    fn start_over(&mut self) {
        let records = self.flight.take().into_iter().flat_map(|flight| flight.records);
        for pending in records.filter(|pending| pending.caller.is_some()).rev() {
            self.queued_bytes += pending.bytes();
            self.queue.push_front(pending);
        }
        self.batch = BatchId { member: MemberId(random()), number: 0 };
    }

    fn abandon_flight(&mut self, cause: &Error, answers: &mut Answers) {
        let records = self.flight.take().into_iter().flat_map(|flight| flight.records);
        answers.extend(records.filter_map(|it| Some((it.caller?, unknown(cause.clone())))));
    }

    fn finish(&mut self, cause: &Error, refusal: &Error, answers: &mut Answers) {
        self.end.get_or_insert_with(|| refusal.clone());
        self.abandon_flight(cause, answers);
        answers
            .extend(self.queue.drain(..).filter_map(|it| Some((it.caller?, Err(refusal.clone())))));
        self.queued_bytes = 0;
    }

    /// A batch that has been sent stays in flight, since the member's next one must follow it.
    fn time_out(&mut self, now: Instant, answers: &mut Answers) {
        if self.pending().all(|pending| pending.caller.is_none() || pending.deadline > now) {
            return;
        }
        let (cause, unavailable) = (self.cause(), self.unavailable());
        for pending in self.flight.iter_mut().flat_map(|flight| &mut flight.records) {
            answers.extend(
                pending
                    .caller
                    .take_if(|_| pending.deadline <= now)
                    .map(|it| (it, unknown(cause.clone()))),
            );
        }
        self.queued_bytes = 0;
        for pending in mem::take(&mut self.queue) {
            if pending.deadline > now {
                self.enqueue(pending);
            } else {
                answers.extend(pending.caller.map(|caller| (caller, Err(unavailable.clone()))));
            }
        }
    }

    fn cause(&self) -> Error {
        self.last_failure.clone().unwrap_or_else(Error::timed_out)
    }

    fn unavailable(&self) -> Error {
        Error::Unavailable { cause: Box::new(self.cause()) }
    }
}

impl Pending {
    fn bytes(&self) -> usize {
        self.record.len() + RECORD_OVERHEAD
    }
}

fn unknown(cause: Error) -> Result<Timestamp> {
    Err(Error::OutcomeUnknown { cause: Box::new(cause) })
}

fn deliver(answers: Answers) {
    for (slot, verdict) in answers {
        let waker = mem::replace(&mut *slot.0.lock(), (Some(verdict), None)).1;
        surviving_panics("waking a task", || waker.map(Waker::wake));
    }
}
