//! Memory in bytes, as the allocator counts it. It counts for the whole process, so these tests have a
//! binary of their own and take turns.

#![cfg(test)]

#[macro_use]
#[path = "../api/support/mod.rs"]
#[expect(dead_code, unused_imports, reason = "the API tests use the rest")]
mod support;

mod expiry;
mod flat;
mod journal_store;
mod reopening;
mod returns;
mod tables;

use std::alloc::System;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const MILLION: u64 = 1_000_000;
const MIB: usize = 1 << 20;

fn take_turn() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

fn live_bytes() -> usize {
    let stats = ALLOCATOR.stats();
    stats.bytes_allocated.saturating_sub(stats.bytes_deallocated)
}

/// The bytes that were live when it was made.
struct Baseline(usize);

impl Baseline {
    fn now() -> Self {
        Self(live_bytes())
    }

    fn growth(&self) -> usize {
        live_bytes().saturating_sub(self.0)
    }

    /// Waits, making no call to the database, until less than `bytes` more are live.
    #[track_caller]
    fn assert_returns_within(&self, bytes: usize) {
        let deadline = Instant::now() + support::PATIENCE / 4;
        while self.growth() >= bytes {
            assert!(Instant::now() < deadline, "{} bytes are still held", self.growth());
            std::thread::sleep(support::CHANCE);
        }
    }
}
