//! What callers are told when a write or a sync fails. The sweeps check that nothing is lost.

use std::io::ErrorKind;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, UNIX_EPOCH};

use super::fixture::*;
use crate::testing::simulated_disk::{Call, Fault, Operation, SimulatedDisk};
use crate::types::Counter;
use crate::{Database, Error};

type Filter = fn(&Operation) -> bool;

/// Faults in the journal after which the disk works again.
const PASSING_FAULTS: [(Fault, Filter); 5] = [
    (Fault::Error, is_journal_write),
    (Fault::ShortWrite, is_journal_write),
    (Fault::LateError, is_journal_write),
    (Fault::Error, is_journal_sync),
    (Fault::LateError, is_journal_sync),
];

/// Requires a reopening to find one of these lengths, and to take commits that last.
#[track_caller]
fn assert_reopens_with(disk: &SimulatedDisk, lengths: &[usize]) {
    disk.restart();
    let db = open(disk);
    let length = list(&db).len();
    assert!(lengths.contains(&length), "found {length} commits");
    append(&db, length as u32).unwrap();
    cut_power(disk, db);
    assert_eq!(list(&open(disk)), first(length as u32 + 1));
}

fn assert_halted(disk: &SimulatedDisk, db: &Database) {
    let before = disk.files();
    assert_fails!(append(db, u32::MAX), Error::Halted { .. });
    assert_fails!(db.begin_at(1000), Error::Halted { .. });
    assert_fails!(db.table::<u8, Counter>("new"), Error::Halted { .. });
    assert_fails!(db.sync(), Error::Halted { .. });
    assert_fails!(db.checkpoint(), Error::Halted { .. });
    assert_fails!(db.close(), Error::Halted { .. });
    assert!(disk.files() == before, "something was written behind the failure");
}

#[test]
fn under_sync_every_commit_of_a_failed_group_is_unknown_and_unseen_and_writes_are_refused() {
    for (fault, filter) in PASSING_FAULTS {
        let (disk, db) = started(1, |it| it);
        // The commits that queue behind this sync form the next group.
        let stall = disk.stall(is_journal_sync);
        let ahead = pending(appending(&db, 1).commit_async());
        stall.await_arrival();
        let group = [2, 3, 4].map(|number| pending(appending(&db, number).commit_async()));
        let stalled_sync = Operation { call: Call::Sync, path: path_of("segment-") };
        disk.inject(fault, filter(&stalled_sync).into(), filter);
        drop(stall);

        let acknowledged = finish(ahead).unwrap();
        for commit in group {
            let error = finish(commit).unwrap_err();
            assert!(matches!(error, Error::OutcomeUnknown { .. }) && !error.is_retryable());
            assert!(error.to_string().contains("segment-"), "{error}");
        }
        assert_eq!(list(&db), first(2));
        assert_fails!(db.snapshot_after(acknowledged.next()), Error::Halted { .. });
        assert_halted(&disk, &db);
        assert_reopens_with(&disk, &[2, 5]);
    }
}

#[test]
fn under_periodic_a_failure_is_reported_by_sync_close_and_later_commits_and_reads_go_on() {
    for (fault, filter) in PASSING_FAULTS {
        let (disk, db) = started(1, |it| it.durability(ON_DEMAND));
        disk.inject(fault, 0, filter);
        append(&db, 1).unwrap();
        assert_fails!(db.sync(), Error::Halted { .. });
        assert_eq!(list(&db), first(2));
        assert_halted(&disk, &db);
        assert_reopens_with(&disk, &[1, 2]);
    }
}

#[test]
fn close_reports_a_failure_of_its_own_last_sync_and_frees_the_directory() {
    // The batch's sync, and then that of the manifest which records the close.
    for (spared, lengths) in [(0, &[1, 2][..]), (1, &[2])] {
        let (disk, db) = started(1, |it| it.durability(ON_DEMAND));
        append(&db, 1).unwrap();
        disk.inject(Fault::Error, spared, |operation| operation.is(Call::Sync, ""));
        assert_fails!(db.close(), Error::Halted { .. });
        assert_reopens_with(&disk, lengths);
    }
}

#[test]
fn transact_does_not_run_again_after_an_unknown_outcome() {
    let (disk, db) = started(0, |it| it);
    disk.inject(Fault::LateError, 0, is_journal_sync);
    let mut runs = 0;
    let outcome = db.transact(crate::Isolation::Causal, |tx| {
        runs += 1;
        tx.update(&trail(&db), &0, vec![0])
    });
    assert_fails!(outcome, Error::OutcomeUnknown { .. });
    assert_eq!(runs, 1);
    drop(db);
    assert_reopens_with(&disk, &[1]);
}

fn is_disk_full(error: &Error) -> bool {
    match error {
        Error::Io { cause, .. } => cause.kind() == ErrorKind::StorageFull,
        Error::Halted { cause } | Error::OutcomeUnknown { cause } => is_disk_full(cause),
        _ => false,
    }
}

#[test]
fn a_disk_that_fills_in_a_commit_rotation_or_checkpoint_gives_an_error_that_says_so() {
    for spared in 0.. {
        let (disk, db) = started(0, |it| it.segment_bytes(1024));
        disk.inject(Fault::Full, spared, |_| true);
        let mut acknowledged = 0;
        let outcome = (0..4).try_for_each(|number| {
            append(&db, number)?;
            acknowledged += 1;
            if number == 2 { db.checkpoint() } else { Ok(()) }
        });
        assert_eq!(list(&db), first(acknowledged as u32));
        let outcome = outcome.and(db.close());
        if disk.struck().is_none() {
            return assert!(outcome.is_ok() && spared > 20);
        }
        assert_fails!(outcome, error if is_disk_full(error));
        assert_reopens_with(&disk, &[acknowledged, acknowledged + 1]);
    }
}

#[test]
fn a_failed_checkpoint_leaves_no_draft_and_stops_neither_commits_nor_the_next_checkpoint() {
    for call in [Call::Create, Call::Write, Call::Sync, Call::Rename] {
        let (disk, db) = started(2, |it| it);
        disk.inject(Fault::Error, 0, move |it| it.is(call, "checkpoint-"));
        assert_fails!(db.checkpoint(), Error::Io { .. });
        assert!(files_named(&disk, "checkpoint-").is_empty());
        append(&db, 2).unwrap();
        db.checkpoint().unwrap();
        assert_eq!((db.stats().failed_checkpoints, db.stats().checkpoints), (1, 1));
        cut_power(&disk, db);
        assert_reopens_with(&disk, &[3]);
    }
}

#[test]
fn a_table_whose_creation_failed_never_gets_the_data_of_the_next() {
    // The first table of a run replaces the manifest, and later ones are appended to it.
    for (is_first, call) in [(true, Call::Rename), (false, Call::Write), (false, Call::Sync)] {
        let (disk, mut db) = started(0, |it| it);
        if is_first {
            db.close().unwrap();
            db = open(&disk);
        }
        disk.inject(Fault::LateError, 0, move |it| it.call == call);
        assert_fails!(db.table::<u8, Counter>("failed"), Error::Io { .. });
        let mut tx = db.begin();
        tx.incr(&db.table::<u8, Counter>("next").unwrap(), &0, 1).unwrap();
        tx.commit().unwrap();
        cut_power(&disk, db);

        let db = open(&disk);
        let count = |name| db.snapshot().get(&db.table::<u8, Counter>(name).unwrap(), &0).unwrap();
        assert_eq!(["failed", "next"].map(count), [None, Some(1)]);
    }
}

#[test]
fn a_table_that_only_the_cache_had_is_made_durable_before_it_is_written_to() {
    for seed in 0..20 {
        let disk = SimulatedDisk::new(seed);
        let db = open(&disk);
        disk.inject(Fault::Error, 0, |it| it.is(Call::Sync, "anabranch.manifest"));
        assert_fails!(db.table::<u8, Trail>("trail"), Error::Io { .. });
        kill(&disk, db);
        let db = open(&disk);
        append(&db, 0).unwrap();
        cut_power(&disk, db);
        assert_eq!(list(&open(&disk)), first(1));
    }
}

#[test]
fn a_segment_that_cannot_be_started_leaves_the_current_one_going_and_is_tried_again() {
    let steps = [
        (Call::Create, "segment-"),
        (Call::Rename, "segment-"),
        (Call::Open, "segment-"),
        (Call::Create, "anabranch.manifest"),
        (Call::Sync, "anabranch.manifest"),
    ];
    for (call, name) in steps {
        let (disk, db) = started(1, |it| it.segment_bytes(1024));
        disk.inject(Fault::Error, 0, move |it| it.is(call, name));
        append_each(&db, 1..3);
        wait_until(|| {
            files_named(&disk, "segment-").contains(&path_of("segment-00000000000000000003"))
        });
        append_each(&db, 3..4);
        assert_eq!((disk.struck().is_some(), files_named(&disk, "segment-").len()), (true, 2));
        cut_power(&disk, db);
        assert_reopens_with(&disk, &[4]);
    }
}

#[test]
fn a_new_segment_that_the_manifest_may_or_may_not_name_halts_the_journal() {
    for fault in [Fault::Error, Fault::LateError] {
        let (disk, db) = started(2, |it| it);
        disk.inject(fault, 0, |it| it.is(Call::Rename, "anabranch.manifest"));
        assert_fails!(db.checkpoint(), Error::Io { .. });
        assert_halted(&disk, &db);
        assert_reopens_with(&disk, &[2]);
    }
}

#[test]
fn after_a_crash_on_a_full_disk_it_opens_for_reading_and_shows_only_what_is_durable() {
    for seed in 0..20 {
        let disk = SimulatedDisk::new(seed);
        let db = open(&disk);
        append_each(&db, 0..2);
        // The third commit is left in the cache, where it may or may not ever be written.
        disk.inject(if seed % 2 == 0 { Fault::Error } else { Fault::Kill }, 0, is_journal_sync);
        assert_fails!(append(&db, 2), Error::OutcomeUnknown { .. });
        kill(&disk, db);

        disk.inject(Fault::NoRoom, 0, |_| true);
        let db = open(&disk);
        let shown = list(&db);
        assert!([first(2), first(3)].contains(&shown));
        assert_fails!(append(&db, 9), error @ Error::Halted { .. } if is_disk_full(error));
        cut_power(&disk, db);
        assert_reopens_with(&disk, &[shown.len()]);
    }
}

#[test]
fn a_table_whose_creation_failed_is_listed_by_a_reader_or_on_a_full_disk_only_if_it_is_durable() {
    let mut losses = 0;
    for (seed, is_reader) in (0..20).flat_map(|seed| [(seed, false), (seed, true)]) {
        let disk = SimulatedDisk::new(seed);
        let db = open(&disk);
        append_each(&db, 0..2);
        disk.inject(Fault::Error, 0, |it| it.call == Call::Sync);
        assert_fails!(db.table::<u8, Counter>("late"), Error::Io { .. });
        kill(&disk, db);

        disk.inject(Fault::NoRoom, 0, |_| true);
        let db = if is_reader { builder(&disk).open_read_only(DIR).unwrap() } else { open(&disk) };
        let is_listed = |db: &Database| db.tables().contains(&"late".into());
        let was_listed = is_listed(&db);
        cut_power(&disk, db);
        assert_eq!(is_listed(&open(&disk)), was_listed, "seed {seed}");
        losses += usize::from(!was_listed);
    }
    assert!(losses > 0);
}

#[test]
fn an_old_file_that_cannot_be_removed_keeps_no_other_from_going() {
    for spared in 0..3 {
        let (disk, db) = started(6, |it| it.segment_bytes(1024));
        disk.inject(Fault::Error, spared, |it| it.call == Call::Remove);
        assert_fails!(db.checkpoint(), Error::Io { .. });
        assert_eq!((files_named(&disk, "segment-").len(), db.stats().checkpoints), (2, 1));
        db.checkpoint().unwrap();
        assert_eq!(files_named(&disk, "segment-").len(), 1);
    }
}

#[test]
fn a_backup_that_fails_while_copying_does_not_open_and_the_original_goes_on() {
    for spared in 0.. {
        let (disk, db) = started(3, |it| it.segment_bytes(1024));
        let is_copying = |it: &Operation| it.call == Call::Write && it.path.starts_with(BACKUP_DIR);
        disk.inject(Fault::ShortWrite, spared, is_copying);
        let outcome = db.backup(BACKUP_DIR);
        if disk.struck().is_none() {
            return assert!(outcome.is_ok() && spared > 2);
        }
        assert_fails!(outcome, Error::Io { .. });
        assert_fails!(builder(&disk).open(BACKUP_DIR), Error::MissingFile { .. });
        append(&db, 3).unwrap();
    }
}

#[test]
fn keys_go_on_expiring_while_the_journal_is_halted_behind_a_commit_that_will_never_show() {
    static SECONDS: AtomicU64 = AtomicU64::new(1);
    let now = || UNIX_EPOCH + Duration::from_secs(SECONDS.load(Ordering::Relaxed));
    let (disk, db) = started(1, |builder| builder.wall_clock(now));
    let calls = db.table::<u8, Counter>("calls").unwrap();
    db.write(|tx| tx.incr(&calls, &0, 1).and(tx.expire(&calls, &0, Duration::from_secs(10))))
        .unwrap();
    disk.inject(Fault::Error, 0, is_journal_sync);
    assert_fails!(db.write(|tx| tx.persist(&calls, &0)), Error::OutcomeUnknown { .. });
    for (second, count) in [(10, Some(1)), (11, None)] {
        SECONDS.store(second, Ordering::Relaxed);
        db.collect_garbage();
        assert_eq!(db.snapshot().get(&calls, &0).unwrap(), count);
    }
}
