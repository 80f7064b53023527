//! Checkpoints, and what the next run finds after them.

use super::fixture::*;
use crate::testing::simulated_disk::{Call, Fault, SimulatedDisk, Survival};
use crate::types::{Counter, Register, Set};
use crate::{Builder, Database, Error, Isolation};

fn small_segments(builder: Builder) -> Builder {
    builder.segment_bytes(1024)
}

/// Appends `number` and adds it to a counter, in one commit.
fn append_and_count(db: &Database, number: u32) -> crate::Result<()> {
    let mut tx = appending(db, number);
    tx.incr(&db.table::<u8, Counter>("sum")?, &0, number.into())?;
    tx.commit().map(drop)
}

#[track_caller]
fn assert_counted_once(db: &Database, count: u32) {
    assert_eq!(list(db), first(count));
    let sum = db.snapshot().get(&db.table::<u8, Counter>("sum").unwrap(), &0).unwrap();
    assert_eq!(sum, Some((0..i64::from(count)).sum()));
}

#[test]
fn a_power_failure_at_any_step_of_a_rotation_or_checkpoint_loses_nothing() {
    for spared in 0.. {
        let (disk, db) = started(2, |it| it);
        db.checkpoint().unwrap();
        append_each(&db, 2..4);
        disk.inject(Fault::Kill, spared, |_| true);
        // A checkpoint begins with a rotation.
        let outcome = db.checkpoint();
        if disk.struck().is_none() {
            return assert!(outcome.is_ok() && spared > 15);
        }
        kill(&disk, db);
        for seed in 0..20 {
            let disk = disk.fork(seed);
            disk.fail_power(Survival::Random);
            assert_eq!(list(&open(&disk)), first(4));
        }
    }
}

/// A disk whose process died with a checkpoint in force, after removing this many old segments.
fn killed_while_removing(removed: usize) -> SimulatedDisk {
    let (disk, db) = started(0, small_segments);
    (0..7).try_for_each(|number| append_and_count(&db, number)).unwrap();
    disk.inject(Fault::Kill, removed, |it| it.is(Call::Remove, "segment-"));
    assert_fails!(db.checkpoint(), Error::Io { .. });
    kill(&disk, db);
    assert_eq!(files_named(&disk, "segment-").len(), 5 - removed);
    disk
}

#[test]
fn a_crash_between_a_checkpoint_and_the_removal_of_segments_applies_nothing_twice() {
    for disk in (0..4).map(killed_while_removing) {
        assert_counted_once(&open(&disk), 7);
        assert_eq!(files_named(&disk, "segment-").len(), 1);
        // The removals were not synced, so this brings the segments back.
        disk.fail_power(Survival::Nothing);
        assert_counted_once(&open(&disk), 7);
    }
}

#[test]
fn crashing_again_and_again_during_recovery_applies_nothing_twice() {
    let disk = killed_while_removing(0);
    for (spared, number) in (0..20).zip(7..) {
        let db = open(&disk);
        append_and_count(&db, number).unwrap();
        kill(&disk, db);
        for _ in 0..3 {
            disk.inject(Fault::Kill, spared, |_| true);
            drop(builder(&disk).open(DIR));
            disk.fail_power(Survival::Random);
        }
        assert_counted_once(&open(&disk), number + 1);
    }
}

#[test]
fn after_a_checkpoint_with_an_empty_journal_all_is_visible_and_timestamps_go_on_rising() {
    let (disk, db) = started(2, |it| it);
    appending(&db, 2).commit_at(500).unwrap();
    let highest = db.begin_at(900).unwrap().snapshot_timestamp();
    db.checkpoint().unwrap();
    cut_power(&disk, db);

    let db = open(&disk);
    assert_eq!((db.stats().journal_bytes, list(&db)), (0, first(3)));
    assert_fails!(appending(&db, 3).commit_at(899), Error::BeforeSnapshot { .. });
    assert!(append(&db, 3).unwrap() >= highest);
}

#[test]
fn a_table_left_unopened_through_checkpoints_is_whole_in_the_next_run() {
    let tables = |db: &Database| {
        let sets = db.table::<u8, Set<u32>>("sets").unwrap();
        (sets, db.table::<u8, Register<String>>("notes").unwrap())
    };
    let (disk, db) = started(0, small_segments);
    let (sets, notes) = tables(&db);
    // Enough edits that the set is journalled both whole and as effects, on both sides of a checkpoint.
    for number in 0..60 {
        let mut tx = appending(&db, number);
        tx.add(&sets, &0, number).unwrap();
        tx.remove(&sets, &0, number.wrapping_sub(3)).unwrap();
        tx.put(&notes, &(number as u8), number.to_string()).unwrap();
        tx.delete(&notes, &(number as u8).wrapping_sub(2)).unwrap();
        tx.commit().unwrap();
        if number == 20 {
            db.checkpoint().unwrap();
        }
    }
    db.close().unwrap();

    for _ in 0..2 {
        let db = open(&disk);
        let other = db.table::<u8, Counter>("other").unwrap();
        db.transact(Isolation::Causal, |tx| tx.incr(&other, &0, 1)).unwrap();
        db.checkpoint().unwrap();
        assert_eq!(db.stats().journal_bytes, 0);
        cut_power(&disk, db);
    }

    let db = open(&disk);
    let ((sets, notes), snapshot) = (tables(&db), db.snapshot());
    assert_eq!(list(&db), first(60));
    assert!(snapshot.get(&sets, &0).unwrap().unwrap().iter().eq(&[57, 58, 59]));
    let mut notes: Vec<_> = snapshot.iter(&notes).unwrap().map(Result::unwrap).collect();
    notes.sort();
    assert_eq!(notes, [(58, "58".to_owned()), (59, "59".to_owned())]);
}

#[test]
fn commits_and_new_tables_go_on_during_a_checkpoint_and_survive_it() {
    for call in [Call::Create, Call::Write, Call::Sync, Call::Rename] {
        let (disk, db) = started(2, small_segments);
        std::thread::scope(|scope| {
            let stall = disk.stall(move |it| it.is(call, "checkpoint-"));
            scope.spawn(|| db.checkpoint().unwrap());
            stall.await_arrival();
            db.transact(Isolation::Causal, |tx| tx.incr(&db.table::<u8, Counter>("sum")?, &0, 1))
                .unwrap();
            (2..7).try_for_each(|number| append_and_count(&db, number)).unwrap();
            db.collect_garbage();
        });
        cut_power(&disk, db);
        assert_counted_once(&open(&disk), 7);
    }
}

#[test]
fn automatic_checkpoints_remove_the_journal_and_lose_nothing_in_a_power_failure() {
    let (disk, db) = started(40, |it| small_segments(it).maintained());
    let first_segment = path_of("segment-00000000000000000000");
    wait_until(|| !files_named(&disk, "segment-").contains(&first_segment));
    cut_power(&disk, db);
    assert_eq!(list(&open(&disk)), first(40));
}

#[test]
fn under_periodic_a_commit_becomes_durable_without_being_asked() {
    let interval = std::time::Duration::from_millis(5);
    let (disk, db) = started(0, |it| it.durability(crate::Durability::Periodic(interval)));
    append(&db, 0).unwrap();
    wait_until(|| db.stats().syncs > 0);
    cut_power(&disk, db);
    assert_eq!(list(&open(&disk)), first(1));
}

#[test]
fn a_backup_of_a_database_in_memory_is_durable_when_it_returns() {
    let disk = SimulatedDisk::new(0);
    let db = builder(&disk).in_memory();
    append_each(&db, 0..3);
    db.backup(DIR).unwrap();
    cut_power(&disk, db);
    assert_eq!(list(&open(&disk)), first(3));
}
