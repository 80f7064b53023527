//! The log that a table's feeds share: cursors that come, go and fall behind, against commits.

use std::sync::Arc;

use anabranch_loom::types::Balance;
use anabranch_loom::{Database, Error, Feed, Isolation, Table};

use crate::harness::disk::MemoryDisk;
use crate::harness::explore::{Preemptions, explore, race};

const BOUND: Preemptions = Preemptions::AtMost(3);

/// A table whose log has room for one change.
struct Watched {
    db: Database,
    table: Table<u8, Balance>,
}

impl Watched {
    fn new() -> Arc<Self> {
        let builder = Database::builder().simulated(Arc::new(MemoryDisk::default()));
        let db = builder.feed_capacity(1).in_memory();
        Arc::new(Self { table: db.table("watched").unwrap(), db })
    }

    fn feed(&self) -> Feed<u8, Balance> {
        self.db.watch(&self.table).unwrap().1
    }

    fn commit(&self) {
        self.db.transact(Isolation::Causal, |tx| tx.incr(&self.table, &0, 1)).unwrap();
    }
}

/// The next commit's timestamp, or `None` if the feed has lagged.
fn next(feed: &mut Feed<u8, Balance>) -> Option<u64> {
    match feed.recv() {
        Err(Error::Lagged { .. }) => None,
        commit => Some(commit.unwrap().timestamp.get()),
    }
}

#[test]
fn a_feed_that_opens_as_the_last_one_closes_gets_later_commits() {
    let seen = explore(BOUND, || {
        let watched = Watched::new();
        let old = watched.feed();
        let ((), mut new) = race(&watched, |_| drop(old), Watched::feed);
        watched.commit();
        next(&mut new)
    });
    assert_eq!(seen, [Some(0)].into());
}

#[test]
fn closing_one_feed_takes_no_commit_from_another() {
    let seen = explore(BOUND, || {
        let watched = Watched::new();
        let (closed, mut kept) = (watched.feed(), watched.feed());
        race(&watched, Watched::commit, |_| drop(closed));
        next(&mut kept)
    });
    assert_eq!(seen, [Some(0)].into());
}

/// The second commit overfills the log, unless the feed has taken the first by then.
#[test]
fn a_feed_lags_or_misses_nothing() {
    let seen = explore(BOUND, || {
        let watched = Watched::new();
        let mut feed = watched.feed();
        watched.commit();
        race(&watched, Watched::commit, move |_| [next(&mut feed), next(&mut feed)]).1
    });
    assert_eq!(seen, [[Some(0), Some(1)], [None, None]].into());
}

#[test]
fn a_feed_that_lags_takes_no_commit_from_one_that_keeps_up() {
    let seen = explore(BOUND, || {
        let watched = Watched::new();
        let (mut idle, mut prompt) = (watched.feed(), watched.feed());
        watched.commit();
        assert_eq!(next(&mut prompt), Some(0));
        let ((), second) = race(&watched, Watched::commit, move |_| next(&mut prompt));
        (next(&mut idle), second)
    });
    assert_eq!(seen, [(None, Some(1))].into());
}
