//! Old and new records of one key are one row, and a deleted row never returns.

use std::net::Ipv4Addr;

use anabranch::types::Counter;
use anabranch::{Isolation, StoreKind};

use crate::rows::{Rows, SCRIPTS};
use crate::tables::{Host, Tables, Target, host, id, ip};
use crate::{STORES, Step, copy_of_the_database, open};

#[test]
fn it_opens_whole_on_both_stores() {
    for store in STORES {
        Rows::stored().assert_held_by(&open(store, &copy_of_the_database()));
    }
}

#[test]
fn its_history_reads_on_the_journal_store_before_and_after_new_commits() {
    let dir = copy_of_the_database();
    let mut rows = Rows::stored();
    for edits in SCRIPTS[0] {
        let db = anabranch::Database::builder()
            .store(StoreKind::Journal)
            .cache_bytes(0)
            .open(&dir)
            .unwrap();
        rows.edit(&db, edits);
        let hits = Tables::open(&db).hits;
        let at = |timestamp, row| db.snapshot_at(timestamp).unwrap().get(&hits, &ip(row)).unwrap();
        assert_eq!([at(1, 2), at(2, 2), at(5, 2)], [Some(10), Some(11), Some(111)]);
        assert_eq!([at(1, 4), at(2, 4), at(6, 4)], [Some(10), None, Some(100)]);
    }
}

#[test]
fn old_records_keep_their_meaning_through_any_two_copies() {
    for first in Step::ALL {
        for second in Step::ALL {
            println!("{first:?}, then {second:?}");
            let dir = first.take(copy_of_the_database());
            // So that a second checkpoint has something to write.
            let db = open(StoreKind::Map, &dir);
            let other = db.table::<_, Counter>("other").unwrap();
            db.transact(Isolation::Causal, |tx| tx.incr(&other, &ip(1), 1)).unwrap();
            db.close().unwrap();
            let dir = second.take(dir);
            STORES.iter().for_each(|&store| Rows::stored().assert_held_by(&open(store, &dir)));
        }
    }
}

/// Runs each script on each store, after each kind of copy, with `step` after each round.
fn assert_edits_survive(step: Step) {
    for store in STORES {
        for before in Step::ALL {
            for script in SCRIPTS {
                let (mut dir, mut rows) = (before.take(copy_of_the_database()), Rows::stored());
                for edits in script {
                    println!("on {store:?}, first {before:?}: {edits:?}");
                    let db = open(store, &dir);
                    rows.edit(&db, edits);
                    rows.assert_held_by(&db);
                    db.close().unwrap();
                    dir = step.take(dir);
                    STORES.iter().for_each(|&store| rows.assert_held_by(&open(store, &dir)));
                }
            }
        }
    }
}

#[test]
fn edits_of_old_rows_survive_reopening() {
    assert_edits_survive(Step::Reopening);
}

#[test]
fn edits_of_old_rows_survive_a_checkpoint_of_open_tables() {
    assert_edits_survive(Step::CheckpointOpened);
}

#[test]
fn edits_of_old_rows_survive_a_checkpoint_of_unopened_tables() {
    assert_edits_survive(Step::CheckpointUnopened);
}

#[test]
fn edits_of_old_rows_survive_a_backup() {
    assert_edits_survive(Step::Backup);
}

#[test]
fn edits_of_old_rows_survive_checkpoints_and_backups_by_the_run_that_made_them() {
    for store in STORES {
        for script in SCRIPTS {
            let (dir, mut rows) = (copy_of_the_database(), Rows::stored());
            let db = open(store, &dir);
            for edits in script {
                rows.edit(&db, edits);
                db.checkpoint().unwrap();
                let copy = tempfile::tempdir().unwrap();
                db.backup(&copy).unwrap();
                rows.assert_held_by(&open(store, &copy));
            }
            db.close().unwrap();
            rows.assert_held_by(&open(store, &Step::CheckpointUnopened.take(dir)));
        }
    }
}

#[test]
fn a_new_address_and_old_ports_with_its_bytes_stay_apart() {
    for store in STORES {
        for step in Step::ALL {
            let (dir, mut rows) = (copy_of_the_database(), Rows::stored());
            let new = Host { target: Target::Ip(Ipv4Addr::new(10, 0, 0, 1)), ..host(1) };
            let db = open(store, &dir);
            let hosts = Tables::open(&db).hosts;
            db.transact(Isolation::Causal, |tx| tx.put(&hosts, &id(1), new.clone())).unwrap();
            db.close().unwrap();
            rows.hosts.insert(id(1), new);
            rows.assert_held_by(&open(store, &step.take(dir)));
        }
    }
}
