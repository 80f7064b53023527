//! Equal keys and elements can be stored as different bytes. `dump` has no types to compare them
//! with, and must still agree with the table.

use anabranch::types::{Lww, Set};
use anabranch::{Database, Isolation, Result, Retention, StoreKind, Table, Transaction};
use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::fixture::Fixture;
use crate::{DONE, run};

/// What happens between the write of one spelling and that of the other.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Pause {
    None,
    Reopening,
    Checkpoint,
}

const REOPENINGS: [Pause; 2] = [Pause::Reopening, Pause::Checkpoint];
const PAUSES: [Pause; 3] = [Pause::None, Pause::Reopening, Pause::Checkpoint];

/// Runs `first` and `second`, and gives `check` the dumped rows as pairs of key and value: at once,
/// and after a checkpoint by a run that opens no table.
fn dump_after(
    pauses: &[Pause],
    first: impl Fn(&Database),
    second: impl Fn(&Database),
    check: impl Fn(Vec<(Value, Value)>),
) {
    for store in [StoreKind::Map, StoreKind::Journal] {
        for &pause in pauses {
            println!("on {store:?}, with {pause:?} between");
            let data = Fixture::empty();
            let open = || Database::builder().store(store).open(&data.dir).unwrap();
            let mut db = open();
            first(&db);
            if pause == Pause::Checkpoint {
                db.checkpoint().unwrap();
            }
            if pause != Pause::None {
                db.close().unwrap();
                db = open();
            }
            second(&db);
            db.close().unwrap();
            check(dump(&data));

            let db = Database::builder().retention(Retention::Latest).open(&data.dir).unwrap();
            db.checkpoint().unwrap();
            db.close().unwrap();
            check(dump(&data));
        }
    }
}

fn dump(data: &Fixture) -> Vec<(Value, Value)> {
    let row = |line| {
        let row: Value = serde_json::from_str(line).unwrap();
        (row["key"].clone(), row["value"].clone())
    };
    run("dump", &data.dir, &[]).output(DONE).lines().map(row).collect()
}

fn write(db: &Database, updates: impl FnMut(&mut Transaction) -> Result<()>) {
    db.transact(Isolation::Causal, updates).unwrap();
}

fn decimal(text: &str) -> Decimal {
    text.parse().unwrap()
}

/// Either spelling is right for a row that is there.
fn dumped_decimal(dumped: &Value) -> Decimal {
    decimal(dumped.as_str().unwrap())
}

fn prices(db: &Database) -> Table<Decimal, Lww<u64>> {
    db.table("prices").unwrap()
}

fn put_price(db: &Database, key: &str, value: u64) {
    write(db, |tx| tx.put(&prices(db), &decimal(key), value));
}

#[track_caller]
fn assert_prices(rows: Vec<(Value, Value)>, expected: &[(&str, u64)]) {
    let found: Vec<_> = rows.into_iter().map(|(key, it)| (dumped_decimal(&key), it)).collect();
    let expected: Vec<_> = expected.iter().map(|(key, it)| (decimal(key), json!(it))).collect();
    assert_eq!(found, expected);
}

#[test]
fn a_key_that_is_deleted_under_another_spelling_is_not_dumped() {
    dump_after(
        &PAUSES,
        |db| ["1.0", "2.0"].iter().for_each(|key| put_price(db, key, 1)),
        |db| write(db, |tx| tx.delete(&prices(db), &decimal("1.00"))),
        |rows| assert_prices(rows, &[("2", 1)]),
    );
}

#[test]
fn a_key_that_is_rewritten_under_other_spellings_is_dumped_once() {
    dump_after(
        &PAUSES,
        |db| put_price(db, "1.0", 1),
        |db| [("1.00", 2), ("1", 3)].iter().for_each(|(key, it)| put_price(db, key, *it)),
        |rows| assert_prices(rows, &[("1", 3)]),
    );
}

#[test]
fn a_key_that_is_rewritten_and_then_deleted_leaves_no_spelling() {
    dump_after(
        &PAUSES,
        |db| [("1.0", 1), ("1.00", 2)].iter().for_each(|(key, it)| put_price(db, key, *it)),
        |db| write(db, |tx| tx.delete(&prices(db), &decimal("1.000"))),
        |rows| assert_prices(rows, &[]),
    );
}

fn sizes(db: &Database) -> Table<Decimal, Set<Decimal>> {
    db.table("sizes").unwrap()
}

fn add_sizes(db: &Database, key: &str, elements: &[&str]) {
    for element in elements {
        write(db, |tx| tx.add(&sizes(db), &decimal(key), decimal(element)));
    }
}

#[track_caller]
fn assert_one_set(rows: &[(Value, Value)], expected: &[&str]) {
    let [(_, members)] = rows else { panic!("expected one set, got {rows:?}") };
    let mut found: Vec<_> = members.as_array().unwrap().iter().map(dumped_decimal).collect();
    found.sort();
    assert_eq!(found, expected.iter().copied().map(decimal).collect::<Vec<_>>());
}

#[test]
fn an_element_that_is_removed_under_another_spelling_is_not_dumped() {
    dump_after(
        &PAUSES,
        |db| add_sizes(db, "9", &["1.0", "2.0", "3.0"]),
        // The first was stored in a state, and the second in an effect.
        |db| {
            for element in ["1.00", "2.00"] {
                write(db, |tx| tx.remove(&sizes(db), &decimal("9"), decimal(element)));
            }
        },
        |rows| assert_one_set(&rows, &["3"]),
    );
}

#[test]
fn an_element_that_is_added_again_under_another_spelling_is_dumped_once() {
    dump_after(
        &PAUSES,
        |db| add_sizes(db, "9", &["1.0", "2.0"]),
        |db| add_sizes(db, "9", &["1.00", "2.00"]),
        |rows| assert_one_set(&rows, &["1", "2"]),
    );
}

#[test]
fn a_set_that_is_edited_under_another_spelling_of_its_key_is_dumped_whole() {
    dump_after(
        &PAUSES,
        |db| add_sizes(db, "9.0", &["1", "2"]),
        |db| add_sizes(db, "9.00", &["3"]),
        |rows| assert_one_set(&rows, &["1", "2", "3"]),
    );
}

#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct OldAccount {
    number: u64,
}

#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct Account {
    number: u64,
    #[serde(default)]
    region: u8,
}

#[test]
fn a_key_that_gained_a_field_is_dumped_once_when_rewritten_and_not_when_deleted() {
    let before = |db: &Database| {
        let accounts = db.table::<OldAccount, Lww<u64>>("accounts").unwrap();
        write(db, |tx| (1..4).try_for_each(|number| tx.put(&accounts, &OldAccount { number }, 10)));
    };
    let after = |db: &Database| {
        let accounts = db.table::<Account, Lww<u64>>("accounts").unwrap();
        write(db, |tx| tx.delete(&accounts, &Account { number: 1, region: 0 }));
        write(db, |tx| tx.put(&accounts, &Account { number: 2, region: 0 }, 20));
    };
    dump_after(&REOPENINGS, before, after, |rows| {
        let numbers = |(key, value): &(Value, Value)| (key["number"].as_u64(), value.as_u64());
        let mut found: Vec<_> = rows.iter().map(numbers).collect();
        found.sort_unstable();
        assert_eq!(found, [(Some(2), Some(20)), (Some(3), Some(10))]);
    });
}
