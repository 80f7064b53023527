//! Steers loom's search: where it may switch threads, and which steps it must try in both orders.

use std::cell::Cell;

pub use super::attempts::{begin_execution, until_all_attempts_are_known};

std::thread_local! {
    /// Loom's own flag, which it does not show. All the threads of a model share this one.
    static EXPLORING: Cell<bool> = const { Cell::new(false) };
}

/// Runs `work` under every schedule. The model must have been built with `expect_explicit_explore`.
pub fn explored<T>(work: impl FnOnce() -> T) -> T {
    with_exploring(true, work)
}

/// Runs `work`, which must not block, as a part of the thread's previous step.
pub fn without_switching<T>(work: impl FnOnce() -> T) -> T {
    with_exploring(false, work)
}

pub(super) fn is_exploring() -> bool {
    EXPLORING.get()
}

fn with_exploring<T>(exploring: bool, work: impl FnOnce() -> T) -> T {
    /// Keeps a failed model from leaving the flag wrong for the next one on this thread.
    struct Restore(bool);

    impl Drop for Restore {
        fn drop(&mut self) {
            set_exploring(self.0);
        }
    }

    let _restore = Restore(set_exploring(exploring));
    work()
}

fn set_exploring(exploring: bool) -> bool {
    let before = EXPLORING.replace(exploring);
    match (before, exploring) {
        _ if std::thread::panicking() => {}
        (false, true) => loom::explore(),
        (true, false) => loom::stop_exploring(),
        _ => {}
    }
    before
}

/// A thread with a stack of 512 KiB. Loom's usual 32 KiB is too little for an unoptimised build.
pub fn roomy_thread() -> loom::thread::Builder {
    const STACK_WORDS: usize = 64 << 10;
    loom::thread::Builder::new().stack_size(STACK_WORDS)
}

/// Stands for state that loom cannot see. Loom tries the steps that touch one in both orders, and
/// yet they order no memory.
#[derive(Debug, Default)]
pub struct Contact(loom::sync::Condvar);

impl Contact {
    /// Touches it in a new step, before which another thread may run.
    pub fn step(&self) {
        // Nobody ever waits, so this does nothing but count as an access.
        if !std::thread::panicking() {
            self.0.notify_one();
        }
    }

    /// Touches it as a part of the thread's previous step.
    pub fn touch(&self) {
        without_switching(|| self.step());
    }
}
