//! What loom runs on in place of the third-party primitives, which it cannot see inside.
//!
//! Each stand-in orders memory no more than its original promises to, or it would hide a missing
//! fence of ours. So the lock-free ones keep their contents behind a `std` lock, which loom does not
//! see, and publish them through one atomic, from which loom may serve a stale value.

mod atomics;
mod attempts;
mod hash;
mod lock_free;
pub(crate) mod locks;
pub mod schedule;
mod shards;
pub(crate) mod thread;

pub(crate) use atomics::{AtomicBool, AtomicU64};
pub(crate) use hash::{KeyHash, KeyHasher, MAX_SHARDS, shard_count};
pub(crate) use lock_free::{ArcSwap, OnceLock, SegQueue};
pub(crate) use locks::Mutex as SleepMutex;
pub(crate) use locks::{Condvar, Mutex, MutexGuard, RwLock, RwLockWriteGuard};
pub(crate) use loom::sync::atomic::fence;
pub(crate) use loom::thread_local;
pub(crate) use shards::{ShardedMap, WriteShard};

/// Does the work on the caller's thread.
pub(crate) struct Workers;

impl Workers {
    pub fn new(_threads: usize) -> Self {
        Self
    }

    pub fn map<T, R>(&self, items: Vec<T>, work: impl Fn(T) -> R) -> Vec<R> {
        items.into_iter().map(work).collect()
    }
}

/// One attempt, since a later one could find nothing that a delayed first one could not.
pub(crate) fn spin_for<T>(mut attempt: impl FnMut() -> Option<T>) -> Option<T> {
    attempt()
}

pub(crate) fn core_count() -> usize {
    1
}

pub(super) fn stripe_count() -> usize {
    1
}

pub(super) fn thread_number() -> usize {
    0
}

/// Always the same, because loom replays each execution's prefix.
pub(crate) fn random() -> u64 {
    0x5eed
}

/// Locks without loom's knowledge. Its threads take turns on one real thread, so the guard must be
/// gone before the next operation that it does know of.
fn unseen<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.try_lock().expect("no thread is switched out while it holds an unseen lock")
}
