//! A fault at every operation of moving a format 1 directory to format 2.
//!
//! The directories are those that `tests/upgrade` and `tests/process` describe. The first has keys
//! that format 2 spells differently, and the second ends with an empty segment.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::Path;

use super::fixture::{DIR, builder, kill, open, path_of};
use super::harness::Ending;
use super::layout::batches;
use crate::testing::simulated_disk::{Fault, SimulatedDisk};
use crate::types::Counter;
use crate::{Database, Error, Isolation, NewRows, OldRow, Result};

const STORED: [&str; 2] = ["tests/upgrade/database", "tests/process/format1"];

type Hits = BTreeMap<IpAddr, i64>;

/// What may be a directory's first write.
#[derive(Clone, Copy, Debug)]
enum Step {
    /// Increments one stored key and deletes another.
    Commit,
    NewTable,
    Checkpoint,
    /// To the same types, so that the rows must be just as they were.
    Migrate,
    DropNewTable,
    /// Not a write, though it is journaled: it only moves the clock.
    Skip,
}

const SCRIPTS: [[Step; 4]; 5] = [
    [Step::Skip, Step::Skip, Step::Commit, Step::Checkpoint],
    [Step::Commit, Step::Checkpoint, Step::Commit, Step::NewTable],
    [Step::NewTable, Step::Commit, Step::Commit, Step::Checkpoint],
    [Step::Checkpoint, Step::Commit, Step::NewTable, Step::Checkpoint],
    [Step::Migrate, Step::Commit, Step::NewTable, Step::DropNewTable],
];

fn holding(stored: &str, seed: u64) -> SimulatedDisk {
    let disk = SimulatedDisk::new(seed);
    for entry in Path::new(env!("CARGO_MANIFEST_DIR")).join(stored).read_dir().unwrap() {
        let entry = entry.unwrap();
        let bytes = std::fs::read(entry.path()).unwrap();
        disk.tamper(&Path::new(DIR).join(entry.file_name()), Some(&bytes));
    }
    disk
}

fn hits(db: &Database) -> Result<Hits> {
    db.snapshot().iter(&db.table::<IpAddr, Counter>("hits")?)?.collect()
}

fn address(last: u8) -> IpAddr {
    [10, 0, 0, last].into()
}

fn after_commits(mut hits: Hits, commits: i64) -> Hits {
    if commits > 0 {
        *hits.entry(address(1)).or_default() += commits;
        hits.remove(&address(3));
    }
    hits
}

fn play(db: &Database, script: &[Step], acknowledged: &mut i64) -> Result<()> {
    script.iter().try_for_each(|step| match step {
        Step::Commit => {
            let table = db.table::<IpAddr, Counter>("hits")?;
            db.transact(Isolation::Causal, |tx| {
                tx.incr(&table, &address(1), 1)?;
                tx.delete(&table, &address(3))
            })?;
            *acknowledged += 1;
            Ok(())
        }
        Step::NewTable => db.table::<IpAddr, Counter>("new").map(drop),
        Step::Checkpoint => db.checkpoint(),
        Step::Migrate => {
            let copy = |old: OldRow<'_, IpAddr, Counter>, new: &mut NewRows<IpAddr, Counter>| {
                new.put(old.key()?, old.value()?)
            };
            db.migrate("hits", 1, copy).map(drop)
        }
        Step::DropNewTable => db.drop_table("new"),
        Step::Skip => db.begin_at(db.snapshot().timestamp().next()).map(drop),
    })
}

fn format_of(file: &[u8]) -> Option<u8> {
    batches(file).iter().map(|batch| file[batch.bytes.start + 8]).max()
}

/// The older release goes by the manifest, so nothing that it would misread may come before that.
fn assert_old_release_refuses_or_reads(disk: &SimulatedDisk) {
    let mut files = disk.files();
    if format_of(&files[&path_of("anabranch.manifest")]) == Some(1) {
        files.retain(|path, _| path.extension().is_none_or(|it| it != "tmp"));
        assert!(files.values().all(|file| format_of(file) <= Some(1)), "{:?}", files.keys());
    }
}

/// Returns whether the fault found an operation to strike.
fn strike(stored: &str, script: &[Step], fault: Fault, spared: usize) -> bool {
    let disk = holding(stored, spared as u64);
    let before = hits(&open(&disk.fork(0))).unwrap();
    disk.inject(fault, spared, |_| true);
    let mut acknowledged = 0;
    let outcome = builder(&disk).open(DIR).and_then(|db| {
        let played = play(&db, script, &mut acknowledged);
        disk.kill();
        played
    });
    let was_struck = disk.struck().is_some();
    let is_of_disk = |error: &Error| {
        matches!(error, Error::Io { .. } | Error::Halted { .. } | Error::OutcomeUnknown { .. })
    };
    assert!(
        outcome.is_ok() || (was_struck && outcome.as_ref().is_err_and(is_of_disk)),
        "{outcome:?}"
    );
    match Ending::ALL[spared % Ending::ALL.len()] {
        Ending::PowerFailure(survival) => disk.fail_power(survival),
        Ending::Close | Ending::Kill => disk.restart(),
    }
    assert_old_release_refuses_or_reads(&disk);

    // The table is not open for this checkpoint, which must therefore go by the bytes.
    let db = open(&disk);
    db.checkpoint().unwrap();
    kill(&disk, db);
    let found = hits(&open(&disk)).unwrap();
    let allowed = [0, 1].map(|unknown| after_commits(before.clone(), acknowledged + unknown));
    assert!(allowed.contains(&found), "{stored}, {script:?}, {fault:?} after {spared}: {found:?}");
    was_struck
}

#[test]
fn a_fault_at_any_operation_of_an_upgrade_loses_nothing_and_brings_nothing_back() {
    for (stored, script) in STORED.into_iter().flat_map(|it| SCRIPTS.map(|script| (it, script))) {
        for fault in Fault::ALL {
            let points = (0..).take_while(|&spared| strike(stored, &script, fault, spared)).count();
            assert!(points > 5, "{fault:?} struck {points} times");
        }
    }
}

#[test]
fn renaming_or_dropping_is_a_first_write_too() {
    let changes: [fn(&Database) -> Result<()>; 2] =
        [|db| db.rename_table("hits", "visits"), |db| db.drop_table("hits")];
    for change in changes {
        let disk = holding(STORED[0], 0);
        let db = open(&disk);
        change(&db).unwrap();
        assert_eq!(format_of(&disk.files()[&path_of("anabranch.manifest")]), Some(2));
        kill(&disk, db);
        assert!(!open(&disk).tables().contains(&"hits".to_owned()));
    }
}

#[test]
fn no_opening_upgrades_whether_it_fails_repairs_or_changes_a_setting() {
    for (stored, fault) in STORED.into_iter().flat_map(|it| Fault::ALL.map(|fault| (it, fault))) {
        for spared in 0.. {
            let disk = holding(stored, 0);
            // Debris after the last batch, as a crash leaves it.
            let (path, bytes) = disk.files().pop_last().unwrap();
            disk.tamper(&path, Some(&[&bytes[..], b"torn"].concat()));
            disk.inject(fault, spared, |_| true);
            drop(builder(&disk).retention(crate::Retention::Everything).open(DIR));
            assert_eq!(format_of(&disk.files()[&path_of("anabranch.manifest")]), Some(1));
            assert_old_release_refuses_or_reads(&disk);
            if disk.struck().is_none() {
                break;
            }
        }
    }
}
