//! The bytes that have been admitted to the journal and not yet written.
//!
//! They share one word with the closed and failed flags, so an admission is either counted before
//! a close, and then waited for, or refused.

use crate::sync::{AtomicU64, CachePadded, Ordering, Waiters};

/// What an entry is charged before its size is known: about its memory in the queue.
pub(super) const ENTRY_BYTES: u64 = 256;
/// Writers wait once the backlog is this large. It can be exceeded only by the frames of commits
/// that were admitted below it.
const FULL_BYTES: u64 = if cfg!(anabranch_loom) { 2 * ENTRY_BYTES } else { 32 << 20 };
/// From here on the appender writes without waiting for its interval.
pub(super) const PRESSING_BYTES: u64 =
    if cfg!(anabranch_loom) { FULL_BYTES } else { FULL_BYTES / 4 };
/// The appender is woken at each multiple of this, to drain the queue while that is still in cache.
const STEP_BYTES: u64 = if cfg!(anabranch_loom) { PRESSING_BYTES } else { PRESSING_BYTES / 16 };

const CLOSED: u64 = 1 << 63;
const FAILED: u64 = 1 << 62;

#[derive(Default)]
pub(super) struct Backlog {
    word: CachePadded<AtomicU64>,
    /// Those waiting for room.
    pub waiters: Waiters,
}

#[derive(Clone, Copy)]
pub(super) struct Level(u64);

impl Level {
    pub fn bytes(self) -> u64 {
        self.0 & !(CLOSED | FAILED)
    }

    fn is_full(self) -> bool {
        self.bytes() >= FULL_BYTES
    }

    pub fn is_closed(self) -> bool {
        self.0 & CLOSED != 0
    }

    pub fn has_failed(self) -> bool {
        self.0 & FAILED != 0
    }

    pub fn admits(self) -> bool {
        !(self.is_full() || self.is_closed() || self.has_failed())
    }

    /// Whether adding `bytes` to this level should wake the appender.
    pub fn steps_up_with(self, bytes: u64) -> bool {
        self.bytes() / STEP_BYTES != (self.bytes() + bytes) / STEP_BYTES
    }
}

impl Backlog {
    pub fn level(&self) -> Level {
        // Acquire: whoever sees the failed flag must find the failure's cause.
        Level(self.word.load(Ordering::Acquire))
    }

    pub fn has_failed(&self) -> bool {
        self.level().has_failed()
    }

    /// Returns the level before.
    #[inline]
    pub fn add(&self, bytes: u64) -> Level {
        Level(self.word.fetch_add(bytes, Ordering::Acquire))
    }

    /// Returns the level after.
    pub fn free(&self, bytes: u64) -> Level {
        let before = Level(self.word.fetch_sub(bytes, Ordering::Relaxed));
        let after = Level(before.0 - bytes);
        if before.is_full() && !after.is_full() {
            self.waiters.wake_all();
        }
        after
    }

    pub fn close(&self) {
        self.word.fetch_or(CLOSED, Ordering::Release);
        self.waiters.wake_all();
    }

    /// It wakes nobody.
    pub fn fail(&self) {
        self.word.fetch_or(FAILED, Ordering::Release);
    }
}
