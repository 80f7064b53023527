//! A table costs the same memory however many there are, and none once it is dropped.

use std::time::Duration;

use anabranch::types::Register;

use crate::support::*;
use crate::{Baseline, MIB, take_turn};

#[test]
fn memory_grows_linearly_with_the_tables_created() {
    let _turn = take_turn();
    on(&[Store::Memory, Store::MapSync], |db, _| {
        let (baseline, mut tables) = (Baseline::now(), Vec::<Counters>::new());
        let [few, many] = [500, 2000].map(|count| {
            tables.extend((tables.len()..count).map(|it| db.table(&it.to_string()).unwrap()));
            baseline.growth()
        });
        println!("500 tables take {few} bytes, and 2,000 take {many}");
        // Linear growth gives 4 times as much, and quadratic 16.
        assert!(many < 6 * few);
    });
}

#[test]
fn dropping_frees_a_table_under_its_handles_and_snapshots() {
    let _turn = take_turn();
    on_both_kinds(&[Store::Memory, Store::MapSync, Store::JournalSync], |db, kind| {
        let baseline = Baseline::now();
        let table = kind.open::<u64, Register<String>>(db, "texts");
        for batch in 0..200 {
            commit(db, |tx| {
                (100 * batch..100 * (batch + 1)).try_for_each(|key| {
                    tx.put(&table, &key, "x".repeat(200))?;
                    tx.expire(&table, &key, Duration::from_secs(3600))
                })
            });
        }
        let _snapshot = db.snapshot();
        assert!(baseline.growth() > 5 * MIB);
        db.drop_table("texts").unwrap();
        baseline.assert_returns_within(MIB / 2);
    });
}

#[test]
fn creating_and_dropping_tables_leaves_nothing_behind() {
    let _turn = take_turn();
    on(&[Store::Memory], |db, _| {
        let baseline = Baseline::now();
        for round in 0..500 {
            bump(db, &db.table(&round.to_string()).unwrap(), 0);
            db.drop_table(&round.to_string()).unwrap();
        }
        baseline.assert_returns_within(2 * MIB);
    });
}
