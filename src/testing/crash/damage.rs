//! Files that are torn, rotten, missing or someone else's.

use std::ops::Range;
use std::path::{Path, PathBuf};

use fastrand::Rng;

use super::fixture::*;
use super::layout::batches;
use crate::testing::simulated_disk::{Call, Fault, SimulatedDisk};
use crate::{Error, StoreKind};

const SECTOR_BYTES: usize = 512;

/// A database that was killed between writing a batch of several sectors and syncing it.
struct UnsyncedTail {
    disk: SimulatedDisk,
    path: PathBuf,
    /// The segment before the batch was written, and after.
    old: Vec<u8>,
    new: Vec<u8>,
    tail: Range<usize>,
}

impl UnsyncedTail {
    const ACKNOWLEDGED: u32 = 2;
    const WRITTEN: u32 = 100;

    fn new(overwrites_seal: bool) -> Self {
        let (disk, mut db) = started(Self::ACKNOWLEDGED, |it| it.durability(ON_DEMAND));
        if overwrites_seal {
            db.close().unwrap();
            db = builder(&disk).durability(ON_DEMAND).open(DIR).unwrap();
        }
        let path = files_named(&disk, "segment-").remove(0);
        let old = disk.files().remove(&path).unwrap();
        (Self::ACKNOWLEDGED..Self::WRITTEN).for_each(|number| _ = append(&db, number).unwrap());
        disk.inject(Fault::Kill, 0, is_journal_sync);
        assert_fails!(db.sync(), Error::Halted { .. });
        kill(&disk, db);
        let new = disk.files().remove(&path).unwrap();
        let tail = batches(&new).pop().unwrap().bytes;
        assert!(tail.len() > 2 * SECTOR_BYTES);
        Self { disk, path, old, new, tail }
    }

    /// Requires the segment, so altered, to open to a prefix and to take more commits.
    fn assert_recovers(&self, alter: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = self.new.clone();
        alter(&mut bytes);
        let is_whole = bytes.get(self.tail.clone()) == Some(&self.new[self.tail.clone()]);
        let count = if is_whole { Self::WRITTEN } else { Self::ACKNOWLEDGED };
        let disk = self.disk.fork(0);
        disk.tamper(&self.path, Some(&bytes));

        let db = open(&disk);
        append(&db, count).unwrap();
        assert_eq!(list(&db), first(count + 1));
        cut_power(&disk, db);
        assert_eq!(list(&open(&disk)), first(count + 1));
    }

    fn assert_recovers_at_every_offset(mut alter: impl FnMut(&mut Vec<u8>, usize)) {
        let unsynced = Self::new(false);
        for offset in unsynced.tail.start..=unsynced.tail.end {
            unsynced.assert_recovers(|bytes| alter(bytes, offset));
        }
    }
}

#[test]
fn an_unsynced_tail_cut_at_any_offset_opens_to_a_prefix() {
    UnsyncedTail::assert_recovers_at_every_offset(Vec::truncate);
}

#[test]
fn an_unsynced_tail_zeroed_from_any_offset_opens_to_a_prefix() {
    UnsyncedTail::assert_recovers_at_every_offset(|bytes, offset| bytes[offset..].fill(0));
}

#[test]
fn an_unsynced_tail_garbled_at_any_offset_opens_to_a_prefix() {
    let mut rng = Rng::with_seed(0);
    UnsyncedTail::assert_recovers_at_every_offset(|bytes, offset| {
        let length = 1 << rng.u8(..11);
        rng.fill(&mut bytes[offset..][..length]);
    });
}

#[test]
fn an_unsynced_tail_of_which_any_sectors_landed_opens_to_a_prefix() {
    for unsynced in [false, true].map(UnsyncedTail::new) {
        let sectors: Vec<_> = unsynced.tail.clone().step_by(SECTOR_BYTES).collect();
        for landed in 0..1_u32 << sectors.len() {
            unsynced.assert_recovers(|bytes| {
                for (_, &start) in (0..).zip(&sectors).filter(|(bit, _)| landed >> bit & 1 == 0) {
                    let sector = start..start + SECTOR_BYTES;
                    bytes[sector.clone()].copy_from_slice(&unsynced.old[sector]);
                }
            });
        }
    }
}

const SPREAD_COMMITS: u32 = 10;

/// A database with a checkpoint, two full segments, and a last one with two batches.
fn spread_over_files() -> (SimulatedDisk, crate::Database) {
    let (disk, db) = started(2, |it| it.segment_bytes(3 * SECTOR_BYTES as u64));
    db.checkpoint().unwrap();
    append_each(&db, 2..SPREAD_COMMITS);
    assert_eq!(files_named(&disk, "segment-").len(), 3);
    (disk, db)
}

fn closed_over_files() -> SimulatedDisk {
    let (disk, db) = spread_over_files();
    db.close().unwrap();
    disk
}

fn with_flip(disk: &SimulatedDisk, path: &Path, offset: usize) -> SimulatedDisk {
    let mut bytes = disk.files().remove(path).unwrap();
    bytes[offset] ^= [0x01, 0x80, 0xff][offset % 3];
    let damaged = disk.fork(0);
    damaged.tamper(path, Some(&bytes));
    damaged
}

#[track_caller]
fn assert_corrupt(disk: &SimulatedDisk, file: &Path, at: usize) {
    assert_fails!(try_open(disk), Error::Corrupt { path, offset } if path == file && *offset == at as u64);
}

#[test]
fn a_flip_of_any_byte_of_any_file_is_reported_with_its_place_or_harms_nothing() {
    let disk = closed_over_files();
    let segments = files_named(&disk, "segment-");
    for (path, bytes) in disk.files() {
        let mut needed = batches(&bytes);
        // A segment's seal, like the zeros after it, holds no data.
        needed.retain(|batch| !(batch.is_seal && segments.contains(&path)));
        for offset in 0..bytes.len() {
            let damaged = with_flip(&disk, &path, offset);
            match needed.iter().find(|batch| batch.bytes.contains(&offset)) {
                Some(batch) => assert_corrupt(&damaged, &path, batch.bytes.start),
                None => assert_eq!(list(&open(&damaged)), first(SPREAD_COMMITS)),
            }
        }
    }
}

#[test]
fn after_a_crash_a_flip_before_the_last_batch_is_never_taken_for_a_torn_tail() {
    let (disk, db) = spread_over_files();
    cut_power(&disk, db);
    let path = files_named(&disk, "segment-").pop().unwrap();
    // The header, and then the first of two batches.
    for offset in 0..2 * SECTOR_BYTES {
        assert_corrupt(
            &with_flip(&disk, &path, offset),
            &path,
            offset / SECTOR_BYTES * SECTOR_BYTES,
        );
    }
}

#[test]
fn after_a_crash_a_last_segment_that_has_lost_its_header_is_never_taken_for_a_new_one() {
    let (disk, db) = spread_over_files();
    cut_power(&disk, db);
    let path = files_named(&disk, "segment-").pop().unwrap();
    let whole = disk.files().remove(&path).unwrap();
    for bytes in [Vec::new(), whole[..SECTOR_BYTES - 1].to_vec(), vec![0; whole.len()]] {
        disk.tamper(&path, Some(&bytes));
        assert_corrupt(&disk, &path, 0);
    }
}

#[test]
fn a_checkpoint_mends_a_file_that_was_damaged_while_its_tables_were_in_memory() {
    for prefix in ["checkpoint-", "segment-"] {
        let (disk, db) = spread_over_files();
        let file = files_named(&disk, prefix).remove(0);
        disk.tamper(&file, Some(&with_flip(&disk, &file, SECTOR_BYTES + 50).files()[&file]));
        db.checkpoint().unwrap();
        cut_power(&disk, db);
        assert_eq!(list(&open(&disk)), first(SPREAD_COMMITS));
    }
}

#[test]
fn a_segment_damaged_after_opening_is_reported_by_the_table_with_its_batch() {
    let disk = closed_over_files();
    let db = open(&disk);
    let file = files_named(&disk, "segment-").remove(0);
    let second = batches(&disk.files()[&file]).remove(2);
    disk.tamper(&file, Some(&with_flip(&disk, &file, second.payload.end - 2).files()[&file]));
    let at = second.bytes.start as u64;
    assert_fails!(db.table::<u8, Trail>("trail"), Error::Corrupt { path, offset } if *path == file && *offset == at);
}

#[test]
fn a_table_that_was_appended_to_the_manifest_outlasts_a_flip_in_either_copy() {
    let (disk, db) = started(2, |it| it);
    cut_power(&disk, db);
    let path = path_of("anabranch.manifest");
    let appended = batches(&disk.files()[&path]).split_off(2);
    assert_eq!(appended.len(), 2);
    for offset in appended.into_iter().flat_map(|batch| batch.bytes) {
        assert_eq!(list(&open(&with_flip(&disk, &path, offset))), first(2));
    }
}

#[test]
fn once_recovered_the_last_batch_is_never_taken_for_a_torn_tail() {
    let (disk, db) = spread_over_files();
    cut_power(&disk, db);
    cut_power(&disk, open(&disk));
    let path = files_named(&disk, "segment-").pop().unwrap();
    assert_corrupt(&with_flip(&disk, &path, 2 * SECTOR_BYTES), &path, 2 * SECTOR_BYTES);
}

#[test]
fn a_closed_journal_or_a_backup_that_has_lost_its_end_is_never_taken_for_a_torn_tail() {
    let (disk, crashing) = spread_over_files();
    cut_power(&disk, crashing);
    // This run commits nothing, and must still vouch for what it recovered.
    let db = open(&disk);
    db.backup(BACKUP_DIR).unwrap();
    db.close().unwrap();
    let name = files_named(&disk, "segment-").pop().unwrap().file_name().unwrap().to_owned();
    for dir in [DIR, BACKUP_DIR] {
        let file = Path::new(dir).join(&name);
        for kept in [0, SECTOR_BYTES, 2 * SECTOR_BYTES, 3 * SECTOR_BYTES - 1] {
            let damaged = disk.fork(0);
            damaged.tamper(&file, Some(&disk.files()[&file][..kept]));
            let at = (kept / SECTOR_BYTES * SECTOR_BYTES) as u64;
            assert_fails!(builder(&damaged).open(dir), Error::Corrupt { path, offset } if *path == file && *offset == at);
        }
    }
}

#[test]
fn a_checkpoint_damaged_after_opening_is_reported_by_the_table_and_never_carried_forward() {
    let disk = closed_over_files();
    let db = open(&disk);
    let file = files_named(&disk, "checkpoint-").remove(0);
    disk.tamper(&file, Some(&with_flip(&disk, &file, 50).files()[&file]));
    assert_fails!(db.table::<u8, Trail>("trail"), Error::Corrupt { path, offset: 0 } if *path == file);
    assert_fails!(db.checkpoint(), Error::Corrupt { path, offset: 0 } if *path == file);
}

#[test]
fn the_journal_store_reports_a_flip_in_a_value_that_it_reads_back() {
    let (disk, db) = started(1, |it| it.store(StoreKind::Journal).cache_bytes(0));
    let file = files_named(&disk, "segment-").remove(0);
    let mut bytes = disk.files().remove(&file).unwrap();
    let value_end = batches(&bytes)[1].payload.end - 1;
    bytes[value_end - 1] ^= 1;
    disk.tamper(&file, Some(&bytes));
    assert_fails!(db.snapshot().get(&trail(&db), &0), Error::Corrupt { path, .. } if *path == file);
}

#[test]
fn a_backup_reports_damage_instead_of_copying_it() {
    let (disk, db) = spread_over_files();
    let files = [files_named(&disk, "checkpoint-"), files_named(&disk, "segment-")].concat();
    for (number, file) in files.iter().enumerate() {
        let whole = disk.files().remove(file).unwrap();
        disk.tamper(file, Some(&with_flip(&disk, file, 50).files()[file]));
        let copied = db.backup(format!("{BACKUP_DIR}/{number}"));
        assert_fails!(copied, Error::Corrupt { path, offset: 0 } if path == file);
        disk.tamper(file, Some(&whole));
    }
}

#[test]
fn recovery_never_seals_a_batch_that_left_the_cache_while_it_ran() {
    for seed in 0..20 {
        let disk = SimulatedDisk::new(seed);
        let db = open(&disk);
        append_each(&db, 0..2);
        disk.inject(Fault::Error, 0, is_journal_sync);
        assert_fails!(append(&db, 2), Error::OutcomeUnknown { .. });
        kill(&disk, db);

        std::thread::scope(|scope| {
            let stall = disk.stall(|it| it.is(Call::Create, "segment-"));
            // This opening may fail, since what it had read is gone. The next must not.
            scope.spawn(|| builder(&disk).open(DIR).map(drop));
            stall.await_arrival();
            disk.evict();
        });
        assert!([first(2), first(3)].contains(&list(&open(&disk))));
    }
}

#[test]
fn all_segments_are_replayed_and_any_missing_file_is_an_error_that_names_it() {
    let disk = closed_over_files();
    assert_eq!(list(&open(&disk)), first(SPREAD_COMMITS));
    for file in disk.files().into_keys().filter(|path| *path != path_of("anabranch.lock")) {
        let damaged = disk.fork(0);
        damaged.tamper(&file, None);
        assert_fails!(try_open(&damaged), Error::MissingFile { path } if *path == file);
    }
}

#[test]
fn a_checkpoint_or_finished_segment_that_lacks_whole_batches_is_corrupt() {
    let disk = closed_over_files();
    let finished = [files_named(&disk, "checkpoint-"), files_named(&disk, "segment-")[..2].into()];
    for path in finished.concat() {
        let bytes = disk.files().remove(&path).unwrap();
        for batch in batches(&bytes) {
            let damaged = disk.fork(0);
            damaged.tamper(&path, Some(&bytes[..batch.bytes.start]));
            assert_corrupt(&damaged, &path, batch.bytes.start);
        }
    }
}

#[test]
fn a_segment_of_another_database_or_under_another_name_is_corrupt() {
    let disk = closed_over_files();
    let segments = files_named(&disk, "segment-");
    for stranger in [&closed_over_files().files()[&segments[1]], &disk.files()[&segments[0]]] {
        let damaged = disk.fork(0);
        damaged.tamper(&segments[1], Some(stranger));
        assert_corrupt(&damaged, &segments[1], 0);
    }
}

#[test]
fn a_manifest_older_than_the_journal_is_corrupt_and_no_segment_is_removed() {
    let (disk, db) = started(0, |it| it.segment_bytes(1));
    let path = path_of("anabranch.manifest");
    let stale = disk.files().remove(&path).unwrap();
    append_each(&db, 0..3);
    db.close().unwrap();
    disk.tamper(&path, Some(&stale));
    assert_corrupt(&disk, &path, 0);
}

#[test]
fn a_directory_with_someone_elses_files_is_refused_by_name_with_nothing_written() {
    for name in ["notes.txt", "segment-1", "000001.log", "notes.tmp"] {
        let disk = SimulatedDisk::new(0);
        disk.tamper(&path_of(name), Some(b"not ours"));
        assert_fails!(try_open(&disk), Error::ForeignFile { path } if *path == path_of(name));
    }
}

#[test]
fn a_newer_format_is_refused_by_name_with_nothing_written() {
    let disk = closed_over_files();
    let manifest = path_of("anabranch.manifest");
    let mut bytes = disk.files().remove(&manifest).unwrap();
    batches(&bytes).iter().for_each(|copy| bytes[copy.bytes.start + 8] = 3);
    disk.tamper(&manifest, Some(&bytes));
    disk.tamper(&path_of("anabranch.lock"), None);
    assert_fails!(
        try_open(&disk),
        Error::UnsupportedFormat { path, found: 3, supported: 2 } if *path == manifest
    );
}
