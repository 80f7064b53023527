//! The caller's own timestamps, and how far back each retention reaches.

use std::time::{Duration, Instant};

use anabranch::{Builder, Database, Error, Isolation, Result, Retention, Timestamp};

use crate::support::*;

fn retaining(retention: Retention) -> impl Fn(Builder) -> Builder {
    move |builder| builder.retention(retention)
}

/// Commits at 0, 1, 2 and so on to a new database, so that the count at each snapshot is its timestamp.
fn count_to(db: &Database, end: u64) {
    let table = counters(db);
    for expected in 0..end {
        assert_eq!(bump(db, &table, 0).get(), expected);
    }
}

fn count_at(db: &Database, at: u64) -> Result<u64> {
    let count = db.snapshot_at(at)?.get(&counters(db), &0)?;
    Ok(count.unwrap_or(0).cast_unsigned())
}

#[track_caller]
fn assert_reaches(db: &Database, oldest: u64) {
    db.collect_garbage();
    for at in oldest..=db.snapshot().timestamp().get() {
        assert_eq!(count_at(db, at).unwrap(), at);
    }
    for at in 0..oldest {
        for outcome in [db.snapshot_at(at).map(drop), db.begin_at(at).map(drop)] {
            assert_fails!(
                outcome,
                Error::SnapshotTooOld { requested, oldest: reach, .. }
                    if (requested.get(), reach.get()) == (at, oldest)
            );
        }
    }
}

#[test]
fn a_commit_shows_after_its_timestamp_and_not_at_it() {
    on_with(Store::ALL, retaining(Retention::Everything), |db, _| {
        let table = counters(db);
        let [_, ct, _] = [(); 3].map(|()| bump(db, &table, 0));
        assert_eq!(db.snapshot_at(ct).unwrap().get(&table, &0).unwrap(), Some(1));
        assert_eq!(db.snapshot_after(ct).unwrap().get(&table, &0).unwrap(), Some(2));
    });
}

#[test]
fn a_snapshot_of_the_future_is_refused_and_does_not_move_the_clock() {
    on(Store::LOCAL, |db, _| {
        count_to(db, 3);
        for future in [4, u64::MAX] {
            assert_fails!(db.snapshot_at(future), Error::FutureSnapshot { clock, .. } if clock.get() == 3);
            assert_fails!(db.snapshot_after(future), Error::FutureSnapshot { .. });
        }
        assert_eq!(bump(db, &counters(db), 0).get(), 3);
    });
}

#[test]
fn an_empty_commit_takes_no_timestamp_unless_one_is_chosen() {
    on(Store::LOCAL, |db, fixture| {
        count_to(db, 3);
        let unmoved = db.begin().commit().unwrap();
        assert_eq!((unmoved.get(), db.snapshot().timestamp().get()), (3, 3));
        assert_eq!(db.snapshot_after(unmoved).unwrap().get(&counters(db), &0).unwrap(), Some(3));
        assert_eq!(db.begin().commit_at(10).unwrap().get(), 10);
        assert_eq!(fixture.reopen().snapshot().timestamp().get(), 11);
    });
}

#[test]
fn beginning_ahead_moves_the_clock_for_good() {
    on(Store::LOCAL, |db, fixture| {
        let early = db.begin();
        assert_eq!(db.begin_at(100).unwrap().snapshot_timestamp().get(), 100);
        assert_fails!(early.commit_at(99), Error::Inversion { clock, .. } if clock.get() == 100);
        let db = fixture.reopen();
        assert_eq!(bump(&db, &counters(&db), 0).get(), 100);
    });
}

#[test]
fn a_chosen_timestamp_that_is_too_low_is_refused_with_the_first_reason_that_applies() {
    on(Store::LOCAL, |db, _| {
        let table = texts(db);
        db.begin_at(5).unwrap().abort();
        let [first, before, duplicate, below, conflicting] = ["first", "b", "c", "d", "e"]
            .map(|text| pending(db, |tx| tx.put(&table, &0, text.into())));
        first.commit_at(10).unwrap();
        assert_fails!(before.commit_at(4), Error::BeforeSnapshot { snapshot, .. } if snapshot.get() == 5);
        assert_fails!(duplicate.commit_at(10), Error::Inversion { .. });
        assert_fails!(below.commit_at(7), Error::Inversion { requested, .. } if requested.get() == 7);
        assert_fails!(conflicting.commit_at(20), Error::Conflict { .. });
        assert_eq!(read(db, &table, &0).unwrap(), "first");
        commit(db, |tx| tx.delete(&table, &0));
    });
}

#[test]
fn one_of_the_threads_that_choose_a_timestamp_gets_it() {
    on(Store::LOCAL, |db, _| {
        let table = counters(db);
        let granted = in_parallel(4, |key| {
            let try_at = |at: u64| pending(db, |tx| tx.incr(&table, &key, 1)).commit_at(at).ok();
            (0..100).filter_map(try_at).collect::<Vec<_>>()
        });
        let mut granted = granted.concat();
        granted.sort_unstable();
        assert!(granted.into_iter().map(Timestamp::get).eq(0..100));
        assert_eq!(contents(db, &table).iter().map(|(_, count)| count).sum::<i64>(), 100);
    });
}

#[test]
fn the_highest_chosen_timestamp_works_and_the_next_does_not() {
    on(Store::LOCAL, |db, fixture| {
        let (table, highest) = (counters(db), Timestamp::MAX_CHOSEN);
        assert_eq!(highest.get(), 1 << 62);
        for too_large in [highest.get() + 1, u64::MAX] {
            assert_fails!(db.begin_at(too_large), Error::TimestampTooLarge { .. });
            assert_fails!(db.begin().commit_at(too_large), Error::TimestampTooLarge { .. });
        }
        let mut tx = db.begin_at(highest).unwrap();
        tx.incr(&table, &0, 1).unwrap();
        tx.commit_at(highest).unwrap();
        db.checkpoint().unwrap();

        let db = fixture.reopen();
        assert!(bump(&db, &counters(&db), 0) > highest);
        assert_eq!(read(&db, &counters(&db), &0), Some(2));
    });
}

#[test]
fn each_retention_reaches_exactly_as_far_as_it_says_through_a_checkpoint_and_a_reopening() {
    for (retention, oldest) in [
        (Retention::Latest, 20),
        (Retention::Timestamps(0), 20),
        (Retention::Timestamps(5), 15),
        (Retention::Timestamps(u64::MAX), 0),
        (Retention::For(Duration::from_secs(3600)), 0),
        (Retention::For(Duration::MAX), 0),
        (Retention::Everything, 0),
    ] {
        println!("with {retention:?}");
        on_with(Store::COLLECTING, retaining(retention), |db, fixture| {
            count_to(db, 20);
            assert_reaches(db, oldest);
            db.checkpoint().unwrap();
            assert_reaches(&fixture.reopen(), oldest);
        });
    }
}

#[test]
fn by_default_a_map_keeps_the_present_and_the_journal_store_everything() {
    on(Store::LOCAL, |db, fixture| {
        count_to(db, 5);
        assert_reaches(db, if Store::COLLECTING.contains(&fixture.store) { 5 } else { 0 });
    });
}

#[test]
fn a_timed_retention_lets_go_after_its_time_and_not_before() {
    let length = Duration::from_millis(300);
    on_with(Store::COLLECTING, retaining(Retention::For(length)), |db, _| {
        count_to(db, 3);
        let still_the_present = Instant::now();
        bump(db, &counters(db), 0);
        eventually("the past is let go", || match count_at(db, 3) {
            Ok(count) => {
                assert_eq!(count, 3);
                false
            }
            Err(error) => matches!(error, Error::SnapshotTooOld { .. }),
        });
        assert!(still_the_present.elapsed() >= length);
        collect_down_to(db, 1);
        assert_reaches(db, 4);
    });
}

#[test]
fn a_directory_remembers_its_retention_and_a_longer_one_invents_no_history() {
    on_with(Store::ON_DISK, retaining(Retention::Everything), |db, fixture| {
        count_to(db, 10);
        db.close().unwrap();
        let checkpointed_with = |builder: Builder| {
            let db = builder.open(fixture.path()).unwrap();
            db.checkpoint().unwrap();
            db
        };
        let map = Database::builder;
        assert_reaches(&checkpointed_with(map()), 0);
        assert_reaches(&checkpointed_with(map().retention(Retention::Timestamps(3))), 7);
        assert_reaches(&checkpointed_with(map().retention(Retention::Everything)), 7);
        assert_reaches(&checkpointed_with(Store::JournalUncached.builder()), 7);
    });
}

#[test]
fn the_journal_store_forgets_a_retention_that_is_not_named_again() {
    let dir = tempfile::tempdir().unwrap();
    let db = Store::JournalSync.builder().retention(Retention::Latest).open(&dir).unwrap();
    count_to(&db, 5);
    assert_reaches(&db, 5);
    db.checkpoint().and_then(|()| db.close()).unwrap();

    let db = Store::JournalSync.builder().open(&dir).unwrap();
    bump(&db, &counters(&db), 0);
    assert_reaches(&db, 5);
}

#[test]
fn a_transaction_begun_in_the_past_is_concurrent_with_all_since_even_after_reopening() {
    on_with(Store::LOCAL, retaining(Retention::Everything), |db, fixture| {
        count_to(db, 5);
        let db = fixture.reopen();
        let table = counters(&db);
        let [causal, strict] = [Isolation::Causal, Isolation::Snapshot].map(|level| {
            let mut tx = db.begin_at_with(2, level).unwrap();
            tx.put(&table, &0, 100).unwrap();
            tx
        });
        assert_eq!([is_refused(strict), is_refused(causal)], [true, false]);
        assert_eq!(read(&db, &table, &0), Some(103));
    });
}

#[test]
fn a_snapshot_at_the_edge_of_retention_is_right_or_refused_while_collection_runs() {
    on_with(Store::COLLECTING, retaining(Retention::Timestamps(2)), |db, _| {
        let look_back = || {
            let at = db.snapshot().timestamp().get().saturating_sub(2);
            match count_at(db, at) {
                Ok(count) => assert_eq!(count, at),
                refused => assert_fails!(refused, Error::SnapshotTooOld { .. }),
            }
        };
        while_repeating(look_back, || {
            while_repeating(|| db.collect_garbage(), || count_to(db, 1000))
        });
    });
}
