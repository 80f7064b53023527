//! The lock and condition variable on which threads sleep for long.
//!
//! They are the standard library's. parking_lot lists its sleepers in one table for the process, and a
//! forked child would inherit entries for threads that it lacks, which lose the wake-ups of its own.

use std::sync::{self, MutexGuard, PoisonError};
use std::time::Instant;

/// It guards only a flag, which no panic can leave half changed.
#[derive(Default)]
pub(crate) struct SleepMutex<T>(sync::Mutex<T>);

impl<T> SleepMutex<T> {
    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[derive(Default)]
pub(crate) struct Condvar(sync::Condvar);

impl Condvar {
    /// Returns the guard, and whether the deadline passed.
    pub fn wait<'a, T>(
        &self,
        guard: MutexGuard<'a, T>,
        deadline: Option<Instant>,
    ) -> (MutexGuard<'a, T>, bool) {
        let Some(deadline) = deadline else {
            return (self.0.wait(guard).unwrap_or_else(PoisonError::into_inner), false);
        };
        let woken = self.0.wait_timeout(guard, deadline.saturating_duration_since(Instant::now()));
        let (guard, timeout) = woken.unwrap_or_else(PoisonError::into_inner);
        (guard, timeout.timed_out())
    }

    pub fn notify_one(&self) {
        self.0.notify_one();
    }
}
