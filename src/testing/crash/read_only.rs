//! A read-only opening, with a writer or a fault at each of its steps.

use std::io::ErrorKind;
use std::path::Path;
use std::sync::atomic::AtomicUsize;

use super::fixture::*;
use crate::disk::{Disk, Mode};
use crate::sync::{Arc, Ordering, thread};
use crate::testing::simulated_disk::{Call, Fault, Operation, SimulatedDisk, Survival};
use crate::{Database, Error, Result};

const READER: &str = "reader";

fn is_reader() -> bool {
    thread::current().name() == Some(READER)
}

fn spawn_reader(disk: &SimulatedDisk) -> thread::JoinHandle<Result<Database>> {
    let builder = builder(disk);
    thread::Builder::new().name(READER.to_owned()).spawn(|| builder.open_read_only(DIR)).unwrap()
}

fn read(disk: &SimulatedDisk) -> Result<Vec<u32>> {
    builder(disk).open_read_only(DIR).map(|db| list(&db))
}

fn after_power_failure(disk: &SimulatedDisk) -> Vec<u32> {
    let fork = disk.fork(0);
    fork.fail_power(Survival::Nothing);
    list(&open(&fork))
}

/// A list of four, in a checkpoint and a segment.
fn checkpointed() -> (SimulatedDisk, Database) {
    let (disk, db) = started(2, |builder| builder.segment_bytes(4 * 512));
    db.checkpoint().unwrap();
    append_each(&db, 2..4);
    (disk, db)
}

/// Runs `write` before each of the reader's operations in turn.
fn at_every_step(
    start: fn() -> (SimulatedDisk, Database),
    write: impl Fn(&SimulatedDisk, &Database),
) {
    let counting = |disk: &SimulatedDisk, stalled| {
        let count = Arc::new(AtomicUsize::new(0));
        let own = Arc::clone(&count);
        (disk.stall(move |_| is_reader() && own.fetch_add(1, Ordering::Relaxed) == stalled), count)
    };
    let (disk, _db) = start();
    let (_stall, steps) = counting(&disk, usize::MAX);
    spawn_reader(&disk).join().unwrap().unwrap();

    let mut lengths = Vec::new();
    for step in 0..steps.load(Ordering::Relaxed) {
        let (disk, db) = start();
        let (stall, _) = counting(&disk, step);
        let reader = spawn_reader(&disk);
        stall.await_arrival();
        write(&disk, &db);
        drop(stall);
        let reader = reader.join().unwrap().unwrap_or_else(|error| panic!("step {step}: {error}"));
        let seen = list(&reader);
        assert!(seen.len() >= 4 && seen == first(seen.len() as u32), "step {step}: {seen:?}");
        reader.backup(BACKUP_DIR).unwrap();
        assert_eq!(list(&builder(&disk).open(BACKUP_DIR).unwrap()), seen, "step {step}");
        lengths.push(seen.len());
    }
    assert!(lengths.first() > lengths.last(), "the writer made no difference: {lengths:?}");
}

#[test]
fn segments_may_be_added_at_any_step() {
    at_every_step(checkpointed, |_, db| append_each(db, 4..12));
}

#[test]
fn a_checkpoint_may_remove_every_file_at_any_step() {
    at_every_step(checkpointed, |_, db| {
        append_each(db, 4..5);
        db.checkpoint().unwrap();
    });
}

#[test]
fn a_table_may_be_created_and_written_at_any_step() {
    at_every_step(checkpointed, |_, db| {
        let late = db.table::<u8, Trail>("late").unwrap();
        let mut tx = appending(db, 4);
        tx.update(&late, &0, vec![4]).unwrap();
        tx.commit().unwrap();
    });
}

#[test]
fn the_seal_may_be_overwritten_at_any_step() {
    let closed = || {
        let (disk, db) = checkpointed();
        db.close().unwrap();
        (disk, db)
    };
    at_every_step(closed, |disk, _| append_each(&open(disk), 4..6));
}

#[test]
fn a_crashed_segment_may_be_replaced_at_any_step() {
    let killed = || {
        let (disk, db) = checkpointed();
        disk.kill();
        let _ = db.close();
        disk.restart();
        (disk, db)
    };
    at_every_step(killed, |disk, _| append_each(&open(disk), 4..6));
}

#[test]
fn a_bad_batch_before_a_good_one_is_damage_only_if_it_stays_bad() {
    let (disk, _db) = started(4, |builder| builder);
    let dir = disk.open_dir(Path::new(DIR)).unwrap();
    let segment = dir.open("segment-00000000000000000000", Mode::Write).unwrap();
    let (offset, mut third) = (3 * 512, [0; 512]);
    segment.read_at(offset, &mut third).unwrap();
    segment.write_at(offset + 48, &[0; 8]).unwrap();
    assert_fails!(read(&disk), Error::Corrupt { offset: 1536, .. });

    // A read is not atomic, so it can meet one batch half written and the next one whole.
    let reads = AtomicUsize::new(0);
    let stall = disk.stall(move |operation| {
        operation.is(Call::Read, "segment-") && reads.fetch_add(1, Ordering::Relaxed) == 1
    });
    let reader = spawn_reader(&disk);
    stall.await_arrival();
    segment.write_at(offset, &third).unwrap();
    drop(stall);
    assert_eq!(list(&reader.join().unwrap().unwrap()), first(2));
}

#[test]
fn a_reader_that_is_always_overtaken_gives_up() {
    let (disk, db) = checkpointed();
    let stall = disk.stall(|operation| is_reader() && operation.is(Call::Open, "checkpoint-"));
    let reader = spawn_reader(&disk);
    for number in 4..4 + 64 {
        stall.await_arrival();
        append_each(&db, [number]);
        db.checkpoint().unwrap();
        stall.let_one_pass();
    }
    drop(stall);
    let is_busy = |error: &Error| matches!(error, Error::Io { cause, .. } if cause.kind() == ErrorKind::ResourceBusy);
    assert!(reader.join().unwrap().is_err_and(|error| is_busy(&error)));
}

#[test]
fn a_batch_that_the_writer_has_yet_to_sync_is_durable_once_it_is_shown() {
    let (disk, db) = started(2, |builder| builder);
    let stall = disk.stall(|operation| !is_reader() && is_journal_sync(operation));
    let commit = pending(appending(&db, 2).commit_async());
    stall.await_arrival();
    assert_eq!(after_power_failure(&disk), first(2));
    assert_eq!(list(&spawn_reader(&disk).join().unwrap().unwrap()), first(3));
    assert_eq!(after_power_failure(&disk), first(3));
    drop(stall);
    finish(commit).unwrap();
}

#[test]
fn a_batch_that_a_failed_sync_left_in_the_cache_is_not_shown() {
    let mut losses = 0;
    for seed in 0..16 {
        let disk = SimulatedDisk::new(seed);
        let db = open(&disk);
        append_each(&db, 0..2);
        disk.inject(Fault::Error, 0, is_journal_sync);
        assert_fails!(append(&db, 2), Error::OutcomeUnknown { .. });
        let durable = after_power_failure(&disk);
        assert_eq!(read(&disk).unwrap(), durable, "seed {seed}");
        losses += usize::from(durable == first(2));
    }
    assert!(losses > 0);
}

#[test]
fn a_full_disk_is_read_and_left_as_it_is() {
    let (disk, db) = checkpointed();
    disk.inject(Fault::NoRoom, 0, |operation| operation.call == Call::Create);
    assert_fails!(db.checkpoint(), Error::Io { .. });
    let before = disk.files();
    assert_eq!(read(&disk).unwrap(), first(4));
    assert!(disk.files() == before);
}

#[test]
fn a_batch_that_there_is_no_room_to_sync_is_left_out() {
    let (disk, _db) = checkpointed();
    disk.inject(Fault::Full, 0, is_journal_sync);
    assert_eq!(read(&disk).unwrap(), first(3));
}

#[test]
fn a_failure_of_any_operation_is_reported() {
    let (disk, _db) = checkpointed();
    for spared in 0.. {
        disk.inject(Fault::Error, spared, |_: &Operation| true);
        let opened = builder(&disk).open_read_only(DIR);
        if disk.struck().is_none() {
            assert!(opened.is_ok() && spared > 10);
            break;
        }
        assert_fails!(opened, Error::Io { .. });
    }
}
