//! Waiting for less time than going to sleep would take.

/// Some microseconds in all, which is longer than a small commit holds anything.
const ROUNDS: usize = 24;
/// Looking more often would only take the cache line away from the holder.
const PAUSES_PER_ROUND: usize = 8;

/// Repeats `attempt` for a moment. It never gives up the core.
#[inline]
pub(crate) fn spin_for<T>(mut attempt: impl FnMut() -> Option<T>) -> Option<T> {
    for _ in 0..ROUNDS {
        if let Some(value) = attempt() {
            return Some(value);
        }
        (0..PAUSES_PER_ROUND).for_each(|_| std::hint::spin_loop());
    }
    None
}
