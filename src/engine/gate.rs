//! Whether a table's handles may still be used.
//!
//! ```text
//! a drop                        a commit                    a read
//!   shut the gate                 latch, stamp, check         check the gate
//!   take and free every latch     check the gate              read
//!   empty the store               install, release            check the gate again
//! ```
//!
//! A commit that found the gate open holds latches, so the drop waits for all of it; a later one fails
//! before it installs anything in any table. A read that met the emptied store finds the gate shut.

use crate::format::TableInfo;
use crate::sync::{AtomicU64, Ordering};
use crate::{Error, Result, Timestamp};

/// While a migration reads the table, it cannot be written.
const FROZEN: u64 = 1;
/// Frozen, and later than any snapshot.
const SHUT: u64 = u64::MAX;

/// The oldest snapshot that may use the table, above the bit [`FROZEN`]. It is one word so that each
/// check is one load, and so that a feed which finds it shut knows that every later commit does.
pub(super) struct Gate(AtomicU64);

impl Gate {
    pub fn new(oldest: Timestamp) -> Self {
        Self(AtomicU64::new(oldest.get() << 1))
    }

    /// Relaxed: it only refuses early.
    #[inline]
    pub fn admits(&self, st: Timestamp) -> bool {
        st.get() >= self.0.load(Ordering::Relaxed) >> 1
    }

    /// Acquire: a feed that finds it shut passes that on to later commits, through the clock.
    #[inline]
    pub fn is_shut(&self) -> bool {
        self.0.load(Ordering::Acquire) == SHUT
    }

    /// Relaxed: a latch, the clock or the emptied store orders it after a change that matters.
    #[inline]
    pub fn is_writable(&self) -> bool {
        self.0.load(Ordering::Relaxed) & FROZEN == 0
    }

    #[inline]
    pub fn check(&self, table: &TableInfo) -> Result<()> {
        if self.is_shut() { Err(stale(table)) } else { Ok(()) }
    }

    /// For a commit that did not find the table writable.
    #[cold]
    pub fn check_commit(&self, table: &TableInfo, has_written: bool) -> Result<()> {
        self.check(table)?;
        if has_written { Err(Error::Migrating { table: table.name.clone() }) } else { Ok(()) }
    }

    /// Why it does not admit `st`.
    #[cold]
    pub fn refusal_at(&self, table: &TableInfo, st: Timestamp) -> Error {
        match self.0.load(Ordering::Relaxed) {
            SHUT => stale(table),
            word => Error::SnapshotTooOld { requested: st, oldest: Timestamp::new(word >> 1) },
        }
    }

    /// Call it before any user has a handle.
    pub fn admit_from(&self, oldest: Timestamp) {
        self.0.store(oldest.get() << 1, Ordering::Relaxed);
    }

    pub fn freeze(&self) {
        self.0.fetch_or(FROZEN, Ordering::Relaxed);
    }

    /// It must not be shut.
    pub fn thaw(&self) {
        self.0.fetch_and(!FROZEN, Ordering::Relaxed);
    }

    pub fn shut(&self) {
        self.0.store(SHUT, Ordering::Release);
    }
}

#[cold]
fn stale(table: &TableInfo) -> Error {
    Error::StaleTable { table: table.name.clone() }
}
