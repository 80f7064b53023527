//! The primitives that a release runs on.

mod hash;
mod shards;
mod sleep;
mod spin;
mod workers;

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicUsize, Ordering};

pub(crate) use std::sync::OnceLock;
pub(crate) use std::sync::atomic::{AtomicBool, AtomicU64, fence};
pub(crate) use std::{thread, thread_local};

pub(crate) use arc_swap::ArcSwap;
pub(crate) use crossbeam::queue::SegQueue;
pub(crate) use hash::{KeyHash, KeyHasher, MAX_SHARDS, core_count, shard_count};
pub(crate) use parking_lot::{Mutex, MutexGuard, RwLock, RwLockWriteGuard};
pub(crate) use shards::{ShardedMap, WriteShard};
pub(crate) use sleep::{Condvar, SleepMutex};
pub(crate) use spin::spin_for;
pub(crate) use workers::Workers;

pub(super) fn stripe_count() -> usize {
    (core_count() * 2).next_power_of_two().clamp(8, 128)
}

#[inline]
pub(super) fn thread_number() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static NUMBER: usize = THREADS.fetch_add(1, Ordering::Relaxed));
    NUMBER.with(|number| *number)
}

/// Unpredictable bits, from the keys that the standard library draws from the operating system.
pub(crate) fn random() -> u64 {
    RandomState::new().hash_one(())
}
