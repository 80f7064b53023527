//! A variant is removed from the code. Only live and retained data must still decode.

use anabranch::{Database, Retention, StoreKind, Timestamp};

use super::versions::full::{self, Id, Item};
use super::versions::lean;
use super::{checkpoint, decode_error, write_elsewhere};
use crate::support::{STORES, builder, commit, open, whole_history};

/// A store keeps what was replaced in its journal, or in a checkpoint.
const HISTORIES: [(StoreKind, bool); 4] = [
    (StoreKind::Map, false),
    (StoreKind::Map, true),
    (StoreKind::Journal, false),
    (StoreKind::Journal, true),
];

/// Stores two vouchers, and gives a timestamp that shows them.
fn put_vouchers(db: &Database) -> Timestamp {
    let orders = full::orders(db).unwrap();
    commit(db, |tx| (1..3).try_for_each(|n| tx.put(&orders, &Id::Number(n), Item::Voucher(n))));
    db.snapshot().timestamp()
}

fn replace_vouchers(db: &Database) {
    let orders = full::orders(db).unwrap();
    commit(db, |tx| {
        tx.put(&orders, &Id::Number(1), full::order("kettle", true))?;
        tx.delete(&orders, &Id::Number(2))
    });
}

/// Stores a row under a legacy key, and gives a timestamp that shows it.
fn put_legacy_key(db: &Database) -> Timestamp {
    let orders = full::orders(db).unwrap();
    commit(db, |tx| tx.put(&orders, &Id::Legacy(1), full::order("kettle", true)));
    db.snapshot().timestamp()
}

fn replace_legacy_key(db: &Database) {
    let orders = full::orders(db).unwrap();
    commit(db, |tx| {
        tx.put(&orders, &Id::Number(1), full::order("kettle", true))?;
        tx.delete(&orders, &Id::Legacy(1))
    });
}

#[track_caller]
fn assert_migrated(db: &Database) {
    assert_eq!(lean::all_orders(db).unwrap(), [(lean::Id::Number(1), lean::order("kettle"))]);
}

#[test]
fn values_that_were_replaced_need_not_decode() {
    for (store, is_checkpointed) in HISTORIES {
        let dir = tempfile::tempdir().unwrap();
        let db = open(store, &dir);
        put_vouchers(&db);
        if is_checkpointed {
            db.checkpoint().unwrap();
        }
        replace_vouchers(&db);
        db.close().unwrap();
        for _ in 0..2 {
            let db = open(store, &dir);
            assert_migrated(&db);
            checkpoint(&db);
        }
    }
}

#[test]
fn keys_that_were_deleted_need_not_decode() {
    for (is_checkpointed, is_carried_over) in
        [(false, false), (false, true), (true, false), (true, true)]
    {
        let dir = tempfile::tempdir().unwrap();
        let db = open(StoreKind::Map, &dir);
        put_legacy_key(&db);
        if is_checkpointed {
            db.checkpoint().unwrap();
        }
        replace_legacy_key(&db);
        db.close().unwrap();
        if is_carried_over {
            checkpoint(&open(StoreKind::Map, &dir));
        }
        for _ in 0..2 {
            let db = open(StoreKind::Map, &dir);
            assert_migrated(&db);
            checkpoint(&db);
        }
    }
}

#[test]
fn concurrent_values_that_were_reconciled_need_not_decode() {
    for store in STORES {
        let dir = tempfile::tempdir().unwrap();
        let db = open(store, &dir);
        let drafts = full::drafts(&db).unwrap();
        for (mut tx, number) in [(db.begin(), 1), (db.begin(), 2)] {
            tx.put(&drafts, &Id::Number(1), Item::Voucher(number)).unwrap();
            tx.commit().unwrap();
        }
        commit(&db, |tx| tx.put(&drafts, &Id::Number(1), full::order("cup", true)));
        db.close().unwrap();

        let found = lean::all_drafts(&open(store, &dir)).unwrap();
        assert_eq!(found, [(lean::Id::Number(1), vec![lean::order("cup")])], "{store:?}");
    }
}

#[test]
fn the_elements_of_a_set_that_was_deleted_need_not_decode() {
    for store in STORES {
        let dir = tempfile::tempdir().unwrap();
        let db = open(store, &dir);
        let (groups, group) = (full::groups(&db).unwrap(), Id::Number(1));
        (1..4).for_each(|number| commit(&db, |tx| tx.add(&groups, &group, Id::Legacy(number))));
        commit(&db, |tx| tx.delete(&groups, &group));
        commit(&db, |tx| tx.add(&groups, &group, Id::Number(9)));
        db.close().unwrap();

        let found = lean::all_groups(&open(store, &dir)).unwrap();
        assert_eq!(found, [(lean::Id::Number(1), vec![lean::Id::Number(9)])], "{store:?}");
    }
}

/// Leaves one set with a number, and gives a timestamp at which it had only legacy elements.
fn replace_legacy_elements(db: &Database) -> Timestamp {
    let (groups, group) = (full::groups(db).unwrap(), Id::Number(1));
    (1..3).for_each(|number| commit(db, |tx| tx.add(&groups, &group, Id::Legacy(number))));
    let before = db.snapshot().timestamp();
    commit(db, |tx| tx.add(&groups, &group, Id::Number(9)));
    (1..4).for_each(|number| commit(db, |tx| tx.remove(&groups, &group, Id::Legacy(number))));
    before
}

#[track_caller]
fn assert_only_the_number_is_left(db: &Database) {
    assert_eq!(lean::all_groups(db).unwrap(), [(lean::Id::Number(1), vec![lean::Id::Number(9)])]);
}

#[test]
fn elements_that_were_removed_need_not_decode() {
    for store in STORES {
        let dir = tempfile::tempdir().unwrap();
        replace_legacy_elements(&open(store, &dir));
        for _ in 0..2 {
            let db = open(store, &dir);
            assert_only_the_number_is_left(&db);
            checkpoint(&db);
        }
    }
}

#[test]
fn an_element_that_is_left_must_decode() {
    for store in STORES {
        let dir = tempfile::tempdir().unwrap();
        let db = open(store, &dir);
        let (groups, group) = (full::groups(&db).unwrap(), Id::Number(1));
        (1..3).for_each(|number| commit(&db, |tx| tx.add(&groups, &group, Id::Legacy(number))));
        commit(&db, |tx| tx.remove(&groups, &group, Id::Legacy(1)));
        db.close().unwrap();

        let error = decode_error(lean::all_groups(&open(store, &dir)));
        assert_eq!(error.key(), Some(group), "{store:?}");
        assert!(error.to_string().contains("keep a variant"), "{error}");
    }
}

#[test]
fn a_removed_element_must_decode_while_history_shows_it() {
    let dir = tempfile::tempdir().unwrap();
    let before = replace_legacy_elements(&whole_history().open(&dir).unwrap());

    let db = whole_history().open(&dir).unwrap();
    let groups = lean::groups(&db).unwrap();
    decode_error(db.snapshot_at(before).unwrap().get(&groups, &lean::Id::Number(1)));
    assert_only_the_number_is_left(&db);
    db.close().unwrap();

    // The last commit removes what was never there, and the one before it the last legacy element.
    let window = |count| builder(StoreKind::Map).retention(Retention::Timestamps(count));
    decode_error(lean::groups(&window(2).open(&dir).unwrap()));
    assert_only_the_number_is_left(&window(1).open(&dir).unwrap());
}

#[test]
fn what_was_replaced_must_decode_until_it_leaves_the_retention_window() {
    type Migration = (fn(&Database) -> Timestamp, fn(&Database));
    let migrations: [Migration; 2] =
        [(put_vouchers, replace_vouchers), (put_legacy_key, replace_legacy_key)];
    for (put, replace) in migrations {
        let dir = tempfile::tempdir().unwrap();
        let window = builder(StoreKind::Map).retention(Retention::Timestamps(3));
        let open = || window.clone().open(&dir).unwrap();
        let db = open();
        let before = put(&db);
        let stored = full::all_orders(&db).unwrap();
        replace(&db);
        db.close().unwrap();

        let db = open();
        decode_error(lean::orders(&db));
        let (orders, past) = (full::orders(&db).unwrap(), db.snapshot_at(before).unwrap());
        for (id, item) in stored {
            assert_eq!(past.get(&orders, &id).unwrap(), Some(item));
        }
        drop(past);
        (0..4).for_each(|_| write_elsewhere(&db));
        db.close().unwrap();

        assert_migrated(&open());
    }
}

#[test]
fn the_journal_store_fails_only_the_read_of_an_old_value() {
    let dir = tempfile::tempdir().unwrap();
    let db = whole_history().open(&dir).unwrap();
    let before = put_vouchers(&db);
    replace_vouchers(&db);
    db.close().unwrap();

    let db = whole_history().open(&dir).unwrap();
    let orders = lean::orders(&db).unwrap();
    decode_error(db.snapshot_at(before).unwrap().get(&orders, &lean::Id::Number(1)));
    assert_migrated(&db);
}

#[test]
fn the_journal_store_retains_a_deleted_key_so_it_must_decode() {
    let dir = tempfile::tempdir().unwrap();
    let db = whole_history().open(&dir).unwrap();
    let before = put_legacy_key(&db);
    replace_legacy_key(&db);
    db.close().unwrap();

    let db = whole_history().open(&dir).unwrap();
    decode_error(lean::orders(&db));
    let orders = full::orders(&db).unwrap();
    let found = db.snapshot_at(before).unwrap().get(&orders, &Id::Legacy(1)).unwrap();
    assert_eq!(found, Some(full::order("kettle", true)));
    db.close().unwrap();

    // Giving up the history is the way out.
    assert_migrated(&open(StoreKind::Map, &dir));
}
