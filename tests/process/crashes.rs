//! What opening makes of a directory that was not closed.

use std::fs;
use std::path::Path;

use anabranch::{Database, Error};

use crate::files::{fingerprint, last_segment, named};
use crate::rows::*;
use crate::stages::{alone, crash, in_stages};
use crate::support::pending;

/// Commits to the database that `start` gives, crashes, and empties the last segment.
fn emptied_segment_is_corrupt(start: fn(&Path) -> Database) {
    let write = |dir: &Path| {
        let db = start(dir);
        put_each(&db, &rows(&db), 100..103);
        crash()
    };
    let reopen = |dir: &Path| {
        let segment = last_segment(dir);
        fs::write(&segment, []).unwrap();
        let untouched = fingerprint(dir);
        assert_fails!(Database::open(dir), Error::Corrupt { path, .. } if path == segment);
        assert_eq!(fingerprint(dir), untouched);
    };
    in_stages(&[&write, &reopen]);
}

#[test]
fn an_emptied_first_segment_is_corrupt() {
    emptied_segment_is_corrupt(|dir| Database::open(dir).unwrap());
}

#[test]
fn an_emptied_segment_after_a_checkpoint_is_corrupt() {
    emptied_segment_is_corrupt(|dir| {
        let db = Database::open(dir).unwrap();
        put_each(&db, &rows(&db), 0..5);
        db.checkpoint().unwrap();
        db
    });
}

#[test]
fn an_emptied_segment_after_a_full_one_is_corrupt() {
    emptied_segment_is_corrupt(|dir| {
        let db = journal_store().segment_bytes(32 << 10).open(dir).unwrap();
        fill(&db, &rows(&db), 0..40, ROW_BYTES);
        db
    });
}

#[test]
fn a_last_segment_that_never_had_a_commit_is_not_corrupt() {
    let write = |dir: &Path| {
        let db = Database::open(dir).unwrap();
        put_each(&db, &rows(&db), 0..5);
        db.checkpoint().unwrap();
        crash()
    };
    in_stages(&[&write, &|dir| assert_opens_with(dir, 0..5)]);
}

/// The first release wrote `format1/`: it put an empty value at key 7, checkpointed and closed.
/// It is never regenerated.
#[test]
fn an_empty_segment_that_the_first_release_wrote_is_not_corrupt() {
    alone(|dir| {
        let stored = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/process/format1");
        for file in named(&stored, "") {
            fs::copy(&file, dir.join(file.file_name().unwrap())).unwrap();
        }
        assert_eq!(last_segment(dir).metadata().unwrap().len(), 0);
        let db = Database::open(dir).unwrap();
        let table = rows(&db);
        assert_eq!(db.snapshot().get(&table, &7).unwrap(), Some(value(7, 0)));
        put_each(&db, &table, 7..10);
        db.close().unwrap();
        assert_opens_with(dir, 7..10);
    });
}

#[test]
fn the_timestamp_of_a_synced_commit_is_never_issued_again() {
    // Far ahead of the number of commits, so that counting them would not restore the clock.
    const SYNCED: u64 = 1000;
    let write = |dir: &Path| {
        let db = never_syncing().open(dir).unwrap();
        let table = rows(&db);
        put_each(&db, &table, 0..4);
        pending(&db, |tx| tx.put(&table, &4, value(4, ROW_BYTES))).commit_at(SYNCED).unwrap();
        db.sync().unwrap();
        put_each(&db, &table, 5..10);
        crash()
    };
    let reopen = |dir: &Path| {
        let db = never_syncing().open(dir).unwrap();
        let table = rows(&db);
        assert!(keys(&db, &table).starts_with(&[0, 1, 2, 3, 4]));
        assert!(db.snapshot().timestamp().get() > SYNCED);
        assert!(put(&db, &table, 10).unwrap().get() > SYNCED);
        crash()
    };
    // Twice, since the first recovery rewrites the segment that the second reads.
    in_stages(&[&write, &reopen, &reopen]);
}
