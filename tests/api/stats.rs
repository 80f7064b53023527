//! The figures that `stats()` gives.

use std::time::{Duration, Instant};

use anabranch::types::Balance;
use anabranch::{Error, Stats};

use crate::support::probe::{Action, Call, Probe, sums, with_trap};
use crate::support::*;

#[test]
fn commits_and_keys_are_counted_exactly_across_threads() {
    on(Store::LOCAL, |db, fixture| {
        assert_eq!(db.stats(), Stats::default());
        let table = counters(db);
        in_parallel(4, |thread| (0..50).for_each(|key| _ = bump(db, &table, thread * 25 + key)));
        commit(db, |tx| (100..200).try_for_each(|key| tx.delete(&table, &key)));
        commit(db, |_| Ok(()));
        pending(db, |tx| tx.incr(&table, &999, 1)).abort();
        assert_eq!((db.stats().commits, db.stats().keys), (201, 100));

        let db = fixture.reopen();
        counters(&db);
        assert_eq!(db.stats().keys, 100);
        collect_down_to(&db, if Store::COLLECTING.contains(&fixture.store) { 100 } else { 300 });
    });
}

#[test]
fn refusals_are_counted_by_cause_and_add_no_keys() {
    on(Store::LOCAL, |db, _| {
        let (texts, counters, sums) = (texts(db), counters(db), sums(db));
        let stock = db.table::<u64, Balance>("stock").unwrap();
        let loser = pending(db, |tx| tx.delete(&texts, &0));
        commit(db, |tx| tx.put(&texts, &0, "a".into()));
        let overdraw = || pending(db, |tx| tx.incr(&counters, &0, 1).and(tx.incr(&stock, &0, -1)));
        let overflow =
            || pending(db, |tx| tx.put(&counters, &0, 1).and(tx.incr(&counters, &0, i64::MAX)));
        let reject = || pending(db, |tx| tx.incr(&sums, &Probe(0), 1)).commit().is_err();

        assert!(is_refused(loser));
        (0..2).for_each(|_| assert_fails!(overdraw().commit(), Error::Insufficient { .. }));
        (0..3).for_each(|_| assert_fails!(overflow().commit(), Error::Overflow { .. }));
        (0..4).for_each(|_| assert!(with_trap(Call::Check, 0, Action::Fail, reject).0.unwrap()));
        (0..5).for_each(|_| assert!(db.begin().commit_at(0).is_err()));
        (0..6).for_each(|_| assert!(db.begin().commit_at(u64::MAX).is_err()));

        let stats = db.stats();
        assert_eq!((stats.commits, stats.keys, stats.versions), (1, 1, 1));
        let expected = serde_json::json!({
            "conflict": 1, "exceeded": 0, "insufficient": 2, "overflow": 3, "rejected": 4, "timestamp": 5, "other": 6,
        });
        assert_eq!(serde_json::to_value(stats).unwrap()["refusals"], expected);
    });
}

#[test]
fn the_oldest_snapshots_age_shows_until_it_ends() {
    on_every_store(|db, _| {
        let (old, began) = (db.snapshot(), Instant::now());
        let age = || db.stats().oldest_snapshot_age;
        eventually("the snapshot has aged", || began.elapsed() > Duration::from_millis(50));
        let young = db.begin();
        assert!(age() >= Some(Duration::from_millis(50)), "{:?}", age());
        assert_eq!(db.stats().open_snapshots, 2);
        drop((old, young));
        assert_eq!((db.stats().open_snapshots, age()), (0, None));
    });
}

#[test]
fn a_snapshots_age_is_not_that_of_the_database() {
    on(&[Store::Memory], |db, _| {
        let opened = Instant::now();
        eventually("a new snapshot is a second younger than the database", || {
            let _new = db.snapshot();
            db.stats().oldest_snapshot_age.unwrap() + Duration::from_secs(1) < opened.elapsed()
        });
    });
}

#[test]
fn journal_bytes_and_syncs_follow_what_is_written() {
    on(Store::SYNCED, |db, fixture| {
        let table = texts(db);
        (0..10).for_each(|key| _ = commit(db, |tx| tx.put(&table, &key, "x".repeat(10_000))));
        let stats = db.stats();
        assert_eq!((stats.syncs, stats.commits_per_sync), (10, 1.0));
        assert!((100_000..150_000).contains(&stats.journal_bytes), "{stats:?}");
        let reopened = fixture.reopen().stats();
        assert_eq!((reopened.syncs, reopened.journal_bytes), (0, stats.journal_bytes));
    });
}
