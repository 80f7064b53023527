//! The locks of parking_lot and dashmap, on loom's.

use std::cell::Cell;
use std::time::Instant;

use super::attempts::{Guard, Holders};

const NEVER_POISONED: &str = "a panic ends the model";

std::thread_local! {
    /// With these two a test can tell the shape of a tree. All the threads of a model share them.
    pub(crate) static RW_LOCKS_MADE: Cell<usize> = const { Cell::new(0) };
    pub(crate) static RW_LOCKS_READ: Cell<usize> = const { Cell::new(0) };
}

pub(crate) type MutexGuard<'a, T> = Guard<'a, loom::sync::MutexGuard<'a, T>>;
pub(crate) type RwLockReadGuard<'a, T> = Guard<'a, loom::sync::RwLockReadGuard<'a, T>>;
pub(crate) type RwLockWriteGuard<'a, T> = Guard<'a, loom::sync::RwLockWriteGuard<'a, T>>;

#[derive(Default)]
pub(crate) struct Mutex<T>(loom::sync::Mutex<T>, Holders);

impl<T> Mutex<T> {
    pub fn new(value: T) -> Self {
        Self(loom::sync::Mutex::new(value), Holders::default())
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.1.enter(self.0.lock().expect(NEVER_POISONED))
    }

    pub fn into_inner(self) -> T {
        self.0.into_inner().expect(NEVER_POISONED)
    }

    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        self.1.attempt(|| self.lock())
    }

    /// Under loom every such deadline has passed already.
    pub fn try_lock_until(&self, _deadline: Instant) -> Option<MutexGuard<'_, T>> {
        self.try_lock()
    }
}

#[derive(Debug)]
pub(crate) struct RwLock<T>(loom::sync::RwLock<T>, Holders);

impl<T> RwLock<T> {
    pub fn new(value: T) -> Self {
        RW_LOCKS_MADE.set(RW_LOCKS_MADE.get() + 1);
        Self(loom::sync::RwLock::new(value), Holders::default())
    }

    pub fn read(&self) -> RwLockReadGuard<'_, T> {
        RW_LOCKS_READ.set(RW_LOCKS_READ.get() + 1);
        self.1.enter(self.0.read().expect(NEVER_POISONED))
    }

    pub fn write(&self) -> RwLockWriteGuard<'_, T> {
        self.1.enter(self.0.write().expect(NEVER_POISONED))
    }

    pub fn try_write(&self) -> Option<RwLockWriteGuard<'_, T>> {
        self.1.attempt(|| self.write())
    }
}

#[derive(Default)]
pub(crate) struct Condvar(loom::sync::Condvar);

impl Condvar {
    /// It never times out, so a wake-up that only a deadline would make up for is a deadlock.
    pub fn wait<'a, T>(
        &self,
        guard: MutexGuard<'a, T>,
        _deadline: Option<Instant>,
    ) -> (MutexGuard<'a, T>, bool) {
        (guard.released_during(|guard| self.0.wait(guard).expect(NEVER_POISONED)), false)
    }

    pub fn notify_one(&self) {
        self.0.notify_one();
    }
}
