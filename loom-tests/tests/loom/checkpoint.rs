//! A checkpoint against a commit, the collector and the opening of a table.

use std::sync::Arc;

use anabranch_loom::types::Set;
use anabranch_loom::{Database, Isolation, Table};

use crate::harness::disk::{Image, MemoryDisk};
use crate::harness::explore::{Preemptions, explore, race};
use crate::harness::script::prelude::*;

on_stores! {
    [composed, periodic]

    /// The checker sees what a crash after each sync would have left.
    fn loses_no_commit_and_applies_none_twice(store) {
        let scripts = [Script::committing(&[Incr(A, 1), Incr(B, -1)]), racing(&[Checkpoint])];
        check(store, &scripts, &["ok | - => A=11 B=9"]);
    }
}

fn open(disk: &MemoryDisk) -> Arc<Database> {
    Arc::new(Database::builder().simulated(Arc::new(disk.clone())).open("/db").unwrap())
}

/// A set's adds are journalled as effects, which a checkpoint folds by reading the table.
fn sets(db: &Database) -> Table<u8, Set<u8>> {
    db.table("sets").unwrap()
}

fn add(db: &Database, element: u8) {
    db.transact(Isolation::Causal, |tx| tx.add(&sets(db), &0, element)).unwrap();
}

fn elements(db: &Database) -> Vec<u8> {
    db.snapshot().get(&sets(db), &0).unwrap().unwrap().iter().copied().collect()
}

/// A closed database whose set holds 1 and 2.
fn stored() -> Image {
    let write = || {
        let disk = MemoryDisk::default();
        let db = open(&disk);
        [1, 2].into_iter().for_each(|element| add(&db, element));
        db.close().unwrap();
        disk.image()
    };
    explore(Preemptions::AtMost(0), write).pop_first().unwrap()
}

#[test]
fn folds_a_chain_of_effects_while_it_grows_and_is_collected() {
    let before = stored();
    let images = explore(Preemptions::AtMost(1), move || {
        let disk = MemoryDisk::holding(&before);
        let db = open(&disk);
        sets(&db);
        let write = |db: &Database| {
            add(db, 3);
            db.collect_garbage();
        };
        race(&db, write, |db| db.checkpoint().unwrap());
        disk.image()
    });
    assert!(images.len() > 1, "the commit was always on one side of the checkpoint");
    for image in images {
        let reopen = move || elements(&open(&MemoryDisk::holding(&image)));
        assert_eq!(explore(Preemptions::AtMost(0), reopen), [vec![1, 2, 3]].into());
    }
}

#[test]
fn leaves_a_table_that_is_being_opened_its_files() {
    let before = stored();
    let found = explore(Preemptions::AtMost(2), move || {
        race(&open(&MemoryDisk::holding(&before)), elements, |db| db.checkpoint().unwrap()).0
    });
    assert_eq!(found, [vec![1, 2]].into());
}
