//! What a replica asks of a log: one order of messages, and a place for snapshots.
//!
//! It may lose a request or its answer, repeat a message, or be trimmed at any time. A failure that may
//! pass is [`Error::Log`], and any other stops the replica.

use std::fmt;
use std::sync::mpsc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::clock::WallClock;
use crate::error::Divergence;
use crate::sync::Arc;
use crate::time::Time;
use crate::{Error, Result};

/// Where replicas order their commits: a [`MemoryLog`](super::MemoryLog), or `Nats`. It is sealed.
pub trait Log: Sealed {}

pub trait Sealed {
    fn connector(self) -> Connector;
}

/// It is given the replica's wall clock and timeout.
#[allow(missing_debug_implementations, reason = "nobody can name it")]
pub struct Connector(pub(super) Box<Connect>);

type Connect = dyn FnOnce(WallClock, Duration) -> Result<Arc<dyn Connection>> + Send;

/// A message's number. The first is 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Position(pub u64);

impl Position {
    pub const ZERO: Self = Self(0);

    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }

    pub fn diverged(self, cause: Divergence) -> Error {
        Error::Diverged { position: self.0, cause }
    }
}

/// Drawn at random by the replica that founds a cluster.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct ClusterId(pub u64);

#[derive(Clone)]
pub(super) struct Entry {
    pub position: Position,
    /// The server's, which may go back.
    pub time: Time,
    pub bytes: Arc<[u8]>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Extent {
    pub last: Position,
    pub messages: u64,
    pub bytes: u64,
}

/// The snapshot that follows the message at `position`. A seed's is 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct SnapshotName {
    pub position: Position,
    pub cluster: ClusterId,
}

impl fmt::Display for SnapshotName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:020}-{:016x}", self.position.0, self.cluster.0)
    }
}

/// It must be quick, and run no user code.
pub(super) type OnAnswer = Box<dyn FnOnce(Result<Position>) + Send>;

/// Every call ends in bounded time.
pub(super) trait Connection: Send + Sync {
    /// It does not wait.
    fn append(&self, message: Arc<[u8]>, on_answer: OnAnswer);

    /// How long an append may go unanswered before it is worth repeating.
    fn patience(&self) -> Duration;

    /// If `position` has been trimmed, it begins at the first message that has not.
    fn read_from(&self, position: Position) -> Result<Box<dyn Cursor>>;

    fn extent(&self) -> Result<Extent>;

    fn trim_below(&self, position: Position) -> Result<()>;

    fn put_snapshot(&self, name: SnapshotName, bytes: &Arc<Vec<u8>>) -> Result<()>;

    /// `None` if it is gone, or known to be damaged.
    fn get_snapshot(&self, name: SnapshotName) -> Result<Option<Vec<u8>>>;

    fn snapshots(&self) -> Result<Vec<SnapshotName>>;

    fn remove_snapshots(&self, names: &[SnapshotName]) -> Result<()>;

    fn close(&self) {}
}

pub(super) trait Cursor: Send {
    /// `None` if nothing came in `wait`. It skips only what the log no longer has.
    fn next(&mut self, wait: Duration) -> Result<Option<Entry>>;
}

/// Sends `message` once, and waits for the answer.
pub(super) fn append_and_wait(log: &dyn Connection, message: Arc<[u8]>) -> Result<Position> {
    let (answer, answered) = mpsc::sync_channel(1);
    log.append(message, Box::new(move |it| _ = answer.try_send(it)));
    answered.recv_timeout(2 * log.patience()).map_err(|_| Error::timed_out())?
}

pub(super) fn is_transient(error: &Error) -> bool {
    matches!(error, Error::Log { .. })
}
