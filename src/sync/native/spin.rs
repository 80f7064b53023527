//! Waiting for less time than going to sleep would take.

use crossbeam::utils::Backoff;

/// Some microseconds in all, which is longer than a small commit holds anything. The pauses double,
/// so that under a fight one thread gets several turns while its cache is warm.
const ROUNDS: usize = 9;

/// Repeats `attempt` for a moment. It never gives up the core.
#[inline]
pub(crate) fn spin_for<T>(mut attempt: impl FnMut() -> Option<T>) -> Option<T> {
    let backoff = Backoff::new();
    for _ in 0..ROUNDS {
        if let Some(value) = attempt() {
            return Some(value);
        }
        backoff.spin();
    }
    None
}
