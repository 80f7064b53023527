//! The only importer of atomics, locks, queues, concurrent maps and threads.
//!
//! Under `cfg(anabranch_loom)` the third-party primitives, which loom cannot see inside, are swapped for small
//! stand-ins. Everything built on them, here and in the rest of the crate, is the same source. The
//! name is our own, so that a user can run their own loom tests with us as a dependency.

#[cfg_attr(not(anabranch_loom), path = "native/mod.rs")]
#[cfg_attr(anabranch_loom, path = "stand_ins/mod.rs")]
mod primitives;
mod process;
mod shard;
mod turnstile;
mod wait;

pub(crate) use std::sync::Arc;
pub(crate) use std::sync::atomic::Ordering;

pub(crate) use crossbeam::utils::CachePadded;
#[cfg(anabranch_loom)]
pub use primitives::schedule;
pub(crate) use primitives::*;
pub(crate) use process::Process;
pub(crate) use shard::{PREFETCH_GROUP, ShardId};
pub(crate) use turnstile::Turnstile;
pub(crate) use wait::{Signal, Waiters, block_on, block_until, yield_to_executor};

/// An atomic for statistics and hints. No decision about safety may rest on one, so loom does not
/// model it.
pub(crate) type Tally = std::sync::atomic::AtomicU64;

/// One `T` for each few threads, on its own cache line, so that threads rarely write the same one.
pub(crate) struct Striped<T>(Box<[CachePadded<T>]>);

impl<T: Default> Default for Striped<T> {
    fn default() -> Self {
        Self((0..stripe_count()).map(|_| CachePadded::default()).collect())
    }
}

impl<T> Striped<T> {
    /// The calling thread's stripe.
    #[inline]
    pub fn local(&self) -> &T {
        &self.0[thread_number() & (self.0.len() - 1)]
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|padded| &**padded)
    }
}

/// Runs upkeep that calls the user's `Clone`, `Hash`, `Ord`, `Serialize` or `Drop`. A panic there
/// must neither end a background thread nor escape from a commit that has succeeded.
#[inline]
pub(crate) fn surviving_panics<T>(what: &str, work: impl FnOnce() -> T) -> Option<T> {
    if cfg!(anabranch_loom) {
        // Loom reports a deadlock by panicking.
        return Some(work());
    }
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
    outcome.inspect_err(|_| tracing::error!("a key's or value's code panicked during {what}")).ok()
}
