//! Disk use follows the live data.

use std::fs;
use std::ops::Range;
use std::path::Path;

use anabranch::{Database, Error, Retention};

use crate::files::{directory_bytes, named};
use crate::rows::*;
use crate::stages::alone;
use crate::support::{commit, contents, eventually};

const LARGE_ROWS: u64 = 32;
const LARGE_BYTES: usize = 256 << 10;
const DATA_BYTES: u64 = LARGE_ROWS * LARGE_BYTES as u64;

fn checkpoint_large_rows(dir: &Path) -> Database {
    let db = Database::open(dir).unwrap();
    fill(&db, &rows(&db), 0..LARGE_ROWS, LARGE_BYTES);
    db.checkpoint().unwrap();
    assert!(directory_bytes(dir) > DATA_BYTES);
    db
}

fn empty_large_rows(db: &Database) {
    fill(db, &rows(db), 0..LARGE_ROWS, 0);
}

fn delete(db: &Database, mut keys: Range<u64>) {
    let table = rows(db);
    commit(db, |tx| keys.try_for_each(|key| tx.delete(&table, &key)));
}

/// Waits with no call to the database, and then expects rows of these sizes after reopening.
#[track_caller]
fn assert_shrinks(db: Database, dir: &Path, sizes: &[usize]) {
    eventually("the directory is small", || directory_bytes(dir) < DATA_BYTES / 4);
    db.close().unwrap();
    let db = Database::open(dir).unwrap();
    let found = contents(&db, &rows(&db));
    assert_eq!(found.iter().map(|(_, row)| row.len()).collect::<Vec<_>>(), sizes);
    assert!(found.iter().all(|(key, row)| *row == value(*key, row.len())));
}

#[test]
fn the_directory_shrinks_when_large_values_are_overwritten_with_empty_ones() {
    alone(|dir| {
        let db = checkpoint_large_rows(dir);
        empty_large_rows(&db);
        assert_shrinks(db, dir, &[0; LARGE_ROWS as usize]);
    });
}

#[test]
fn the_directory_shrinks_when_most_rows_are_deleted() {
    alone(|dir| {
        let db = checkpoint_large_rows(dir);
        delete(&db, 1..LARGE_ROWS);
        assert_shrinks(db, dir, &[LARGE_BYTES]);
    });
}

#[test]
fn the_directory_shrinks_when_the_few_rows_that_hold_most_bytes_are_deleted() {
    alone(|dir| {
        let db = checkpoint_large_rows(dir);
        fill(&db, &rows(&db), 1000..2000, 8);
        db.checkpoint().unwrap();
        delete(&db, 0..LARGE_ROWS);
        assert_shrinks(db, dir, &[8; 1000]);
    });
}

/// Has one run `discard` data, and expects the next to free the space with no table opened.
fn shrinks_in_the_next_run(discard: fn(&Database), sizes: &[usize]) {
    alone(|root| {
        // Under `Latest` the earlier run may get there first. Under `Everything` it cannot.
        for retention in [Retention::Latest, Retention::Everything] {
            let dir = tempfile::tempdir_in(root).unwrap();
            checkpoint_large_rows(dir.path()).close().unwrap();
            let earlier = Database::builder().retention(retention).open(&dir).unwrap();
            discard(&earlier);
            earlier.close().unwrap();
            let db = Database::builder().retention(Retention::Latest).open(&dir).unwrap();
            assert_shrinks(db, dir.path(), sizes);
        }
    });
}

#[test]
fn the_directory_shrinks_when_an_earlier_run_overwrote_a_table_that_is_not_opened() {
    shrinks_in_the_next_run(empty_large_rows, &[0; LARGE_ROWS as usize]);
}

#[test]
fn the_directory_shrinks_when_an_earlier_run_deleted_from_a_table_that_is_not_opened() {
    shrinks_in_the_next_run(|db| delete(db, 1..LARGE_ROWS), &[LARGE_BYTES]);
}

/// Makes the name of an old file of this kind impossible to remove.
fn other_old_files_are_removed(kind: &str) {
    alone(|dir| {
        let db = Database::open(dir).unwrap();
        let table = rows(&db);
        let data_files = || [named(dir, "checkpoint-"), named(dir, "segment-")].concat();
        put_each(&db, &table, 0..1);
        db.checkpoint().unwrap();
        let stuck = named(dir, kind).remove(0);
        put_each(&db, &table, 1..2);
        db.checkpoint().unwrap();
        // Unlike a permission, this also stops root.
        fs::create_dir(&stuck).unwrap();
        fs::write(stuck.join("file"), []).unwrap();

        let old = data_files();
        put_each(&db, &table, 2..3);
        assert_fails!(db.checkpoint(), Error::Io { path, .. } if path == stuck);
        let left: Vec<_> = old.iter().filter(|file| file.exists()).collect();
        assert_eq!(left, [&stuck]);
        put_each(&db, &table, 3..4);
        db.close().unwrap();
        assert_opens_with(dir, 0..4);
    });
}

#[test]
fn an_old_segment_that_cannot_be_removed_keeps_no_other_file_and_does_not_stop_opening() {
    other_old_files_are_removed("segment-");
}

#[test]
fn an_old_checkpoint_that_cannot_be_removed_keeps_no_other_file_and_does_not_stop_opening() {
    other_old_files_are_removed("checkpoint-");
}
