//! What the random histories must reach, or agreeing with the model would say little.

use std::collections::BTreeMap;

use anabranch::model::Refusal;

/// How often each case was met.
pub type Counts = BTreeMap<Case, usize>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Case {
    Refused(Refusal),
    /// A snapshot hid a key that no commit had removed.
    OverdueHidden,
    /// A snapshot of the past showed a key that is overdue now.
    OverdueShownInThePast,
    /// The same, in one that has no time.
    OverdueShownWithoutTime,
    EffectOnOverdue,
    RenewalTooLate,
    Renewal,
    /// A deadline was committed that had passed already.
    ExpiredByCommit,
    /// A conflict, though nothing was committed since the snapshot.
    ConflictByExpiry,
    Swept,
    ReopenedWithDeadline,
    ReopenedOverdue,
    WallClockWentBack,
    Inserted,
    Exists,
    ModifiedWithDeadline,
    Popped,
    RangeDeleted,
    Cleared,
    /// The journal store wrote a checkpoint while a transaction was running.
    MovedUnderTransaction,
    Increment,
    ReopenedWithIncrement,
}

/// Those of any plan with deadlines.
pub const TIMED: [Case; 19] = [
    Case::Refused(Refusal::Conflict),
    Case::Refused(Refusal::Overflow),
    Case::Refused(Refusal::Insufficient),
    Case::Refused(Refusal::Exceeded),
    Case::OverdueHidden,
    Case::OverdueShownInThePast,
    Case::EffectOnOverdue,
    Case::RenewalTooLate,
    Case::Renewal,
    Case::ExpiredByCommit,
    Case::ConflictByExpiry,
    Case::Swept,
    Case::WallClockWentBack,
    Case::Inserted,
    Case::Exists,
    Case::ModifiedWithDeadline,
    Case::Popped,
    Case::RangeDeleted,
    Case::Cleared,
];

pub fn add(counts: &mut Counts, more: Counts) {
    for (case, count) in more {
        *counts.entry(case).or_default() += count;
    }
}

#[track_caller]
pub fn assert_reached(counts: &Counts, cases: &[Case]) {
    for case in cases {
        assert!(counts.contains_key(case), "no history reached {case:?}, only {counts:?}");
    }
}
