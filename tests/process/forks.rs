//! A forked child never unlocks, writes to or hangs on its parent's directory.

use std::io::{self, Read};
use std::path::Path;

use anabranch::{Database, Error, Result};

use crate::files::fingerprint;
use crate::os::fork;
use crate::rows::*;
use crate::stages::alone;
use crate::support::{pending, while_repeating};

#[track_caller]
fn assert_refused<T>(outcome: Result<T>) {
    assert_fails!(outcome, error if error.to_string().contains("fork"));
}

/// On each store, gives `child` the only handle in a forked process, and then checks the parent's.
fn leaves_the_parent_alone(child: fn(Database, &Rows, &Path)) {
    alone(|root| {
        for builder in [Database::builder(), never_syncing(), journal_store()] {
            let root = tempfile::tempdir_in(root).unwrap();
            let dir = root.path().join("data");
            let db = builder.open(&dir).unwrap();
            let table = rows(&db);
            db.sync().unwrap();
            // Where they are not synced, the child inherits these in the journal's queue.
            put_each(&db, &table, 0..5);
            let untouched = fingerprint(&dir);

            let (db, forked) = fork(db, |db| child(db, &table, root.path()));
            forked.join();
            assert_eq!(fingerprint(&dir), untouched);
            assert_fails!(Database::open(&dir), Error::Locked { .. });
            put_each(&db, &table, 5..10);
            db.checkpoint().unwrap();
            db.close().unwrap();
            assert_opens_with(&dir, 0..10);
        }
    });
}

#[test]
fn a_child_that_drops_its_handle_leaves_the_parent_its_lock() {
    leaves_the_parent_alone(|db, _, _| drop(db));
}

#[test]
fn a_child_that_closes_its_handle_leaves_the_parent_its_lock() {
    leaves_the_parent_alone(|db, _, _| drop(db.close()));
}

#[test]
fn a_child_is_refused_every_call_that_would_write() {
    leaves_the_parent_alone(|db, table, root| {
        assert_refused(put(&db, table, 100));
        let tx = pending(&db, |tx| tx.delete(table, &0));
        assert_refused(pollster::block_on(tx.commit_async()));
        assert_refused(open_table(&db, "new"));
        assert_refused(db.sync());
        assert_refused(db.checkpoint());
        assert_refused(db.backup(root.join("copy")));
        assert!(!root.join("copy").exists());
    });
}

#[test]
fn a_child_cannot_open_its_parents_directory_even_after_dropping_its_handle() {
    leaves_the_parent_alone(|db, _, root| {
        drop(db);
        assert_fails!(Database::open(root.join("data")), Error::Locked { .. });
    });
}

#[test]
fn a_child_may_use_a_directory_of_its_own() {
    leaves_the_parent_alone(|inherited, _, root| {
        let db = Database::open(root.join("own")).unwrap();
        put_each(&db, &rows(&db), 0..3);
        drop(inherited);
        db.checkpoint().unwrap();
        put_each(&db, &rows(&db), 3..5);
        db.close().unwrap();
        assert_opens_with(&root.join("own"), 0..5);
    });
}

#[test]
fn a_child_does_not_wait_for_what_the_parents_threads_held_at_the_fork() {
    alone(|root| {
        let (dir, copy) = (root.join("data"), root.join("copy"));
        let db = Database::open(&dir).unwrap();
        let (table, mut count) = (rows(&db), 0);
        let work = || {
            put(&db, &table, count).unwrap();
            count += 1;
            open_table(&db, &count.to_string()).unwrap();
            db.checkpoint().unwrap();
        };
        let child = |db: &Database| {
            assert_refused(open_table(db, "new"));
            assert_refused(db.sync());
            assert_refused(db.checkpoint());
            assert_refused(db.backup(&copy));
            drop(db.close());
        };
        while_repeating(work, || (0..50).for_each(|_| fork(&db, child).1.join()));
        db.close().unwrap();
        assert_opens_with(&dir, 0..count);
    });
}

#[test]
fn a_child_that_lives_on_does_not_keep_the_directory_locked_after_the_parent_closes() {
    alone(|dir| {
        let db = Database::open(dir).unwrap();
        put_each(&db, &rows(&db), 0..5);
        let (mut reader, writer) = io::pipe().unwrap();
        let (writer, forked) = fork(writer, |writer| {
            drop(writer);
            assert_eq!(reader.read(&mut [0]).unwrap(), 0);
        });
        db.close().unwrap();
        assert_opens_with(dir, 0..5);
        drop(writer);
        forked.join();
    });
}

#[test]
fn a_child_can_drop_or_close_a_database_in_memory() {
    alone(|_| {
        for child in [drop, |db: Database| drop(db.close())] {
            let db = Database::builder().in_memory();
            put_each(&db, &rows(&db), 0..5);
            let (db, forked) = fork(db, child);
            forked.join();
            put_each(&db, &rows(&db), 5..10);
            assert_holds(&db, &rows(&db), 0..10);
        }
    });
}
