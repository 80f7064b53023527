//! Keeps any caller of `transact` from losing conflicts for ever.
//!
//! One that has lost several queues for a *turn*. While it has the turn, other callers that wrote to
//! the tables where it lost wait before they commit, so it wins. A turn is taken away after a second,
//! in case its holder is waiting for one of them.

use std::collections::BTreeMap;
use std::pin::pin;
use std::time::{Duration, Instant};

use crate::Transaction;
use crate::sync::{Mutex, Ordering, Tally, Waiters, block_until};

const LONGEST_TURN: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Turns {
    queue: Mutex<Queue>,
    /// Ranked by ticket. Those who only wait for a turn to end have rank 0.
    waiters: Waiters,
    /// The queue's length. Missing a change costs its head one more attempt.
    queued: Tally,
}

#[derive(Default)]
struct Queue {
    /// Each ticket, with the tables where its holder has lost. The first has the turn.
    claims: BTreeMap<Ticket, Vec<String>>,
    issued: u64,
    turn_began: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Ticket(u64);

/// A place in the queue, until it is dropped.
pub(super) struct Turn<'a> {
    turns: &'a Turns,
    ticket: Ticket,
}

impl Turns {
    #[inline]
    pub fn is_anyone_queued(&self) -> bool {
        self.queued.load(Ordering::Relaxed) > 0
    }

    pub fn enqueue(&self) -> Turn<'_> {
        let mut queue = self.queue.lock();
        queue.issued += 1;
        let ticket = Ticket(queue.issued);
        queue.claims.insert(ticket, Vec::new());
        queue.turn_began.get_or_insert_with(Instant::now);
        self.queued.store(queue.claims.len() as u64, Ordering::Relaxed);
        Turn { turns: self, ticket }
    }

    /// Waits for the present turn to end, if `tx` could spoil it.
    pub async fn give_way(&self, tx: &Transaction) {
        let spoiled = {
            let queue = self.queue.lock();
            let head = queue.claims.first_key_value();
            head.filter(|(_, tables)| tables.iter().any(|table| tx.has_written_to(table)))
                .map(|(ticket, _)| *ticket)
        };
        if let Some(ticket) = spoiled {
            let has_ended = || !self.queue.lock().claims.contains_key(&ticket);
            self.waiters.until(0, || has_ended().then_some(())).await;
        }
    }

    /// Runs one of these waits on this thread.
    pub fn block_on(&self, wait: impl Future<Output = ()>) {
        let mut wait = pin!(wait);
        while block_until(wait.as_mut(), Some(Instant::now() + LONGEST_TURN / 8)).is_none() {
            self.end_overlong_turn();
        }
    }

    /// Tasks have no timer, so the collector's thread calls this for them.
    pub fn end_overlong_turn(&self) {
        let overlong = {
            let queue = self.queue.lock();
            let is_overlong = queue.turn_began.is_some_and(|began| began.elapsed() > LONGEST_TURN);
            queue.claims.keys().next().copied().filter(|_| is_overlong)
        };
        if let Some(ticket) = overlong {
            self.leave(ticket);
        }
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

impl Turn<'_> {
    /// Claims the table, and waits until the turn has come, or has passed.
    pub async fn wait_to_retry(&self, lost_at: &str) {
        if let Some(tables) = self.turns.queue.lock().claims.get_mut(&self.ticket)
            && !tables.iter().any(|table| table == lost_at)
        {
            tables.push(lost_at.to_owned());
        }
        let is_due = || self.turns.queue.lock().claims.range(..self.ticket).next().is_none();
        self.turns.waiters.until(self.ticket.0, || is_due().then_some(())).await;
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.turns.leave(self.ticket);
    }
}
