//! The journal store's memory is its cache, and a little for each key and version.

use std::time::Duration;

use anabranch::types::Set;
use anabranch::{Builder, Retention};

use crate::support::*;
use crate::{Baseline, MIB, take_turn};

fn latest(builder: Builder) -> Builder {
    builder.retention(Retention::Latest).segment_bytes(MIB as u64)
}

#[test]
fn updates_of_a_few_keys_fill_neither_memory_nor_a_large_cache() {
    let _turn = take_turn();
    let settings = |builder| latest(builder).cache_bytes(1024 * MIB);
    on_with(&[Store::JournalUncached], settings, |db, _| {
        let (table, baseline) = (texts(db), Baseline::now());
        for step in 0..300_000 {
            commit(db, |tx| tx.put(&table, &(step % 1000), "x".repeat(100)));
            if step % 2000 == 0 {
                db.sync().unwrap();
                assert!(baseline.growth() < 12 * MIB, "{} at step {step}", baseline.growth());
            }
        }
        eventually("the journal is short", || db.stats().journal_bytes < 3 << 20);
    });
}

#[test]
fn a_key_costs_the_same_whatever_its_value_and_nothing_once_it_is_deleted_or_has_expired() {
    const KEYS: u64 = 50_000;
    let _turn = take_turn();
    on_with(&[Store::JournalUncached], latest, |db, _| {
        let (table, baseline) = (texts(db), Baseline::now());
        let in_batches = |step: &dyn Fn(&mut _, u64) -> _| {
            for first in (0..KEYS).step_by(250) {
                commit(db, |tx| (first..first + 250).try_for_each(|key| step(tx, key)));
                db.sync().unwrap();
            }
        };
        in_batches(&|tx, key| tx.put(&table, &key, "x".repeat(1000)));
        db.checkpoint().unwrap();
        baseline.assert_returns_within(130 * KEYS as usize + MIB);
        in_batches(&|tx, key| match key % 2 {
            0 => tx.delete(&table, &key),
            _ => tx.expire(&table, &key, Duration::from_millis(50)),
        });
        baseline.assert_returns_within(3 * MIB / 2);
    });
}

#[test]
fn a_checkpoint_holds_no_values_nor_those_of_a_table_that_is_not_opened() {
    let _turn = take_turn();
    on_with(&[Store::JournalUncached], latest, |db, fixture| {
        let text = |key: u64| format!("{key:50000}");
        let table = texts(db);
        (0..600).for_each(|key| _ = commit(db, |tx| tx.put(&table, &key, text(key))));
        (0..600).step_by(3).for_each(|key| _ = commit(db, |tx| tx.put(&table, &key, text(key))));
        db.close().unwrap();

        let baseline = Baseline::now();
        let db = fixture.open();
        let mut peak = 0;
        let checkpoint = || (bump(&db, &counters(&db), 0), db.checkpoint().unwrap());
        while_repeating(|| peak = peak.max(baseline.growth()), checkpoint);
        assert!(peak < 12 * MIB, "{peak} bytes, for 30 MB of values");
        baseline.assert_returns_within(2 * MIB);
        assert!((0..600).all(|key| read(&db, &texts(&db), &key) == Some(text(key))));
    });
}

#[test]
fn the_effects_on_sets_are_folded_before_they_fill_memory() {
    const SETS: u64 = 20_000;
    let _turn = take_turn();
    let settings = |builder| latest(builder).cache_bytes(64 * MIB);
    on_with(&[Store::JournalUncached], settings, |db, fixture| {
        let open = |db: &anabranch::Database| db.table::<u64, Set<u64>>("sets").unwrap();
        let sets = open(db);
        // So much that no checkpoint would pay for itself.
        commit(db, |tx| (0..20).try_for_each(|key| tx.put(&texts(db), &key, "x".repeat(MIB))));
        for element in 0..10 {
            for first in (0..SETS).step_by(1000) {
                commit(db, |tx| {
                    (first..first + 1000).try_for_each(|key| tx.add(&sets, &key, element))
                });
            }
        }
        eventually("they are folded", || db.stats().checkpoints > 0);
        db.checkpoint().and_then(|()| db.close()).unwrap();

        let baseline = Baseline::now();
        let db = fixture.open();
        let sets = open(&db);
        assert!(baseline.growth() < 150 * SETS as usize + MIB, "{} bytes", baseline.growth());
        assert_eq!(read(&db, &sets, &7).unwrap().len(), 10);
    });
}
