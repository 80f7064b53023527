//! What the collector knows of the snapshots.

use crate::Timestamp;

/// Every snapshot, open now or later, is either listed here or at or above the horizon. That stays
/// true for ever, so a stale view only keeps too much.
#[derive(Debug, Default)]
pub struct View {
    pub(super) horizon: Timestamp,
    /// The snapshots below the horizon, ascending.
    pub(super) snapshots: Vec<Timestamp>,
    /// Those of them whose transactions may yet commit.
    pub(super) writers: Vec<Timestamp>,
}

impl View {
    /// No new snapshot can be below this.
    #[inline]
    pub fn horizon(&self) -> Timestamp {
        self.horizon
    }

    /// No snapshot, open now or later, is below this.
    #[inline]
    pub fn oldest(&self) -> Timestamp {
        self.snapshots.first().copied().unwrap_or(self.horizon)
    }

    /// Whether anyone may have, or may yet take, a snapshot at `st`.
    pub fn may_read_at(&self, st: Timestamp) -> bool {
        st >= self.horizon || self.snapshots.binary_search(&st).is_ok()
    }

    /// Whether a transaction at `st` may yet commit.
    pub fn may_commit_from(&self, st: Timestamp) -> bool {
        st >= self.horizon || self.writers.binary_search(&st).is_ok()
    }

    /// The latest snapshot that may read a version committed at `ct` and replaced at `until`.
    #[inline]
    pub fn reader_between(&self, ct: Timestamp, until: Timestamp) -> Option<Timestamp> {
        self.latest(&self.snapshots, until).filter(|st| *st > ct)
    }

    /// The latest snapshot of a transaction that may still conflict with a commit at `ct`.
    pub fn writer_concurrent_with(&self, ct: Timestamp) -> Option<Timestamp> {
        self.latest(&self.writers, ct)
    }

    #[inline]
    fn latest(&self, listed: &[Timestamp], at_most: Timestamp) -> Option<Timestamp> {
        if at_most >= self.horizon {
            return Some(at_most);
        }
        listed[..listed.partition_point(|st| *st <= at_most)].last().copied()
    }
}
