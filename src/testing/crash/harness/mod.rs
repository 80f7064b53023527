//! Runs a script until a fault strikes, recovers, and judges what is left.
//!
//! A [`Trial`] plays the script and writes all that the database tells it in a ledger. The ledger
//! requires of every recovery a prefix of the commit order that holds each acknowledged commit and
//! all that a snapshot showed under `Sync`. A [`Sweep`] runs one trial for each operation.

mod job;
mod ledger;
mod prefixes;
mod script;
mod sweep;
mod trial;

use std::fmt;

pub use prefixes::{Prefixes, Step};
pub use script::{CROWD, SOLO, Script, Settings};
pub use sweep::{Ending, Sweep};
use trial::Trial;

use crate::{Error, Timestamp};

/// A broken promise.
#[derive(thiserror::Error)]
pub enum Violation {
    #[error("recovered the commits below {clock}, but those below {safe} were promised")]
    Lost { clock: Timestamp, safe: Timestamp },
    #[error("a snapshot at {at} misses a commit below {returned}, which had returned")]
    Stale { at: Timestamp, returned: Timestamp },
    #[error("the snapshot at {at} is no prefix:\n   found {found:?}\nexpected {expected:?}")]
    NotAPrefix { at: Timestamp, found: Box<job::Contents>, expected: Box<job::Contents> },
    #[error("timestamp {0} was given to two commits")]
    ReusedTimestamp(Timestamp),
    #[error("table `{0}` was created and is gone")]
    LostTable(&'static str),
    #[error("a commit that overflows was accepted")]
    AcceptedOverflow,
    #[error("no fault explains this error: {0}")]
    Unexplained(#[from] Error),
    #[error("{point}: {violation}")]
    At { point: String, violation: Box<Self> },
}

impl fmt::Debug for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

pub type Verdict<T = ()> = Result<T, Violation>;
