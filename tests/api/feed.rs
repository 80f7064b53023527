//! The change feed.

use std::collections::BTreeMap;
use std::pin::pin;
use std::thread;
use std::time::Duration;

use anabranch::types::Counter;
use anabranch::{Builder, Commit, Database, Error, Feed, Isolation, Result, Transaction};

use crate::support::probe::{Call, Probe, Stalled, Sum, calls_in, sums};
use crate::support::*;

type Receive = fn(&mut Feed<u64, Counter>) -> Result<Commit<u64, i64>>;

/// The ways to wait for a commit, which must behave alike.
const RECEIVES: [Receive; 3] = [
    Feed::recv,
    |feed| pollster::block_on(feed.recv_async()),
    |feed| feed.recv_timeout(PATIENCE).map(Option::unwrap),
];

fn feed_of(db: &Database, table: &Counters) -> Feed<u64, Counter> {
    db.watch(table).unwrap().1
}

#[test]
fn a_feed_gives_whole_commits_with_merged_values_and_nothing_else() {
    on_every_store(|db, _| {
        let (table, other) = (counters(db), texts(db));
        commit(db, |tx| tx.put(&table, &0, 10).and(tx.put(&table, &1, 1)));
        let concurrent = pending(db, |tx| tx.incr(&table, &0, 100));
        let mut feed = feed_of(db, &table);

        let first = commit(db, |tx| {
            tx.incr(&table, &0, 1).and(tx.incr(&table, &0, 1))?;
            tx.delete(&table, &1).and(tx.put(&other, &0, "a".into()))
        });
        commit(db, |tx| tx.delete(&other, &0));
        let only_reads = |tx: &mut Transaction| tx.get(&table, &0).and(tx.delete(&other, &0));
        prepare(db, Isolation::Serializable, only_reads).commit().unwrap();
        pending(db, |tx| tx.incr(&table, &2, 1)).abort();
        let refused = pending(db, |tx| tx.incr(&table, &3, 1).and(tx.incr(&table, &0, i64::MAX)));
        assert_fails!(refused.commit(), Error::Overflow { .. });
        let second = concurrent.commit().unwrap();

        let mut next = || {
            let Commit { timestamp, mut changes, .. } = feed.try_recv().unwrap()?;
            changes.sort_unstable();
            Some((timestamp, changes))
        };
        assert_eq!(next(), Some((first, vec![(0, Some(12)), (1, None)])));
        assert_eq!(next(), Some((second, vec![(0, Some(112))])));
        assert_eq!(next(), None);
    });
}

/// Follows the table from a snapshot until its counts add up to `total`. Each commit adds two, so a
/// gap, a duplicate or a torn commit shows at once.
fn follow(db: &Database, table: &Counters, receive: Receive, total: i64) -> Vec<(u64, i64)> {
    let (snapshot, mut feed) = db.watch(table).unwrap();
    let mut replica = BTreeMap::from_iter(entries(snapshot.iter(table)));
    let mut next = snapshot.timestamp().get();
    drop(snapshot);
    while replica.values().sum::<i64>() < total {
        let commit = receive(&mut feed).unwrap();
        assert_eq!((commit.timestamp.get(), commit.changes.len()), (next, 2));
        for (key, count) in commit.changes {
            assert_eq!(Some(replica.insert(key, count.unwrap()).unwrap_or(0) + 1), count);
        }
        next += 1;
    }
    assert!(feed.try_recv().unwrap().is_none());
    replica.into_iter().collect()
}

#[test]
fn watchers_that_join_under_load_see_no_gap_and_no_duplicate() {
    const WRITERS: u64 = 4;
    on(Store::LOCAL, |db, fixture| {
        let table = &counters(db);
        let each = if Store::SYNCED.contains(&fixture.store) { 150 } else { 3000 };
        let total = (2 * WRITERS * each).cast_signed();
        let replicas = thread::scope(|scope| {
            let write = |writer| {
                let mut watchers = Vec::new();
                for step in 0..each {
                    if step % (each / 3) == 0 {
                        let receive = RECEIVES[watchers.len()];
                        watchers.push(scope.spawn(move || follow(db, table, receive, total)));
                    }
                    commit(db, |tx| {
                        tx.incr(table, &writer, 1).and(tx.incr(table, &(10 + step % 16), 1))
                    });
                }
                watchers
            };
            let watchers = in_parallel(WRITERS, write).into_iter().flatten();
            watchers.map(|watcher| watcher.join().unwrap()).collect::<Vec<_>>()
        });
        assert_eq!(replicas, vec![contents(db, table); 12]);
    });
}

#[test]
fn a_commit_that_overtakes_a_stalled_one_is_delivered_after_it() {
    on(Store::UNSYNCED, |db, _| {
        let sums = sums(db);
        let (_, mut feed) = db.watch(&sums).unwrap();
        let incr = |key| pending(db, |tx| tx.incr(&sums, &Probe(key), 1));
        thread::scope(|scope| {
            let stalled = Stalled::at(Call::Apply, 0, incr(0)).unwrap();
            let overtaker = scope.spawn(|| incr(1).commit().unwrap());
            let watcher = scope.spawn(|| [(); 2].map(|()| feed.recv().unwrap().timestamp));
            thread::sleep(CHANCE);
            let in_order = [stalled.resume().unwrap(), overtaker.join().unwrap()];
            assert_eq!(watcher.join().unwrap(), in_order);
        });
    });
}

#[test]
fn under_sync_a_commit_is_delivered_only_once_it_is_durable() {
    on(Store::SYNCED, |db, _| {
        let table = counters(db);
        let mut feed = feed_of(db, &table);
        let stalled = Stalled::after_stamp(db);
        assert!(
            poll_once(pin!(pending(db, |tx| tx.incr(&table, &0, 1)).commit_async())).is_pending()
        );
        assert!(feed.recv_timeout(CHANCE).unwrap().is_none());
        stalled.resume().unwrap();
        assert_eq!(feed.recv().unwrap().changes, [(0, Some(1))]);
    });
}

#[test]
fn giving_up_on_a_wait_loses_no_commit() {
    on_every_store(|db, _| {
        let table = counters(db);
        let mut feed = feed_of(db, &table);
        assert!(poll_once(pin!(feed.recv_async())).is_pending());
        assert!(feed.recv_timeout(Duration::from_millis(1)).unwrap().is_none());
        let ct = bump(db, &table, 0);
        assert_eq!(feed.recv_timeout(Duration::MAX).unwrap().unwrap().timestamp, ct);
    });
}

#[test]
fn a_watcher_that_never_reads_is_told_that_it_lagged_and_delays_nobody() {
    on_with(
        Store::ALL,
        |builder: Builder| builder.feed_capacity(10),
        |db, _| {
            let table = counters(db);
            let [mut idle, mut at_capacity, mut keen] = [(); 3].map(|()| feed_of(db, &table));
            for count in 1..=30 {
                bump(db, &table, 0);
                assert_eq!(keen.recv().unwrap().changes, [(0, Some(count))]);
                if count % 10 == 0 {
                    assert_eq!(entries(Ok(at_capacity.by_ref().take(10))).len(), 10);
                }
            }
            for receive in RECEIVES {
                assert_fails!(receive(&mut idle), Error::Lagged { table, .. } if table == "counters");
            }
            assert!(matches!([idle.next(), idle.next()], [Some(Err(Error::Lagged { .. })), None]));

            let (snapshot, mut again) = db.watch(&table).unwrap();
            commit(db, |tx| (0..50).try_for_each(|key| tx.incr(&table, &key, 1)));
            bump(db, &table, 0);
            assert_eq!(snapshot.get(&table, &0).unwrap(), Some(30));
            assert_eq!(again.recv().unwrap().changes.len(), 50);
            assert_eq!(again.recv().unwrap().changes, [(0, Some(32))]);
        },
    );
}

#[test]
fn a_feed_lags_by_bytes_too_and_one_larger_commit_may_wait() {
    for kind in Kind::BOTH {
        on_with(
            Store::ALL,
            |builder: Builder| builder.feed_bytes(10_000),
            |db, _| {
                let table: Texts = kind.open(db, "texts");
                let put = |bytes| commit(db, |tx| tx.put(&table, &0, "x".repeat(bytes)));
                let [mut idle, mut keen] = [(); 2].map(|()| db.watch(&table).unwrap().1);
                for sizes in [[3000; 3], [3000, 50_000, 3000]] {
                    for timestamp in sizes.map(put) {
                        assert_eq!(keen.recv().unwrap().timestamp, timestamp);
                    }
                }
                assert_fails!(idle.recv(), Error::Lagged { .. });
                _ = [50_000; 2].map(put);
                assert_fails!(keen.recv(), Error::Lagged { .. });
            },
        );
    }
}

#[test]
fn a_hundred_unread_feeds_cost_a_commit_no_more_calls_than_one() {
    on_both_kinds(Store::UNSYNCED, |db, kind| {
        let sums = kind.open::<Probe, Sum>(db, "sums");
        let increment = |_| _ = commit(db, |tx| tx.incr(&sums, &Probe(0), 1));
        increment(0);
        let [one, hundred] = [1, 100].map(|count| {
            let _feeds: Vec<_> = (0..count).map(|_| db.watch(&sums).unwrap().1).collect();
            calls_in(|| (0..100).for_each(increment))
        });
        // The codec checks an encoding again now and then, which is far less than a call a commit.
        assert!(hundred < one + 100, "{one} calls became {hundred}");
    });
}

#[test]
fn closing_delivers_what_was_committed_and_then_ends_every_waiting_watcher() {
    on_every_store(|db, _| {
        let table = counters(db);
        let unread = feed_of(db, &table);
        thread::scope(|scope| {
            for receive in RECEIVES {
                let mut feed = feed_of(db, &table);
                scope.spawn(move || {
                    assert_eq!(receive(&mut feed).unwrap().changes, [(0, Some(1))]);
                    assert_fails!(receive(&mut feed), Error::Closed);
                });
            }
            bump(db, &table, 0);
            thread::sleep(CHANCE);
            db.close().unwrap();
        });
        assert_eq!(entries(Ok(unread)).len(), 1);
    });
}

#[test]
fn a_feed_that_is_closed_under_load_has_every_commit_that_succeeded() {
    on_every_store(|db, _| {
        let table = counters(db);
        let feed = feed_of(db, &table);
        let write = |key| {
            let attempt = || pending(db, |tx| tx.incr(&table, &key, 1)).commit().ok();
            std::iter::from_fn(attempt).take(10_000).collect::<Vec<_>>()
        };
        thread::scope(|scope| {
            let watcher = scope.spawn(|| entries(Ok(feed)));
            scope.spawn(|| {
                eventually("there is load", || db.stats().commits > 100);
                db.close().unwrap();
            });
            let mut succeeded = in_parallel(4, write).concat();
            succeeded.sort_unstable();
            assert!(watcher.join().unwrap().iter().map(|commit| commit.timestamp).eq(succeeded));
        });
    });
}

#[test]
fn an_unread_feed_keeps_no_versions_alive() {
    on(Store::MAPS, |db, _| {
        let table = counters(db);
        let feed = feed_of(db, &table);
        (0..50).for_each(|_| _ = bump(db, &table, 0));
        collect_down_to(db, 1);
        assert!(feed.take(50).map(|commit| commit.unwrap().changes[0].1.unwrap()).eq(1..=50));
    });
}
