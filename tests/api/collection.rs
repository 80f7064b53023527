//! Old versions go when nothing can read them, and not before. The `memory` tests weigh this in bytes.

use anabranch::{Isolation, Snapshot};

use crate::support::*;

#[test]
fn writes_with_no_reader_and_then_idleness_leave_one_version_per_key() {
    on(Store::COLLECTING, |db, _| {
        let table = counters(db);
        in_parallel(4, |_| {
            for round in 0..50 {
                commit(db, |tx| (round..100).try_for_each(|key| tx.incr(&table, &key, 1)));
            }
        });
        commit(db, |tx| (0..10).try_for_each(|key| tx.delete(&table, &key)));
        eventually("the idle database has tidied itself", || db.stats().versions == 90);
        assert_eq!(db.stats().keys, 90);
    });
}

#[test]
fn each_snapshot_keeps_only_the_version_that_it_reads() {
    on(Store::COLLECTING, |db, _| {
        let table = counters(db);
        let hold_after_30 = |round: i64| {
            (0..30).for_each(|_| _ = bump(db, &table, 0));
            (db.snapshot(), 30 * round)
        };
        let mut held: Vec<(Snapshot, i64)> = (1..=8).map(hold_after_30).collect();
        bump(db, &table, 0);
        let mut random = fastrand::Rng::with_seed(1);
        while !held.is_empty() {
            collect_down_to(db, 1 + held.len() as u64);
            for (snapshot, count) in &held {
                assert_eq!(snapshot.get(&table, &0).unwrap(), Some(*count));
            }
            held.swap_remove(random.usize(..held.len()));
        }
        collect_down_to(db, 1);
    });
}

#[test]
fn ten_thousand_snapshots_can_be_open_at_once() {
    on(Store::UNSYNCED, |db, _| {
        let table = counters(db);
        let held: Vec<_> = (0..10_000).map(|_| (bump(db, &table, 0), db.snapshot()).1).collect();
        db.collect_garbage();
        assert!(held.iter().map(|at| at.get(&table, &0).unwrap().unwrap()).eq(1..=10_000));
    });
}

#[test]
fn a_snapshot_that_races_with_collection_keeps_its_versions() {
    on(Store::COLLECTING, |db, fixture| {
        let table = counters(db);
        let commits = if fixture.store == Store::MapSync { 500 } else { 50_000 };
        // Every commit is an increment, so each snapshot must read its own timestamp.
        let check = || {
            let snapshot = db.snapshot();
            let count = snapshot.get(&table, &0).unwrap().unwrap_or(0);
            assert_eq!(count.cast_unsigned(), snapshot.timestamp().get());
        };
        let write = |_| (0..commits).for_each(|_| (bump(db, &table, 0), check()).1);
        while_repeating(check, || {
            while_repeating(|| db.collect_garbage(), || in_parallel(2, write))
        });
    });
}

#[test]
fn a_key_that_came_and_went_still_conflicts_with_an_older_transaction() {
    on(Store::COLLECTING, |db, _| {
        let table = texts(db);
        let older = pending(db, |tx| tx.put(&table, &0, "older".into()));
        commit(db, |tx| tx.put(&table, &0, "brief".into()));
        commit(db, |tx| tx.delete(&table, &0));
        collect_down_to(db, 1);
        assert!(is_refused(older));
        collect_down_to(db, 0);
    });
}

#[test]
fn an_increment_after_a_collected_deletion_starts_from_zero_live_and_after_replay() {
    on(Store::COLLECTING, |db, fixture| {
        let table = counters(db);
        commit(db, |tx| tx.incr(&table, &0, 100));
        commit(db, |tx| tx.delete(&table, &0));
        collect_down_to(db, 0);
        bump(db, &table, 0);
        let reset = pending(db, |tx| tx.put(&table, &0, 10));
        bump(db, &table, 0);
        reset.commit().unwrap();
        assert_eq!(read(db, &table, &0), Some(11));
        let db = fixture.reopen();
        assert_eq!(read(&db, &counters(&db), &0), Some(11));
    });
}

#[test]
fn when_deletion_collection_and_an_increment_race_the_old_value_stays_gone_and_the_increment_counts()
 {
    const KEYS: u64 = 500;
    on_every_store(|db, fixture| {
        let table = ordered_counters(db);
        commit(db, |tx| (0..KEYS).try_for_each(|key| tx.put(&table, &key, 1000)));
        let (begun, to_increment) = std::sync::mpsc::sync_channel(0);
        let race = || {
            std::thread::scope(|scope| {
                scope.spawn(|| to_increment.into_iter().for_each(|key| _ = bump(db, &table, key)));
                for key in 0..KEYS {
                    // The deletion's snapshot comes first, so it never sees the increment.
                    let deletion = prepare(db, Isolation::Causal, |tx| tx.delete(&table, &key));
                    begun.send(key).unwrap();
                    deletion.commit().unwrap();
                }
                drop(begun);
            });
        };
        while_repeating(|| db.collect_garbage(), race);
        let expected: Vec<_> = (0..KEYS).map(|key| (key, 1)).collect();
        assert_eq!(entries(db.snapshot().range(&table, ..)), expected);
        let db = fixture.reopen();
        assert_eq!(contents(&db, &counters(&db)), expected);
    });
}
