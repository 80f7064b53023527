//! A key's history does not make it dearer. Cost is the number of calls into the user's code.

use anabranch::types::{Register, Set};
use anabranch::{Builder, Database, Retention, Table};

use crate::support::probe::{Action, Call, Probe, Sum, calls_in, sums, with_trap};
use crate::support::*;

const HOT: Probe = Probe(0);

fn set(db: &Database) -> Table<Probe, Set<Probe>> {
    db.table("log").unwrap()
}

#[test]
fn a_sum_costs_the_same_after_a_million_increments() {
    on(&[Store::Memory, Store::MapPeriodic, Store::JournalTinyCache], |db, _| {
        let sums = sums(db);
        let increment = |_| _ = commit(db, |tx| tx.incr(&sums, &HOT, 1));
        let cost = || calls_in(|| (0..100).for_each(|n| _ = (increment(n), read(db, &sums, &HOT))));
        let (oldest, at_first) = (db.snapshot(), cost());
        (0..1_000_000).for_each(increment);
        let at_last = cost();
        assert!(at_last <= 2 * at_first, "{at_first} calls became {at_last}");
        assert_eq!(read(db, &sums, &HOT), Some(1_000_200));
        assert_eq!(oldest.get(&sums, &HOT).unwrap(), None);
    });
}

#[test]
fn a_set_costs_only_its_logarithm_after_a_million_adds() {
    on(&[Store::Memory], |db, _| {
        let set = set(db);
        let add = |element| _ = commit(db, |tx| tx.add(&set, &HOT, Probe(element)));
        let cost_from = |size: u64| {
            calls_in(|| {
                for element in size..size + 100 {
                    add(element);
                    assert!(read(db, &set, &HOT).unwrap().contains(&Probe(element)));
                }
            })
        };
        (0..1000).for_each(add);
        let at_a_thousand = cost_from(1000);
        (1100..1_000_000).for_each(add);
        let at_a_million = cost_from(1_000_000);
        // The logarithm has doubled.
        assert!(at_a_million <= 3 * at_a_thousand, "{at_a_thousand} calls became {at_a_million}");
    });
}

#[test]
fn adding_to_a_large_set_on_disk_costs_a_logarithm_of_calls_and_a_few_bytes() {
    on(&[Store::MapSync, Store::JournalSync], |db, _| {
        let set = set(db);
        commit(db, |tx| (0..50_000).try_for_each(|element| tx.add(&set, &HOT, Probe(element))));
        let bytes_before = db.stats().journal_bytes;
        let calls = calls_in(|| _ = commit(db, |tx| tx.add(&set, &HOT, Probe(50_000))));
        let bytes = db.stats().journal_bytes - bytes_before;
        assert!(calls < 100 && bytes <= 4096, "{calls} calls and {bytes} bytes");
    });
}

#[test]
fn the_journal_store_finds_a_hot_keys_value_without_replaying_its_history() {
    let everything = |builder: Builder| builder.retention(Retention::Everything);
    on_with(&[Store::JournalTinyCache, Store::JournalUncached], everything, |db, fixture| {
        let (hot_sum, hot_set) = (sums(db), set(db));
        for round in 1..=5000 {
            commit(db, |tx| {
                tx.incr(&hot_sum, &HOT, 1)?;
                tx.remove(&hot_set, &HOT, Probe(round - 1))?;
                tx.add(&hot_set, &HOT, Probe(round))
            });
        }
        let assert_cheap = |db: &Database| {
            let (sums, set) = (sums(db), set(db));
            for rounds in (100..120).chain(4980..=5000) {
                let at = db.snapshot_at(rounds).unwrap();
                let sum_calls = calls_in(|| assert_eq!(at.get(&sums, &HOT).unwrap(), Some(rounds)));
                let set_calls = calls_in(|| {
                    assert!(at.get(&set, &HOT).unwrap().unwrap().iter().eq([&Probe(rounds)]));
                });
                assert!(sum_calls < 10 && set_calls < 200, "{sum_calls} and {set_calls} calls");
            }
        };
        assert_cheap(db);
        assert_cheap(&fixture.reopen());
    });
}

#[test]
fn a_full_cache_takes_in_what_is_often_read_and_keeps_most_of_it_through_a_scan() {
    let some_thousand = |builder: Builder| builder.cache_bytes(512 << 10);
    on_with(&[Store::JournalUncached], some_thousand, |db, _| {
        let table = db.table::<u64, Register<Probe>>("probes").unwrap();
        commit(db, |tx| (0..6000).try_for_each(|key| tx.put(&table, &key, Probe(key))));
        let snapshot = db.snapshot();
        let misses_in = |mut keys: std::ops::Range<u64>| {
            let is_right = |key| snapshot.get_with(&table, &key, |it| it.0).unwrap() == Some(key);
            calls_in(|| assert!(keys.all(is_right)))
        };
        let at_first = misses_in(5800..6000);
        (0..100).for_each(|_| _ = misses_in(5800..6000));
        assert!(at_first > 100 && misses_in(5800..6000) == 0);
        misses_in(0..5800);
        assert!(misses_in(5800..6000) < at_first / 4);
    });
}

#[test]
fn a_borrowed_read_does_not_clone_the_value() {
    on(Store::MAPS, |db, _| {
        let table = db.table::<Probe, Register<Probe>>("latest").unwrap();
        commit(db, |tx| tx.put(&table, &HOT, Probe(7)));
        let snapshot = db.snapshot();
        let borrow = || snapshot.get_with(&table, &HOT, |value| value.0).unwrap();
        assert_eq!(with_trap(Call::Clone, 0, Action::Panic, borrow), (Some(Some(7)), false));
    });
}

#[test]
fn a_short_scan_does_not_cost_the_whole_table() {
    on_every_store(|db, _| {
        let table = db.ordered_table::<Probe, Sum>("sums").unwrap();
        commit(db, |tx| (0..20_000).try_for_each(|key| tx.incr(&table, &Probe(key), 1)));
        let snapshot = db.snapshot();
        let calls = calls_in(|| {
            assert_eq!(snapshot.iter(&table).unwrap().take(3).count(), 3);
            assert_eq!(snapshot.range(&table, Probe(500)..).unwrap().take(3).count(), 3);
            assert_eq!(snapshot.range(&table, ..).unwrap().rev().take(3).count(), 3);
        });
        assert!(calls < 1000, "{calls} calls");
    });
}
