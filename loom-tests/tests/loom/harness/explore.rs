//! The one place where loom is configured.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::io::{self, Write};
use std::sync::{Arc, Mutex, Once};
use std::{mem, panic};

use anabranch_loom::internals::schedule::{
    begin_execution, explored, roomy_thread, until_all_attempts_are_known,
};
use loom::thread;

/// How often in one execution a thread that could go on may be switched out.
#[derive(Clone, Copy)]
pub enum Preemptions {
    AtMost(usize),
    Unbounded,
}

pub const THREE_RACERS: Preemptions = Preemptions::AtMost(1);

/// Steps in one execution. Loom fails a test that needs more, so this is what bounds a livelock.
const MAX_STEPS: usize = 20_000;

thread_local! {
    /// All the threads of a model share it.
    static SPAWNS_IN_REVERSE: Cell<bool> = const { Cell::new(false) };
}

/// Every distinct result of `execution`, over all the schedules of its [`race`].
pub fn explore<T: Ord + Send + 'static>(
    preemptions: Preemptions,
    execution: impl Fn() -> T + Send + Sync + 'static,
) -> BTreeSet<T> {
    report_panics_at_once();
    let mut model = loom::model::Builder::new();
    // The environment may ask for a deeper search, and never for a shallower one.
    model.preemption_bound = match preemptions {
        Preemptions::AtMost(bound) => model.preemption_bound.max(Some(bound)),
        Preemptions::Unbounded => None,
    };
    (model.max_duration, model.max_permutations, model.checkpoint_file) = (None, None, None);
    model.max_branches = MAX_STEPS;
    model.expect_explicit_explore = true;

    let results = Arc::new(Mutex::new(BTreeSet::new()));
    let execution = Arc::new(execution);
    // After its last preemption loom always picks the oldest thread that can run. With only one, that
    // would leave too much to the order of the racers.
    let orders: &[_] = if model.preemption_bound == Some(1) { &[false, true] } else { &[false] };
    let deepest = model.preemption_bound;
    let shallower = [0, 1].map(Some).into_iter().filter(|depth| *depth < deepest);
    until_all_attempts_are_known(&Vec::from_iter(shallower.chain([deepest])), |depth| {
        model.preemption_bound = depth;
        for &is_reversed in orders {
            SPAWNS_IN_REVERSE.set(is_reversed);
            let (found, execution) = (Arc::clone(&results), Arc::clone(&execution));
            model.check(move || {
                begin_execution();
                // Not on loom's first thread, whose stack cannot be made larger.
                let result = spawn(&execution, |execution| execution()).join().unwrap();
                found.lock().unwrap().insert(result);
            });
        }
    });
    mem::take(&mut results.lock().unwrap())
}

/// One thread's part in a race over an `S`.
pub type Racer<S, T> = Box<dyn FnOnce(&S) -> T + Send>;

/// Runs each racer on its own thread. What a test does before and after has only one schedule.
pub fn race_all<S: Send + Sync + 'static, T: Send + 'static>(
    shared: &Arc<S>,
    racers: impl IntoIterator<Item = Racer<S, T>, IntoIter: DoubleEndedIterator>,
) -> Vec<T> {
    let (racers, start) = (racers.into_iter(), |racer| spawn(shared, racer));
    let threads: Vec<_> = if SPAWNS_IN_REVERSE.get() {
        Vec::from_iter(racers.rev().map(start)).into_iter().rev().collect()
    } else {
        racers.map(start).collect()
    };
    explored(|| threads.into_iter().map(|thread| thread.join().unwrap()).collect())
}

/// As [`race_all`], for two racers with results of different types.
pub fn race<S: Send + Sync + 'static, A: Send + 'static, B: Send + 'static>(
    shared: &Arc<S>,
    first: impl FnOnce(&S) -> A + Send + 'static,
    second: impl FnOnce(&S) -> B + Send + 'static,
) -> (A, B) {
    let (first, second) = if SPAWNS_IN_REVERSE.get() {
        let second = spawn(shared, second);
        (spawn(shared, first), second)
    } else {
        (spawn(shared, first), spawn(shared, second))
    };
    explored(|| (first.join().unwrap(), second.join().unwrap()))
}

fn spawn<S: Send + Sync + 'static, T: Send + 'static>(
    shared: &Arc<S>,
    racer: impl FnOnce(&S) -> T + Send + 'static,
) -> thread::JoinHandle<T> {
    let shared = Arc::clone(shared);
    roomy_thread().spawn(move || racer(&shared)).unwrap()
}

/// Unwinding out of a failed model often panics again and aborts, which would lose captured output.
fn report_panics_at_once() {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        panic::set_hook(Box::new(|panic| {
            let test = std::thread::current();
            let _ = writeln!(io::stderr(), "\n{} {panic}", test.name().unwrap_or("recovery"));
        }));
    });
}
