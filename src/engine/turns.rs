//! Keeps a transaction from losing for ever.
//!
//! A caller of `transact` that has lost several conflicts, or a task that has lost several races for
//! a latch, queues for a *turn*. While it has the turn, other commits to the tables where it lost wait
//! before they latch, so it wins. A turn is taken away after a time, in case its holder is waiting for
//! one of them. The holder then queues again, for a longer one.

use std::collections::BTreeMap;
use std::pin::pin;
use std::time::{Duration, Instant};

use crate::sync::{Arc, Mutex, Ordering, Tally, Waiters, block_until, thread};

const FIRST_TURN: Duration = Duration::from_secs(1);
const LONGEST_TURN: Duration = Duration::from_secs(8);

#[derive(Default)]
pub(crate) struct Turns {
    queue: Mutex<Queue>,
    /// Ranked by ticket. Those who only wait for a turn to end have rank 0.
    waiters: Waiters,
    /// The queue's length. Missing a change costs its head one more attempt.
    queued: Tally,
}

#[derive(Default)]
struct Queue {
    /// The first has the turn.
    claims: BTreeMap<Ticket, Claim>,
    issued: u64,
    turn_began: Option<Instant>,
}

struct Claim {
    /// Where its holder has lost.
    tables: Vec<String>,
    length: Duration,
    /// Where its holder last ran, and whether that is in its closure now.
    thread: thread::ThreadId,
    is_in_closure: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Ticket(u64);

/// How a transaction stands. It has a place in the queue from its first [`wait`](Self::wait) until it is dropped.
#[derive(Default)]
pub(crate) struct Turn(Option<Box<Place>>);

struct Place {
    turns: Arc<Turns>,
    ticket: Ticket,
    length: Duration,
}

/// How a commit would wait.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Waiting {
    Blocking,
    Yielding,
}

impl Turns {
    #[inline]
    pub(super) fn is_anyone_queued(&self) -> bool {
        self.queued.load(Ordering::Relaxed) > 0
    }

    /// Waits for the present turn to end, if it is another's and claims a table that `is_written`.
    pub(super) async fn give_way(
        &self,
        own: &Turn,
        waiting: Waiting,
        is_written: &(dyn Fn(&str) -> bool + Sync),
    ) {
        let is_spoiled = |(ticket, claim): &(&Ticket, &Claim)| {
            let would_stop_holder = claim.thread == thread::current().id()
                && (claim.is_in_closure || waiting == Waiting::Blocking);
            own.0.as_ref().is_none_or(|own| own.ticket != **ticket)
                && !would_stop_holder
                && claim.tables.iter().any(|table| is_written(table))
        };
        let spoiled = self.queue.lock().claims.first_key_value().filter(is_spoiled).map(|it| *it.0);
        if let Some(ticket) = spoiled {
            let has_ended = || !self.queue.lock().claims.contains_key(&ticket);
            self.waiters.until(0, || has_ended().then_some(())).await;
        }
    }

    /// Runs one of these waits on this thread.
    pub fn block_on(&self, wait: impl Future<Output = ()>) {
        let mut wait = pin!(wait);
        // Loom must not depend on the time.
        let deadline = || (!cfg!(anabranch_loom)).then(|| Instant::now() + FIRST_TURN / 8);
        while block_until(wait.as_mut(), deadline()).is_none() {
            self.end_overlong_turn();
        }
    }

    /// Tasks have no timer, so the collector's thread calls this for them.
    pub fn end_overlong_turn(&self) {
        let overlong = {
            let queue = self.queue.lock();
            let head = queue.claims.first_key_value().zip(queue.turn_began);
            head.filter(|((_, claim), began)| began.elapsed() > claim.length).map(|(it, _)| *it.0)
        };
        if let Some(ticket) = overlong {
            self.leave(ticket);
        }
    }

    fn enqueue(&self, length: Duration) -> Ticket {
        let thread = thread::current().id();
        let mut queue = self.queue.lock();
        queue.issued += 1;
        let ticket = Ticket(queue.issued);
        queue
            .claims
            .insert(ticket, Claim { tables: Vec::new(), length, thread, is_in_closure: false });
        queue.turn_began.get_or_insert_with(Instant::now);
        self.queued.store(queue.claims.len() as u64, Ordering::Relaxed);
        ticket
    }

    fn leave(&self, ticket: Ticket) {
        let mut queue = self.queue.lock();
        let had_turn = queue.claims.keys().next() == Some(&ticket);
        queue.claims.remove(&ticket);
        self.queued.store(queue.claims.len() as u64, Ordering::Relaxed);
        if had_turn {
            let next = queue.claims.keys().next().copied();
            queue.turn_began = next.map(|_| Instant::now());
            drop(queue);
            self.waiters.wake_up_to(next.unwrap_or(ticket).0);
        }
    }
}

impl Turn {
    /// Claims the table, and waits until the turn has come, or has passed.
    pub async fn wait(&mut self, turns: &Arc<Turns>, lost_at: &str) {
        let place = self.0.get_or_insert_with(|| {
            let ticket = turns.enqueue(FIRST_TURN);
            Box::new(Place { turns: Arc::clone(turns), ticket, length: FIRST_TURN })
        });
        while !place.claim(lost_at) {
            place.length = LONGEST_TURN.min(2 * place.length);
            place.ticket = turns.enqueue(place.length);
        }
        let is_due = || turns.queue.lock().claims.range(..place.ticket).next().is_none();
        turns.waiters.until(place.ticket.0, || is_due().then_some(())).await;
    }

    /// Runs the holder's closure, whose own commits must not wait for it.
    #[inline]
    pub fn run<T>(&self, closure: impl FnOnce() -> T) -> T {
        let note =
            |is_in_closure| self.0.as_ref().inspect(|place| place.note_running(is_in_closure));
        note(true);
        let value = closure();
        note(false);
        value
    }
}

impl Place {
    /// Says whether it could, which it cannot once the turn has been taken away.
    fn claim(&self, table: &str) -> bool {
        let mut queue = self.turns.queue.lock();
        let Some(Claim { tables, .. }) = queue.claims.get_mut(&self.ticket) else { return false };
        if !tables.iter().any(|claimed| claimed == table) {
            tables.push(table.to_owned());
        }
        true
    }

    #[cold]
    fn note_running(&self, is_in_closure: bool) {
        if let Some(claim) = self.turns.queue.lock().claims.get_mut(&self.ticket) {
            (claim.thread, claim.is_in_closure) = (thread::current().id(), is_in_closure);
        }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.turns.leave(self.ticket);
    }
}
