//! Why a rule did not fire.

use std::fmt;

/// Why a commit was refused. When several reasons apply, the first in this order is given.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Refusal {
    /// `st <= ct` does not hold.
    BeforeSnapshot,
    /// A committed transaction has this `ct`.
    Duplicate,
    /// The commit would land inside a snapshot that someone has used, or reorder the writes to a
    /// key with deadlines.
    Inversion,
    /// The isolation level forbids a write that a concurrent transaction has committed, or an expiry.
    Conflict,
    /// A counter or a balance would be left outside `i64`.
    Overflow,
    /// A balance would be left below zero.
    Insufficient,
    /// A key would be raised to above a limit that the transaction gave for it.
    Exceeded,
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::BeforeSnapshot => "before-snapshot",
            Self::Duplicate => "duplicate",
            Self::Inversion => "inversion",
            Self::Conflict => "conflict",
            Self::Overflow => "overflow",
            Self::Insufficient => "insufficient",
            Self::Exceeded => "exceeded",
        })
    }
}

/// A premise that does not hold, or a value that cannot be returned.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Error {
    /// A running, committed or aborted transaction has this id.
    IdNotFresh,
    /// No running transaction has this id.
    NotRunning,
    /// The model was not given this key.
    UnknownKey,
    /// The key is already in the read set.
    AlreadyInitialised,
    /// The key is not in the read set: `init_key` comes first.
    NotInitialised,
    /// The key's type does not take this update.
    WrongType,
    /// The value is outside `i64`. The read still counts as one.
    Overflow,
    /// The commit is refused. The transaction is still running, until it is aborted.
    Refused(Refusal),
    /// The time is later than the present, or than a commit that the snapshot cannot see.
    TimeTooLate,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::IdNotFresh => "the transaction id is already in use",
            Self::NotRunning => "the transaction is not running",
            Self::UnknownKey => "the key is not declared",
            Self::AlreadyInitialised => "the key is already in the read set",
            Self::NotInitialised => "the key is not in the read set",
            Self::WrongType => "the key's type does not take this update",
            Self::Overflow => "the value does not fit in 64 bits",
            Self::TimeTooLate => "the time is too late for the snapshot",
            Self::Refused(why) => return write!(f, "the commit is refused: {why}"),
        })
    }
}

impl std::error::Error for Error {}
