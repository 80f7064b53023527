//! Positions in the commit order.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A position in a database's commit order.
///
/// Every commit has its own. A snapshot at `t` shows exactly the commits whose timestamp is below
/// `t`. Timestamps only grow within a run, and may skip values. That of a durable commit is never
/// issued again, but that of one which a crash lost, as it may under
/// [`Periodic`](crate::Durability::Periodic), can be.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(transparent)]
pub struct Timestamp(u64);

impl Timestamp {
    /// Where a new database's clock starts.
    pub const ZERO: Self = Self(0);

    /// The furthest that a caller may move the clock: 2^62, which leaves the database more
    /// timestamps than it can ever issue.
    pub const MAX_CHOSEN: Self = Self(1 << 62);

    /// The timestamp with this number.
    pub const fn new(value: u64) -> Self {
        Self(value)
    }

    /// This timestamp's number.
    pub const fn get(self) -> u64 {
        self.0
    }

    pub(crate) const fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }

    pub(crate) const fn back(self, steps: u64) -> Self {
        Self(self.0.saturating_sub(steps))
    }
}

impl From<u64> for Timestamp {
    fn from(value: u64) -> Self {
        Self(value)
    }
}

impl From<Timestamp> for u64 {
    fn from(timestamp: Timestamp) -> Self {
        timestamp.0
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// One move of the clock, from `start` to `end`. The moves tile the timeline with no gap.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Span {
    /// The clock before the move.
    pub start: Timestamp,
    /// The clock after the move.
    pub end: Timestamp,
}

/// A committing transaction's ordered timestamp pair: `st <= ct`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stamps {
    pub st: Timestamp,
    pub ct: Timestamp,
}
