//! A row that nobody wrote keeps its stored meaning, whichever version copies it.

use std::fmt::Debug;

use anabranch::{Database, Error, Result, Retention, StoreKind};

use super::versions::full::{self, Event, Id, Item, customer, order};
use super::versions::lean;
use super::{checkpoint, decode_error, write_elsewhere};
use crate::support::{STORES, builder, commit, open};

/// Runs `write`, and then `visit` in several runs that each checkpoint and pass on a backup.
/// Afterwards `read` must give what it gave at first, from the directory and from each backup.
#[track_caller]
fn assert_kept<T: PartialEq + Debug>(
    write: impl Fn(&Database),
    visit: impl Fn(&Database),
    read: impl Fn(&Database) -> Result<T>,
) {
    for (store, starts_in_checkpoint) in [
        (StoreKind::Map, false),
        (StoreKind::Map, true),
        (StoreKind::Journal, false),
        (StoreKind::Journal, true),
    ] {
        let dirs = [(); 4].map(|()| tempfile::tempdir().unwrap());
        let db = open(store, &dirs[0]);
        write(&db);
        let expected = read(&db).unwrap();
        if starts_in_checkpoint {
            db.checkpoint().unwrap();
        }
        db.close().unwrap();

        for pair in dirs.windows(2) {
            let db = open(store, &pair[0]);
            visit(&db);
            checkpoint(&db);
            checkpoint(&db);
            db.backup(&pair[1]).unwrap();
        }
        for (run, dir) in dirs.iter().enumerate() {
            let is_kept = read(&open(store, dir)).unwrap() == expected;
            assert!(is_kept, "run {run} on {store:?} changed {:.300}", format!("{expected:?}"));
        }
    }
}

fn put_orders(db: &Database, rows: impl IntoIterator<Item = (Id, Item)>) {
    let (orders, mut tx) = (full::orders(db).unwrap(), db.begin());
    rows.into_iter().for_each(|(id, item)| tx.put(&orders, &id, item).unwrap());
    tx.commit().unwrap();
}

fn put_paid_orders(db: &Database, count: u64) {
    put_orders(db, (0..count).map(|number| (Id::Number(number), order("kettle", true))));
}

#[track_caller]
fn assert_lean_sees(db: &Database, count: usize) {
    assert_eq!(lean::all_orders(db).unwrap().len(), count);
}

/// For what the lean types cannot hold, which they may refuse to open.
#[track_caller]
fn assert_read_or_undecodable<T: Debug>(outcome: Result<T>) {
    assert!(matches!(outcome, Ok(_) | Err(Error::Decode { .. })), "{outcome:?}");
}

#[test]
fn a_field_outlives_a_version_that_does_not_know_it() {
    assert_kept(|db| put_paid_orders(db, 1000), |db| assert_lean_sees(db, 1000), full::all_orders);
}

#[test]
fn a_field_outlives_a_version_that_does_not_open_its_table() {
    assert_kept(|db| put_paid_orders(db, 1000), |_| (), full::all_orders);
}

#[test]
fn an_unknown_field_is_kept_at_any_depth() {
    let wrappers: [fn(Item) -> Item; 3] = [
        |item| Item::Basket(vec![order("cup", false), item]),
        |item| Item::Shelves([("top".to_owned(), Some(item)), ("low".to_owned(), None)].into()),
        |item| Item::Event(Event::Placed { item: Box::new(item) }),
    ];
    let nested = |first: usize, depth: usize| {
        let around = wrappers.iter().cycle().skip(first).take(depth);
        around.fold(order("kettle", true), |item, wrap| wrap(item))
    };
    let items: Vec<_> = (0..18).map(|case| nested(case % 3, 1 + case / 3)).collect();
    let write = |db: &Database| put_orders(db, (0..).map(Id::Number).zip(items.clone()));
    assert_kept(write, |db| assert_lean_sees(db, items.len()), full::all_orders);
}

#[test]
fn a_float_that_is_opened_narrower_loses_nothing() {
    let weights = [1e300, 0.1, 1e-300, 0.5].map(Item::Weight);
    let write = |db: &Database| put_orders(db, (0..).map(Id::Number).zip(weights.clone()));
    assert_kept(write, |db| assert_read_or_undecodable(lean::all_orders(db)), full::all_orders);
}

#[test]
fn a_table_that_failed_to_open_loses_nothing() {
    let items = [order("kettle", true), Item::Voucher(5)];
    let write = |db: &Database| put_orders(db, (0..).map(Id::Number).zip(items.clone()));
    assert_kept(write, |db| drop(decode_error(lean::all_orders(db))), full::all_orders);
}

#[test]
fn a_key_keeps_a_field_that_a_version_does_not_know() {
    let write = |db: &Database| put_orders(db, (1..9).map(|n| (customer(n, 7), Item::Weight(1.0))));
    assert_kept(write, |db| assert_lean_sees(db, 8), full::all_orders);
}

#[test]
fn keys_that_differ_only_in_an_unknown_field_stay_apart() {
    let rows = [(customer(1, 7), order("kettle", true)), (customer(1, 8), order("cup", false))];
    let write = |db: &Database| put_orders(db, rows.clone());
    assert_kept(write, |db| assert_read_or_undecodable(lean::all_orders(db)), full::all_orders);
}

#[test]
fn a_sets_elements_keep_an_unknown_field() {
    let write = |db: &Database| {
        let groups = full::groups(db).unwrap();
        // One set is a state alone, and the other a state with effects after it.
        commit(db, |tx| tx.add(&groups, &Id::Number(1), customer(1, 7)));
        for number in 1..5 {
            commit(db, |tx| tx.add(&groups, &Id::Number(2), customer(number, 7)));
        }
        commit(db, |tx| tx.remove(&groups, &Id::Number(2), customer(2, 7)));
    };
    let visit = |db: &Database| {
        let sizes = lean::all_groups(db).unwrap().into_iter().map(|(_, members)| members.len());
        assert_eq!(sizes.collect::<Vec<_>>(), [1, 3]);
    };
    assert_kept(write, visit, full::all_groups);
}

#[test]
fn an_element_that_was_removed_without_its_unknown_field_stays_removed() {
    for store in STORES {
        let dir = tempfile::tempdir().unwrap();
        let db = open(store, &dir);
        let groups = full::groups(&db).unwrap();
        (1..=2).for_each(|n| commit(&db, |tx| tx.add(&groups, &Id::Number(1), customer(n, 7))));
        db.close().unwrap();

        let db = open(store, &dir);
        let groups = lean::groups(&db).unwrap();
        commit(&db, |tx| tx.remove(&groups, &lean::Id::Number(1), lean::customer(1)));
        db.close().unwrap();
        let left = full::all_groups(&open(store, &dir)).unwrap();
        assert_eq!(left, [(Id::Number(1), vec![customer(2, 0)])], "{store:?}");
    }
}

#[test]
fn concurrent_values_keep_an_unknown_field() {
    let write = |db: &Database| {
        let drafts = full::drafts(db).unwrap();
        for (mut tx, product) in [(db.begin(), "kettle"), (db.begin(), "cup")] {
            tx.put(&drafts, &Id::Number(1), order(product, true)).unwrap();
            tx.commit().unwrap();
        }
    };
    let both = [(lean::Id::Number(1), vec![lean::order("kettle"), lean::order("cup")])];
    assert_kept(write, |db| assert_eq!(lean::all_drafts(db).unwrap(), both), full::all_drafts);
}

#[test]
fn only_the_rows_that_were_written_lose_an_unknown_field() {
    for store in STORES {
        let dir = tempfile::tempdir().unwrap();
        put_paid_orders(&open(store, &dir), 4);

        let db = open(store, &dir);
        let orders = lean::orders(&db).unwrap();
        commit(&db, |tx| tx.put(&orders, &lean::Id::Number(0), lean::order("cup")));
        checkpoint(&db);
        commit(&db, |tx| tx.delete(&orders, &lean::Id::Number(1)));
        let mut aborted = db.begin();
        aborted.put(&orders, &lean::Id::Number(2), lean::order("never")).unwrap();
        drop(aborted);
        checkpoint(&db);
        db.close().unwrap();

        let expected =
            [(0, order("cup", false)), (2, order("kettle", true)), (3, order("kettle", true))];
        let found = full::all_orders(&open(store, &dir)).unwrap();
        assert_eq!(found, expected.map(|(number, item)| (Id::Number(number), item)), "{store:?}");
    }
}

#[test]
fn retained_history_keeps_an_unknown_field_though_the_row_was_since_written() {
    let dir = tempfile::tempdir().unwrap();
    let open = || builder(StoreKind::Map).retention(Retention::Timestamps(3)).open(&dir).unwrap();
    let db = open();
    put_paid_orders(&db, 2);
    (0..3).for_each(|_| write_elsewhere(&db));
    let before = db.snapshot().timestamp();
    db.close().unwrap();

    let db = open();
    let orders = lean::orders(&db).unwrap();
    commit(&db, |tx| tx.put(&orders, &lean::Id::Number(0), lean::order("cup")));
    commit(&db, |tx| tx.delete(&orders, &lean::Id::Number(1)));
    db.checkpoint().unwrap();
    db.close().unwrap();

    let db = open();
    let (orders, past) = (full::orders(&db).unwrap(), db.snapshot_at(before).unwrap());
    for number in 0..2 {
        assert_eq!(past.get(&orders, &Id::Number(number)).unwrap(), Some(order("kettle", true)));
    }
    assert_eq!(full::all_orders(&db).unwrap(), [(Id::Number(0), order("cup", false))]);
}

#[test]
fn a_key_that_gained_a_field_is_still_one_row() {
    for (store, is_opened) in STORES.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let dir = tempfile::tempdir().unwrap();
        let db = open(store, &dir);
        let orders = lean::orders(&db).unwrap();
        commit(&db, |tx| {
            (1..4).try_for_each(|n| tx.put(&orders, &lean::customer(n), lean::order("old")))
        });
        db.close().unwrap();

        let db = open(store, &dir);
        let orders = full::orders(&db).unwrap();
        commit(&db, |tx| tx.delete(&orders, &customer(1, 0)));
        commit(&db, |tx| tx.put(&orders, &customer(2, 0), order("new", true)));
        db.close().unwrap();

        let expected =
            [(customer(2, 0), order("new", true)), (customer(3, 0), order("old", false))];
        for _ in 0..3 {
            let db = open(StoreKind::Map, &dir);
            if is_opened {
                assert_lean_sees(&db, 2);
            }
            checkpoint(&db);
            db.close().unwrap();
            let found = full::all_orders(&open(store, &dir)).unwrap();
            assert_eq!(found, expected, "{store:?}, opened: {is_opened}");
        }
    }
}
