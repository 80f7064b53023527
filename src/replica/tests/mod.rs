//! Replicas on a log in memory that misbehaves.

mod deploys;
mod directories;
mod disagreement;
mod history;
mod members;
mod network;
mod oracle;
mod seeded;
mod stored;
mod time;

use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::thread;
use std::time::{Duration, Instant};

use super::{Builder, Divergence};
use crate::types::{Counter, DataType};
use crate::{Database, Error, Key, Result, Table, Timestamp};
use network::{Line, Network};

/// How long to wait for what must happen. Only a failing test waits it out.
const PATIENCE: Duration = Duration::from_secs(60);

type Counters = Table<u64, Counter>;

/// A replica with one table of counters.
struct Member {
    db: Database,
    counters: Counters,
    line: Line,
}

impl Member {
    fn join(network: &Network) -> Self {
        Self::join_with(network, |builder| builder)
    }

    fn join_with(network: &Network, settings: impl FnOnce(Builder) -> Builder) -> Self {
        Self::try_join(network, settings).unwrap()
    }

    fn try_join(network: &Network, settings: impl FnOnce(Builder) -> Builder) -> Result<Self> {
        let (builder, line) = network.builder();
        let db = settings(builder.table::<u64, Counter>("counters")).join()?;
        Ok(Self { counters: db.table("counters")?, db, line })
    }

    fn bump(&self, key: u64) -> Result<Timestamp> {
        let mut tx = self.db.begin();
        tx.incr(&self.counters, &key, 1)?;
        tx.commit()
    }

    /// After catching up.
    fn count(&self, key: u64) -> Option<i64> {
        latest(&self.db, &self.counters, &key)
    }

    /// Publishes two snapshots, so that all the log so far is trimmed.
    fn trim(&self) {
        (0..2).for_each(|_| self.db.checkpoint().unwrap());
    }

    /// The cause, once it has halted.
    fn await_halt(&self) -> Error {
        eventually("it halts", || self.db.stats().replica.unwrap().is_halted);
        match self.bump(0) {
            Err(Error::Halted { cause }) => *cause,
            other => panic!("it has halted, and a commit gave {other:?}"),
        }
    }
}

#[track_caller]
fn latest<K: Key, D: DataType>(db: &Database, table: &Table<K, D>, key: &K) -> Option<D::Value> {
    db.catch_up().unwrap();
    db.snapshot().get(table, key).unwrap()
}

#[track_caller]
fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(1));
    }
}

fn poll_once<F: Future + ?Sized>(future: Pin<&mut F>) -> Poll<F::Output> {
    future.poll(&mut Context::from_waker(Waker::noop()))
}

#[track_caller]
fn divergence(error: Error) -> Divergence {
    match error {
        Error::Diverged { cause, .. } => cause,
        other => panic!("expected a divergence, got {other:?}"),
    }
}

macro_rules! assert_fails {
    ($result:expr, $error:pat $(if $guard:expr)?) => {
        match $result.map(drop) {
            Err($error) $(if $guard)? => {}
            other => panic!("expected {}, got {other:?}", stringify!($error $(if $guard)?)),
        }
    };
}
use assert_fails;
