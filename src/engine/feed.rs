//! The change feed.
//!
//! Commits put their changes in the table's log before they release their latches. To deliver in
//! order, a feed reads the clock and waits at the latches as any reader would. It then knows that the
//! log holds all the commits below that reading. So ordering costs the committers nothing.

use std::fmt;
use std::iter::FusedIterator;
use std::time::{Duration, Instant};

use super::change_log::{Batch, ChangeLog, FeedCursor, FeedLimits, Lagged};
use super::gate::Gate;
use super::session::Session;
use super::shared::Core;
use super::snapshot::Snapshot;
use super::table::{Table, TableState};
use crate::clock::Role;
use crate::format::TableInfo;
use crate::store::{Changes, Latches, Patience};
use crate::sync::{Arc, block_on, block_until};
use crate::types::DataType;
use crate::{Error, Key, Result, Timestamp};

/// What one transaction did to a watched table.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Commit<K, V> {
    /// The transaction's commit timestamp.
    pub timestamp: Timestamp,
    /// Each key that it wrote, once, with the merged value that it left; `None` if absent.
    pub changes: Vec<(K, Option<V>)>,
}

/// A table's commits, whole and in commit order, from [`Database::watch`](crate::Database::watch).
///
/// A commit is delivered once snapshots show it: under `Sync` when it is on disk, and otherwise as
/// soon as it has happened. A feed never holds up a commit. If it falls further behind than
/// [`Builder::feed_capacity`](crate::Builder::feed_capacity) or
/// [`Builder::feed_bytes`](crate::Builder::feed_bytes) it ends with [`Error::Lagged`]. After
/// the last commit of a closed database it ends with [`Error::Closed`], and after that of a table that
/// has been dropped, renamed or migrated, with [`Error::StaleTable`].
///
/// A commit is delivered only once the table's earlier ones have been installed. The blocking calls wait
/// for that whatever their timeout, which takes about a microsecond for each key of those commits.
///
/// As an [`Iterator`] it blocks for each commit, stops when the database closes, and gives any other
/// error once, as its last item.
#[must_use = "a feed delivers nothing unless it is read"]
pub struct Feed<K, D: DataType> {
    table: Table<K, D>,
    cursor: FeedCursor,
    ready: Batch,
    /// Kept, because a commit that was admitted before a failure can still arrive after it.
    end: Option<Error>,
    has_iterated_to_end: bool,
}

impl<K: Key, D: DataType> Feed<K, D> {
    pub(crate) async fn open(
        core: &Arc<Core>,
        table: &Table<K, D>,
        limits: FeedLimits,
    ) -> Result<(Snapshot, Self)> {
        core.check_open()?;
        let state = table.state_in(core, core.sequencer.now())?;
        let mut feed = Self {
            table: table.clone(),
            cursor: state.log.open(core.sequencer.now(), limits),
            ready: Batch::new(),
            end: None,
            has_iterated_to_end: false,
        };
        // A commit that missed the new cursor is below this reading, and so in the snapshot.
        core.reach(core.sequencer.publish_and_read()).await?;
        let snapshot = Snapshot(Session::begin(core, Role::Reader));
        // If it has lagged already, its first read says so.
        let _ = state.log.advance(&mut feed.cursor, snapshot.timestamp());
        Ok((snapshot, feed))
    }

    /// Blocks until the next commit.
    ///
    /// # Errors
    ///
    /// [`Error::Lagged`], [`Error::StaleTable`], [`Error::Closed`], or [`Error::Halted`] if the journal has failed.
    /// On a replica, also [`Error::Decode`] at a value that it cannot read. Each is final.
    pub fn recv(&mut self) -> Result<Commit<K, D::Value>> {
        self.pop().unwrap_or_else(|| block_on(self.receive(Patience::Thread)))
    }

    /// As [`recv`](Self::recv), but gives `None` if no commit can be delivered within `timeout`.
    pub fn recv_timeout(&mut self, timeout: Duration) -> Result<Option<Commit<K, D::Value>>> {
        block_until(self.receive(Patience::Thread), Instant::now().checked_add(timeout)).transpose()
    }

    /// As [`recv`](Self::recv), but gives `None` if no commit can be delivered now.
    pub fn try_recv(&mut self) -> Result<Option<Commit<K, D::Value>>> {
        self.recv_timeout(Duration::ZERO)
    }

    /// As [`recv`](Self::recv), without blocking the thread. Dropping the future loses no commit.
    pub async fn recv_async(&mut self) -> Result<Commit<K, D::Value>> {
        self.receive(Patience::Task).await
    }

    async fn receive(&mut self, patience: Patience) -> Result<Commit<K, D::Value>> {
        loop {
            if let Some(commit) = self.pop() {
                return commit;
            }
            self.end.clone().map_or(Ok(()), Err)?;
            let TableState { core, info, latches, gate, log, .. } = &**self.table.state();
            let fetched =
                Source { core, info, latches, gate, log }.fetch(&mut self.cursor, patience).await;
            self.ready = fetched.inspect_err(|error| self.end = Some(error.clone()))?;
        }
    }

    fn pop(&mut self) -> Option<Result<Commit<K, D::Value>>> {
        let (timestamp, commit) = self.ready.pop_front()?;
        let changes: &Changes<K, D> =
            commit.changes.downcast_ref().expect("a table publishes its own types");
        if let Some(failure) = changes.failure.as_deref().cloned() {
            self.ready.clear();
            return Some(Err(self.end.insert(failure).clone()));
        }
        let changes =
            changes.list.iter().map(|(key, state)| (key.clone(), state.as_ref().map(D::value)));
        Some(Ok(Commit { timestamp, changes: changes.collect() }))
    }
}

/// What a feed reads from, without its table's types.
struct Source<'a> {
    core: &'a Core,
    info: &'a TableInfo,
    latches: &'a Latches,
    gate: &'a Gate,
    log: &'a ChangeLog,
}

impl Source<'_> {
    async fn fetch(self, cursor: &mut FeedCursor, patience: Patience) -> Result<Batch> {
        let first = self.first(*cursor, patience).await?;
        self.core.reach(first.next()).await?;
        // What is ready need not wait for a later commit.
        let now = self.core.now();
        let end = self.latches.first_in_flight().map_or(now, |ct| ct.min(now).max(first.next()));
        self.latches.all_ended(end, patience).await;
        self.log.take(cursor, end).map_err(|Lagged| self.lagged())
    }

    /// Waits until the log has a commit for the cursor, or never will.
    async fn first(&self, cursor: FeedCursor, patience: Patience) -> Result<Timestamp> {
        let first = || self.log.first(cursor).map_err(|Lagged| self.lagged()).transpose();
        let ending = || {
            self.core
                .check_health()
                .and_then(|()| self.core.check_open())
                .and_then(|()| self.gate.check(self.info))
                .err()
        };
        match self.log.waiters.until(0, || first().map(Ok).or_else(|| ending().map(Err))).await {
            Ok(first) => first,
            Err(ending) => {
                // A commit that got in before that may still be publishing.
                self.latches.all_ended(self.core.sequencer.publish_and_read(), patience).await;
                first().unwrap_or(Err(ending))
            }
        }
    }

    fn lagged(&self) -> Error {
        Error::Lagged { table: self.info.name.clone() }
    }
}

impl<K: Key, D: DataType> Iterator for Feed<K, D> {
    type Item = Result<Commit<K, D::Value>>;

    fn next(&mut self) -> Option<Self::Item> {
        let received = (!self.has_iterated_to_end).then(|| self.recv())?;
        self.has_iterated_to_end = received.is_err();
        Some(received).filter(|received| !matches!(received, Err(Error::Closed)))
    }
}

impl<K: Key, D: DataType> FusedIterator for Feed<K, D> {}

impl<K, D: DataType> Drop for Feed<K, D> {
    fn drop(&mut self) {
        self.table.state().log.close(self.cursor);
    }
}

impl<K, D: DataType> fmt::Debug for Feed<K, D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Feed").field("table", &self.table.name()).finish_non_exhaustive()
    }
}
