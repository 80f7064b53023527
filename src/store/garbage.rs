//! The visits that a table's keys are owed, and when each falls due.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use smallvec::SmallVec;

use super::versions::{Reason, Ticket};
use crate::Timestamp;
use crate::clock::View;
use crate::sync::{Mutex, Ordering, PREFETCH_GROUP, Striped, Tally, surviving_panics, thread};

/// A thread collects after queueing this many keys.
const QUEUED_PER_ROUND: usize = 64;
/// The most visits of each kind in a round. It is several times what is queued between rounds, so
/// that collection catches up, and small enough that no commit is held up for long.
const VISITS_PER_ROUND: usize = 16 * QUEUED_PER_ROUND;

/// With more threads than cores, some snapshot is always waiting for its turn. Visiting a key before
/// that has ended only parks it for another visit, so a committer lets this many wait.
const PATIENT_TASKS: usize = 16 << 10;

const STOPPED: u64 = 1 << 63;

/// How much garbage to collect.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Effort {
    /// A bounded amount of what this thread made.
    Own,
    /// That, and a bounded amount of what ended snapshots were holding.
    OwnAndReleased,
    All,
}

#[derive(Clone, Copy)]
pub(super) struct Task {
    pub ticket: Ticket,
    pub reason: Reason,
    /// The commit that the horizon must pass, or the snapshot that must end.
    pub at: Timestamp,
}

/// A usual round is not allocated: a block this large makes the allocator merge its small ones.
type Round = SmallVec<[Task; 5 * QUEUED_PER_ROUND]>;

#[derive(Default)]
pub(super) struct Garbage {
    queues: Striped<Mutex<Queue>>,
    /// By the snapshot that must end.
    parked: Mutex<BTreeMap<(Timestamp, Reason), Vec<Task>>>,
    /// Zero until the first task, so that tables that are never updated cost the collector nothing.
    used: Tally,
    /// How many threads are collecting, plus [`STOPPED`] once no more may begin. Only statistics rest on it.
    collectors: Tally,
}

#[derive(Default)]
struct Queue {
    /// Roughly ascending by `at`.
    tasks: VecDeque<Task>,
    queued_since_round: usize,
}

struct Collecting<'a>(&'a Tally);

impl Drop for Collecting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Release);
    }
}

impl Garbage {
    pub fn is_used(&self) -> bool {
        self.used.load(Ordering::Relaxed) != 0
    }

    /// Queues a key that was written at `ct`. Returns whether this thread should now collect.
    pub fn enqueue(&self, ticket: Ticket, ct: Timestamp) -> bool {
        if !self.is_used() {
            self.used.store(1, Ordering::Relaxed);
        }
        let mut queue = self.queues.local().lock();
        queue.tasks.push_back(Task { ticket, reason: Reason::Written, at: ct });
        queue.queued_since_round += 1;
        queue.queued_since_round >= QUEUED_PER_ROUND
    }

    /// Gives `visit` the tasks that are due, with no lock held, and files those that it hands back.
    pub fn work(
        &self,
        view: &View,
        effort: Effort,
        prefetch: &dyn Fn(&[Task]),
        visit: &mut dyn FnMut(Task, &mut Vec<Task>),
    ) {
        let Some(_collecting) = self.enter() else { return };
        let (mut follow_ups, mut due) = (Vec::new(), Round::new());
        let mut round = |tasks: &[Task]| {
            for group in tasks.chunks(PREFETCH_GROUP) {
                // A long round is of keys that waited for a snapshot, and have left the cache.
                if tasks.len() > VISITS_PER_ROUND / 2 {
                    prefetch(group);
                }
                for &task in group {
                    surviving_panics("collection", || visit(task, &mut follow_ups));
                }
            }
            tasks.len()
        };
        if effort != Effort::All {
            round(take_due(self.queues.local(), view, PATIENT_TASKS, &mut due));
            if effort == Effort::OwnAndReleased {
                round(&self.take_released(view));
            }
        } else if self.is_used() {
            // These end: what is filed meanwhile is filed after them, or is above the horizon.
            for queue in self.queues.iter() {
                while round(take_due(queue, view, 0, &mut due)) == VISITS_PER_ROUND {}
            }
            while round(&self.take_released(view)) == VISITS_PER_ROUND {}
        }
        self.file(follow_ups);
    }

    fn enter(&self) -> Option<Collecting<'_>> {
        let before = self.collectors.fetch_add(1, Ordering::Relaxed);
        Some(Collecting(&self.collectors)).filter(|_| before < STOPPED)
    }

    /// Returns once nobody is collecting, or will again.
    pub fn stop(&self) {
        self.collectors.fetch_or(STOPPED, Ordering::Relaxed);
        // Acquire: what the last collector removed must not be counted again.
        while self.collectors.load(Ordering::Acquire) != STOPPED {
            thread::sleep(Duration::from_micros(50));
        }
    }

    fn take_released(&self, view: &View) -> Vec<Task> {
        let mut released = Vec::new();
        self.parked.lock().retain(|&(snapshot, reason), tasks| {
            let is_held =
                if reason == Reason::Contested { View::may_commit_from } else { View::may_read_at };
            if !is_held(view, snapshot) {
                let taken = tasks.len().min(VISITS_PER_ROUND - released.len());
                released.extend(tasks.drain(tasks.len() - taken..));
            }
            !tasks.is_empty()
        });
        released
    }

    fn file(&self, tasks: Vec<Task>) {
        let (written, held): (Vec<_>, Vec<_>) =
            tasks.into_iter().partition(|task| task.reason == Reason::Written);
        if !written.is_empty() {
            self.queues.local().lock().tasks.extend(written);
        }
        if !held.is_empty() {
            let mut parked = self.parked.lock();
            held.into_iter()
                .for_each(|task| parked.entry((task.at, task.reason)).or_default().push(task));
        }
    }

    pub fn clear(&self) {
        self.queues.iter().for_each(|queue| *queue.lock() = Queue::default());
        self.parked.lock().clear();
    }
}

/// Up to `patient_tasks` are left until every older snapshot has ended, and the rest only until the
/// horizon has passed.
fn take_due<'a>(
    queue: &Mutex<Queue>,
    view: &View,
    patient_tasks: usize,
    due: &'a mut Round,
) -> &'a [Task] {
    let Queue { tasks, queued_since_round } = &mut *queue.lock();
    *queued_since_round = 0;
    let end = if tasks.len() > patient_tasks { view.horizon() } else { view.oldest() };
    let count = tasks.iter().take(VISITS_PER_ROUND).take_while(|task| task.at < end).count();
    let (front, back) = tasks.as_slices();
    due.clear();
    due.extend_from_slice(&front[..count.min(front.len())]);
    due.extend_from_slice(&back[..count.saturating_sub(front.len())]);
    tasks.drain(..count);
    if tasks.capacity() > 4 * tasks.len() + VISITS_PER_ROUND {
        tasks.shrink_to(2 * tasks.len());
    }
    due
}
