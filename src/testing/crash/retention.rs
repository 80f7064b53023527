//! A checkpoint drops the history that the retention setting lets go, and no other.

use std::time::Duration;

use super::fixture::*;
use crate::testing::simulated_disk::{Call, SimulatedDisk};
use crate::{Builder, Database, Error, Retention, StoreKind};

const COMMITS: u32 = 12;

/// A database whose commit `n` has timestamp `n`, over several segments.
fn with_history(settings: impl FnOnce(Builder) -> Builder) -> (SimulatedDisk, Database) {
    started(COMMITS, |it| settings(it).segment_bytes(1024))
}

/// Checkpoints `db`, cuts the power, and opens the directory with other settings.
fn checkpoint_and_reopen(
    disk: &SimulatedDisk,
    db: Database,
    settings: impl FnOnce(Builder) -> Builder,
) -> Database {
    db.collect_garbage();
    db.checkpoint().unwrap();
    cut_power(disk, db);
    settings(builder(disk)).open(DIR).unwrap()
}

/// Requires every snapshot from `oldest` on to be right, and every earlier one to be refused.
#[track_caller]
fn assert_history_from(db: &Database, oldest: u32) {
    for at in 0..=db.snapshot().timestamp().get() as u32 {
        let snapshot = db.snapshot_at(u64::from(at));
        if at < oldest {
            assert_fails!(snapshot, Error::SnapshotTooOld { .. });
        } else {
            assert_eq!(list_in(db, &snapshot.unwrap()), first(at));
        }
    }
}

fn everything(builder: Builder) -> Builder {
    builder.retention(Retention::Everything)
}

fn journal_store(builder: Builder) -> Builder {
    builder.store(StoreKind::Journal)
}

#[test]
fn retaining_the_latest_a_checkpoint_replaces_the_whole_journal_but_spares_open_snapshots() {
    let (disk, db) = with_history(|it| it);
    let held = db.snapshot();
    append(&db, COMMITS).unwrap();
    db.checkpoint().unwrap();
    assert_eq!((db.stats().journal_bytes, list_in(&db, &held)), (0, first(COMMITS)));
    assert_history_from(&checkpoint_and_reopen(&disk, db, everything), COMMITS + 1);
}

#[test]
fn retaining_some_timestamps_a_checkpoint_keeps_exactly_those() {
    for kept in 0..=COMMITS + 1 {
        let (disk, db) = with_history(|it| it.retention(Retention::Timestamps(kept.into())));
        let oldest = COMMITS.saturating_sub(kept);
        let db = checkpoint_and_reopen(&disk, db, |it| it);
        assert_history_from(&db, oldest);
        // A segment holds two commits.
        let first_kept = path_of(&format!("segment-{:020}", oldest / 2 * 2));
        assert_eq!(files_named(&disk, "segment-")[0], first_kept);
        assert_history_from(&checkpoint_and_reopen(&disk, db, everything), oldest);
    }
}

#[test]
fn a_checkpoint_keeps_the_retained_history_of_a_table_that_is_not_open() {
    let (disk, db) = with_history(everything);
    let db = checkpoint_and_reopen(&disk, db, |it| it.retention(Retention::Timestamps(5)));
    assert_history_from(&checkpoint_and_reopen(&disk, db, everything), COMMITS - 5);
}

#[test]
fn under_periodic_a_checkpoint_keeps_the_timestamps_behind_the_clock_that_a_crash_leaves() {
    let (disk, db) =
        with_history(|it| it.durability(ON_DEMAND).retention(Retention::Timestamps(4)));
    append_each(&db, [COMMITS]);
    std::thread::scope(|scope| {
        // The checkpoint has synced the journal by now, and has yet to choose its snapshot.
        let stall = disk.stall(|it| it.is(Call::Create, "segment-"));
        scope.spawn(|| db.checkpoint().unwrap());
        stall.await_arrival();
        (1..=3).for_each(|more| _ = append(&db, COMMITS + more).unwrap());
    });
    cut_power(&disk, db);
    let db = open(&disk);
    assert_history_from(&db, list(&db).len() as u32 - 4);
}

#[test]
fn a_timed_retention_keeps_recent_history_through_checkpoints_and_restarts() {
    let (disk, mut db) = with_history(|it| it.retention(Retention::For(Duration::from_secs(3600))));
    for _ in 0..2 {
        db = checkpoint_and_reopen(&disk, db, |it| it);
        assert_history_from(&db, 0);
    }
}

#[test]
fn a_timed_retention_lets_a_checkpoint_drop_what_has_expired() {
    let (disk, db) = with_history(|it| it.retention(Retention::For(Duration::from_millis(1))));
    wait_until(|| {
        db.collect_garbage();
        db.snapshot_at(u64::from(COMMITS) - 1).is_err()
    });
    assert_history_from(&checkpoint_and_reopen(&disk, db, everything), COMMITS);
}

#[test]
fn retaining_everything_outlasts_openings_that_do_not_mention_it_and_nothing_is_checkpointed() {
    for settings in [everything, journal_store] {
        let (disk, mut db) = with_history(settings);
        for reopening in [|it| it, journal_store, |it| it] {
            db = checkpoint_and_reopen(&disk, db, reopening);
            assert_history_from(&db, 0);
        }
        assert!(files_named(&disk, "checkpoint-").is_empty());
    }
}

#[test]
fn history_goes_only_once_less_is_asked_for_and_a_checkpoint_follows() {
    let latest = |it: Builder| it.retention(Retention::Latest);
    let (disk, db) = with_history(journal_store);
    cut_power(&disk, checkpoint_and_reopen(&disk, db, latest));
    let db = everything(builder(&disk)).open(DIR).unwrap();
    assert_history_from(&db, 0);

    let db = checkpoint_and_reopen(&disk, db, latest);
    assert_history_from(&checkpoint_and_reopen(&disk, db, everything), COMMITS);
}

#[test]
fn the_journal_store_opens_a_checkpointed_directory_and_keeps_all_from_the_checkpoint_on() {
    let (disk, db) = with_history(|it| it.retention(Retention::Timestamps(3)));
    let db = checkpoint_and_reopen(&disk, db, |it| journal_store(it).cache_bytes(0));
    append_each(&db, COMMITS..COMMITS + 5);
    assert_history_from(&db, COMMITS - 3);
    assert_history_from(&checkpoint_and_reopen(&disk, db, |it| it), COMMITS - 3);
}

#[test]
fn the_journal_store_drops_the_history_that_a_named_retention_lets_go() {
    let recent =
        |builder| journal_store(builder).retention(Retention::Timestamps(3)).cache_bytes(0);
    let (disk, db) = with_history(recent);
    db.checkpoint().unwrap();
    assert_history_from(&db, COMMITS - 3);
    assert!(files_named(&disk, "segment-").len() <= 3);
    assert_history_from(&checkpoint_and_reopen(&disk, db, journal_store), COMMITS - 3);
}

#[test]
fn a_backup_carries_the_retained_history_and_the_setting() {
    let (disk, db) = with_history(|it| it.retention(Retention::Timestamps(5)));
    db.checkpoint().and_then(|()| db.backup(BACKUP_DIR)).unwrap();
    cut_power(&disk, db);
    assert_history_from(&builder(&disk).open(BACKUP_DIR).unwrap(), COMMITS - 5);
}
