//! Fairness for a lock that has none.
//!
//! Whoever has waited for the lock in vain claims its turnstile, and newcomers then queue here
//! instead of trying the lock. The queue is parking_lot's mutex: running threads may pass sleeping
//! ones, which avoids a convoy, but not for more than about a millisecond.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use super::primitives::{Mutex, MutexGuard};

#[derive(Default)]
pub(crate) struct Turnstile {
    /// Only a hint: a newcomer who misses it merely goes first.
    is_claimed: AtomicBool,
    queue: Mutex<()>,
}

/// The front of the queue.
pub(crate) struct Claim<'a> {
    is_claimed: &'a AtomicBool,
    _front: MutexGuard<'a, ()>,
}

impl Turnstile {
    /// Whether a newcomer may try the lock.
    #[inline]
    pub fn is_open(&self) -> bool {
        !self.is_claimed.load(Ordering::Relaxed)
    }

    /// Waits for the front of the queue. It gives `None` only after the deadline.
    pub fn claim(&self, deadline: Option<Instant>) -> Option<Claim<'_>> {
        let front = match deadline {
            Some(deadline) => self.queue.try_lock_until(deadline)?,
            None => self.queue.lock(),
        };
        self.is_claimed.store(true, Ordering::Relaxed);
        Some(Claim { is_claimed: &self.is_claimed, _front: front })
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.is_claimed.store(false, Ordering::Relaxed);
    }
}
