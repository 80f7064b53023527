//! The invariants, and the other ways in which a run can fail.

use std::io;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;
use std::time::Duration;

pub type Result<T, E = Failure> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("violated: {invariant}: {evidence}")]
    Violation { invariant: Invariant, evidence: String },
    #[error("hang: no end within {0:?}")]
    Hang(Duration),
    #[error("a thread panicked")]
    Panic,
    #[error("the writer ended before it was killed ({0})")]
    WriterEnded(ExitStatus),
    #[error("{said}\n  the run ended with {status}")]
    Run { status: ExitStatus, said: String },
    #[error("unexpected error from the database: {0}")]
    Engine(#[from] anabranch::Error),
    #[error("the checker cannot read the history: {0}")]
    Checker(#[from] adya::Error),
    #[error(
        "nothing to run: `skew` and `phantoms` need the serializable level or `--weak`, \
         and `phantoms` needs ordered tables"
    )]
    NothingToRun,
    #[cfg(feature = "nats")]
    #[error(
        "cannot run {binary}: {cause}\n  put nats-server 2.10.26 or later on PATH, or name it in \
         NATS_SERVER; on Debian, stress/fetch-nats-server prints one's path"
    )]
    NoServer { binary: PathBuf, cause: io::Error },
    #[error("{path}: {cause}")]
    File { path: PathBuf, cause: io::Error },
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Json(#[from] serde_json::Error),
    #[error("{cause}\n  the database's files are kept in {directory}")]
    Kept { cause: Box<Failure>, directory: PathBuf },
    #[error("{cause}\n  seed: {seed}\n  repeat with: stress {arguments} --seed {seed}")]
    Seeded { cause: Box<Failure>, seed: u64, arguments: String },
}

impl Failure {
    /// For `map_err` on an operation on `path`.
    pub fn file(path: &Path) -> impl Fn(io::Error) -> Self {
        move |cause| Self::File { path: path.to_owned(), cause }
    }

    /// Adds the command line that makes the same random choices again.
    pub fn seeded(self, seed: u64, arguments: String) -> Self {
        Self::Seeded { cause: Box::new(self), seed, arguments }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Invariant {
    #[error("every snapshot holds the same money")]
    MoneyConserved,
    #[error("the data equals what was acknowledged")]
    MatchesAcknowledged,
    #[error("blind increments never conflict")]
    BlindIncrementsCommit,
    #[error("no balance is below zero")]
    NoOverdraft,
    #[error("no two commits share a timestamp")]
    UniqueTimestamps,
    #[error("a transaction sees every commit that has returned, and commits after them")]
    RealTimeOrder,
    #[error("a snapshot shows exactly the commits below its timestamp")]
    SnapshotIsPrefix,
    #[error("a chosen timestamp is granted as it is, or refused for being behind the clock")]
    ChosenTimestamp,
    #[error("each token is in exactly one set")]
    TokensConserved,
    #[error("each added element is collected exactly once")]
    CollectedOnce,
    #[error("a commit is seen whole or not at all")]
    Atomic,
    #[error("a snapshot never changes")]
    SnapshotStable,
    #[error("readers do not keep a writer from committing")]
    WritersProgress,
    #[error("an idle map store keeps one version of each key")]
    GarbageCollected,
    #[error("one of each pair is on duty")]
    NoWriteSkew,
    #[error("no range holds more keys than its limit")]
    NoPhantom,
    #[error("a feed gives each commit once, in order")]
    FeedInOrder,
    #[error("a feed's replica equals the snapshot")]
    ReplicaMatches,
    #[error("a lifetime counts from a time during its commit")]
    TimedByCommit,
    #[error("no window admits more than its limit")]
    WithinLimit,
    #[error("a call is refused only in a window that has admitted its limit")]
    RefusedWhenFull,
    #[error("only its one holder commits on a lease, and only before its deadline")]
    OneHolder,
    #[error("the outside checker accepts the history")]
    HistoryAccepted,
    #[error("recovery keeps every acknowledged commit")]
    Durable,
    #[error("recovery gives only commits that were made")]
    NothingInvented,
    #[error("recovery applies no increment twice")]
    AppliedOnce,
    #[error("recovery gives a prefix of the commit order")]
    RecoveredPrefix,
    #[cfg(feature = "nats")]
    #[error("all replicas end up identical")]
    ReplicasIdentical,
    #[cfg(feature = "nats")]
    #[error("the log is trimmed, and stays small")]
    LogBounded,
}

/// Returns a violation of the named [`Invariant`], with formatted evidence, unless it holds.
macro_rules! require {
    ($holds:expr, $invariant:ident, $($evidence:tt)+) => {{
        let holds: bool = $holds;
        if !holds {
            return Err($crate::failure::Failure::Violation {
                invariant: $crate::failure::Invariant::$invariant,
                evidence: format!($($evidence)+),
            });
        }
    }};
}
pub(crate) use require;

#[cfg(test)]
#[track_caller]
pub fn assert_violates<T>(outcome: Result<T>, expected: Invariant) {
    match outcome {
        Err(Failure::Violation { invariant, .. }) if invariant == expected => {}
        Err(other) => panic!("expected a violation of {expected:?}, got: {other}"),
        Ok(_) => panic!("expected a violation of {expected:?}, got none"),
    }
}
