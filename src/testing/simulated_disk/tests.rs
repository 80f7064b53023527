//! A disk that was kinder than it claims would let every crash test pass.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use super::contents::SECTOR_BYTES;
use super::{Fault, SimulatedDisk, Survival};
use crate::disk::{Access, Disk, File, Mode};

const OLD: [u8; SECTOR_BYTES] = [1; SECTOR_BYTES];
const NEW: [u8; SECTOR_BYTES] = [2; SECTOR_BYTES];

/// A disk whose one file durably holds `sectors` of [`OLD`].
fn disk_with_file(seed: u64, sectors: usize) -> (SimulatedDisk, Box<dyn File>) {
    let disk = SimulatedDisk::new(seed);
    disk.tamper(Path::new("/file"), Some(&OLD.repeat(sectors)));
    let file = disk.open(Path::new("/file"), Mode::Write).unwrap();
    (disk, file)
}

fn bytes(disk: &SimulatedDisk) -> Vec<u8> {
    disk.files().remove(Path::new("/file")).unwrap()
}

/// All that `look` finds over many power failures.
fn outcomes<T: Ord>(disk: &SimulatedDisk, look: impl Fn(&SimulatedDisk) -> T) -> BTreeSet<T> {
    let after_failure = |seed| {
        let disk = disk.fork(seed);
        disk.fail_power(Survival::Random);
        look(&disk)
    };
    (0..2000).map(after_failure).collect()
}

fn paths(disk: &SimulatedDisk) -> Vec<PathBuf> {
    disk.files().into_keys().collect()
}

#[test]
fn a_kill_keeps_the_cache_and_a_later_power_failure_loses_it() {
    let (disk, file) = disk_with_file(0, 1);
    file.write_at(0, &NEW).unwrap();
    disk.kill();
    assert!(file.sync().is_err() && file.write_at(0, &OLD).is_err());
    disk.restart();
    assert_eq!(bytes(&disk), NEW);
    disk.fail_power(Survival::Nothing);
    assert_eq!(bytes(&disk), OLD);
}

#[test]
fn unsynced_sectors_are_kept_dropped_zeroed_or_garbled_in_every_combination() {
    let (disk, file) = disk_with_file(0, 3);
    file.write_at(SECTOR_BYTES as u64, &NEW.repeat(2)).unwrap();
    let fates = outcomes(&disk, |disk| {
        let bytes = bytes(disk);
        assert_eq!(bytes[..SECTOR_BYTES], OLD);
        let fate = |sector: &[u8]| [NEW, OLD, [0; SECTOR_BYTES]].iter().position(|it| it == sector);
        bytes.chunks(SECTOR_BYTES).skip(1).map(fate).collect::<Vec<_>>()
    });
    assert_eq!(fates.len(), 4 * 4);
}

#[test]
fn an_unsynced_length_is_kept_lost_or_anything_between() {
    let (disk, file) = disk_with_file(0, 1);
    file.write_at(SECTOR_BYTES as u64, &[2; 3]).unwrap();
    assert_eq!(outcomes(&disk, |disk| bytes(disk).len() - SECTOR_BYTES), (0..=3).collect());
    file.sync().unwrap();
    assert_eq!(outcomes(&disk, bytes), [[&OLD[..], &[2; 3]].concat()].into());
}

#[test]
fn what_a_failed_sync_abandoned_stays_readable_and_no_later_sync_writes_it() {
    let is_lost = |seed| {
        let (disk, file) = disk_with_file(seed, 1);
        file.write_at(0, &NEW).unwrap();
        disk.inject(Fault::Error, 0, |_| true);
        assert!(file.sync().is_err());
        file.sync().unwrap();
        assert_eq!(bytes(&disk), NEW);
        let durable = disk.fork(seed);
        durable.fail_power(Survival::Nothing);
        disk.evict();
        assert_eq!(bytes(&disk), bytes(&durable));
        bytes(&durable) != NEW
    };
    assert_eq!((0..50).map(is_lost).collect::<BTreeSet<_>>(), [false, true].into());
}

#[test]
fn unsynced_directory_changes_are_lost_independently_and_a_rename_is_atomic() {
    let (disk, _) = disk_with_file(0, 1);
    disk.rename(Path::new("/file"), Path::new("/renamed")).unwrap();
    disk.open(Path::new("/later"), Mode::Create).unwrap().sync().unwrap();
    let expected: [&[&str]; 4] =
        [&["/file"], &["/renamed"], &["/file", "/later"], &["/later", "/renamed"]];
    let expected = expected.map(|names| names.iter().map(PathBuf::from).collect());
    assert_eq!(outcomes(&disk, paths), expected.into());
    disk.sync_dir(Path::new("/")).unwrap();
    assert_eq!(outcomes(&disk, paths), [paths(&disk)].into());
}

#[test]
fn a_synced_file_can_be_lost_until_every_new_directory_above_it_is_synced() {
    let path = Path::new("/new/newer/file");
    for unsynced in path.ancestors().skip(1).map(Some).chain([None]) {
        let disk = SimulatedDisk::new(0);
        disk.create_dir(path.parent().unwrap()).unwrap();
        disk.open(path, Mode::Create).unwrap().sync().unwrap();
        for dir in path.ancestors().skip(1).filter(|dir| Some(*dir) != unsynced) {
            disk.sync_dir(dir).unwrap();
        }
        disk.fail_power(Survival::Nothing);
        assert_eq!(paths(&disk).is_empty(), unsynced.is_some());
    }
}

#[test]
fn a_fault_strikes_the_chosen_operation_and_only_a_full_disk_lasts() {
    for fault in [Fault::Error, Fault::LateError, Fault::ShortWrite, Fault::Full] {
        let (disk, file) = disk_with_file(0, 0);
        disk.inject(fault, 1, |_| true);
        file.write_at(0, &OLD).unwrap();
        let error = file.write_at(SECTOR_BYTES as u64, &NEW).unwrap_err();
        let written = bytes(&disk).len() - SECTOR_BYTES;
        match fault {
            Fault::Error => assert_eq!(written, 0),
            Fault::LateError => assert_eq!(written, SECTOR_BYTES),
            _ => assert!((1..SECTOR_BYTES).contains(&written)),
        }
        assert_eq!(error.kind() == ErrorKind::StorageFull, fault == Fault::Full);
        assert_eq!(file.write_at(0, &OLD).is_err(), fault == Fault::Full);
    }
}

#[test]
fn a_lock_is_shared_only_among_inspectors() {
    let (disk, _) = disk_with_file(0, 0);
    let lock = |access| disk.try_lock(Path::new("/file"), access).unwrap();
    let inspectors = [lock(Access::Inspect).unwrap(), lock(Access::Inspect).unwrap()];
    assert!(lock(Access::Own).is_none());
    drop(inspectors);
    let _owner = lock(Access::Own).unwrap();
    assert!(lock(Access::Own).is_none() && lock(Access::Inspect).is_none());
}
