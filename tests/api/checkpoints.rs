//! Checkpoints keep the directory small and change nothing that a user can see.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use anabranch::types::{MultiValue, Set};
use anabranch::{Builder, Database, Retention, Table};
use serde::{Deserialize, Serialize, Serializer};

use crate::support::*;

fn small_segments(builder: Builder) -> Builder {
    builder.segment_bytes(64 << 10)
}

fn directory_bytes(dir: &Path) -> u64 {
    // A file may be removed between the listing and the measuring.
    dir.read_dir().unwrap().filter_map(|file| Some(file.ok()?.metadata().ok()?.len())).sum()
}

fn overwrite_100_kb(db: &Database, round: u64) {
    let (table, text) = (texts(db), format!("{round:010000}"));
    commit(db, |tx| (0..10).try_for_each(|key| tx.put(&table, &key, text.clone())));
    bump(db, &counters(db), 0);
}

#[test]
fn the_directory_follows_the_live_data_with_no_call_and_despite_an_old_snapshot() {
    on_with(Store::COLLECTING_ON_DISK, small_segments, |db, fixture| {
        let old = db.snapshot();
        for round in 1..=200 {
            overwrite_100_kb(db, round);
            if round % 50 == 0 {
                db.sync().unwrap();
                eventually("the directory is small", || directory_bytes(fixture.path()) < 1 << 20);
            }
        }
        eventually("the checkpoints are counted", || db.stats().checkpoints >= 4);
        assert!((100_000..120_000).contains(&db.stats().checkpoint_bytes));
        assert_eq!(old.get(&counters(db), &0).unwrap(), None);
        let db = fixture.reopen();
        assert_eq!(read(&db, &counters(&db), &0), Some(200));
        assert_eq!(read(&db, &texts(&db), &9).unwrap().parse(), Ok(200));
    });
}

#[test]
fn the_directory_shrinks_when_most_keys_are_deleted() {
    on(Store::COLLECTING_ON_DISK, |db, fixture| {
        let table = texts(db);
        commit(db, |tx| (0..200).try_for_each(|key| tx.put(&table, &key, "x".repeat(10_000))));
        db.checkpoint().unwrap();
        assert!(directory_bytes(fixture.path()) > 2_000_000);
        commit(db, |tx| (1..200).try_for_each(|key| tx.delete(&table, &key)));
        eventually("the directory is small", || directory_bytes(fixture.path()) < 100_000);
        let db = fixture.reopen();
        assert_eq!(db.snapshot().iter(&texts(&db)).unwrap().count(), 1);
    });
}

#[test]
fn a_program_that_only_ever_runs_briefly_still_bounds_its_directory() {
    on_with(Store::COLLECTING_ON_DISK, small_segments, |db, fixture| {
        db.close().unwrap();
        (0..60).for_each(|round| overwrite_100_kb(&fixture.open(), round));
        let bytes = directory_bytes(fixture.path());
        assert!(bytes < 3 << 20, "{bytes} bytes hold 100 kB");
    });
}

#[test]
fn by_default_the_journal_store_keeps_every_segment_and_reads_from_them_all() {
    on_with(
        &[Store::JournalSync, Store::JournalUncached],
        |builder| builder.segment_bytes(0),
        |db, fixture| {
            for _ in 0..80 {
                bump(db, &counters(db), 0);
                db.sync().unwrap();
            }
            db.checkpoint().unwrap();
            assert!(
                db.stats().checkpoints == 0 && fixture.path().read_dir().unwrap().count() >= 80
            );
            let db = fixture.reopen();
            let count_at =
                |at: u64| db.snapshot_after(at).unwrap().get(&counters(&db), &0).unwrap();
            assert!((0..80).map(count_at).eq((1..=80).map(Some)));
        },
    );
}

#[test]
fn merges_still_know_what_each_transaction_saw_after_a_checkpoint_and_a_reopening() {
    type Tables = (Counters, Table<u64, Set<u64>>, Table<u64, MultiValue<u64>>);
    let open = |db: &Database| -> Tables {
        (counters(db), db.table("set").unwrap(), db.table("multi").unwrap())
    };
    on_with(
        Store::COLLECTING_ON_DISK,
        |builder| builder.retention(Retention::Timestamps(1)),
        |db, fixture| {
            let (counter, set, multi) = open(db);
            let write = |n: u64| {
                commit(db, |tx| {
                    tx.incr(&counter, &0, 1).and(tx.add(&set, &0, n)).and(tx.put(&multi, &0, n))
                })
            };
            write(1);
            let mut reset = pending(db, |tx| tx.put(&counter, &0, 100).and(tx.delete(&set, &0)));
            reset.put(&multi, &0, 100).unwrap();
            write(2);
            write(3);
            // It is above the snapshot of `reset`, whose record is later replayed onto it.
            db.checkpoint().unwrap();
            reset.commit().unwrap();

            let db = fixture.reopen();
            let (counter, set, multi) = open(&db);
            assert_eq!(
                (read(&db, &counter, &0), read(&db, &multi, &0)),
                (Some(102), Some(vec![3, 100]))
            );
            assert!(read(&db, &set, &0).unwrap().iter().eq(&[2, 3]));
        },
    );
}

static REFUSES_TO_SERIALIZE: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
enum Moody {
    Fails,
    Panics,
}

impl Serialize for Moody {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match (REFUSES_TO_SERIALIZE.load(Ordering::Relaxed), self) {
            (false, _) => serializer.serialize_str(&format!("{self:?}")),
            (true, Self::Fails) => Err(serde::ser::Error::custom("not now")),
            (true, Self::Panics) => std::panic::resume_unwind(Box::new(())),
        }
    }
}

/// A checkpoint runs the user's code only to fold a chain of effects into one state.
#[test]
fn a_checkpoint_outlasts_user_code_that_fails_and_is_tried_again_after_a_panic() {
    for mood in [Moody::Fails, Moody::Panics] {
        on_with(&[Store::MapSync], small_segments, |db, fixture| {
            let open = |db: &Database| db.table::<u64, Set<Moody>>("moods").unwrap();
            (0..2).for_each(|_| _ = commit(db, |tx| tx.add(&open(db), &0, mood.clone())));
            REFUSES_TO_SERIALIZE.store(true, Ordering::Relaxed);
            overwrite_100_kb(db, 0);
            if mood == Moody::Fails {
                db.checkpoint().unwrap();
                assert_eq!(db.stats().failed_checkpoints, 0);
            } else {
                eventually("a checkpoint has failed", || db.stats().failed_checkpoints > 0);
            }
            bump(db, &counters(db), 0);
            REFUSES_TO_SERIALIZE.store(false, Ordering::Relaxed);
            eventually("a checkpoint has succeeded", || db.stats().checkpoints > 0);
            let db = fixture.reopen();
            assert!(read(&db, &open(&db), &0).unwrap().iter().eq([&mood]));
            assert_eq!(read(&db, &counters(&db), &0), Some(2));
        });
    }
}
