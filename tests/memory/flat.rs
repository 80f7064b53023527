//! Memory does not follow the number of updates.

use std::pin::pin;

use anabranch::types::Set;
use anabranch::{Builder, Error};

use crate::support::probe::Stalled;
use crate::support::*;
use crate::{ALLOCATOR, Baseline, MIB, MILLION, take_turn};

/// The most that memory had grown by, of a thousand looks during the steps.
fn peak_growth(steps: u64, step: impl Fn(u64)) -> usize {
    let baseline = Baseline::now();
    let run = |part: u64| {
        (part * steps / 1000..(part + 1) * steps / 1000).for_each(&step);
        baseline.growth()
    };
    let peak = (0..1000).map(run).max().unwrap();
    println!("grew by at most {peak} bytes");
    peak
}

#[test]
fn a_snapshot_held_across_a_million_updates_of_a_key_reads_the_same_and_costs_one_version() {
    let _turn = take_turn();
    on(Store::QUICK_MAPS, |db, fixture| {
        let table = counters(db);
        bump(db, &table, 0);
        let (old, began) = (db.snapshot(), std::time::Instant::now());
        let peak = peak_growth(MILLION, |step| {
            bump(db, &table, 0);
            // Or the journal's queue, which has a bound of its own, would be what is measured.
            if step % 5000 == 0 {
                db.sync().unwrap();
            }
        });
        assert!(peak < if fixture.store == Store::Memory { MIB } else { 4 * MIB });
        assert_eq!(
            [old.get(&table, &0).unwrap(), read(db, &table, &0)],
            [Some(1), Some(1_000_001)]
        );
        assert!(Some(began.elapsed()) <= db.stats().oldest_snapshot_age);
        collect_down_to(db, 2);
    });
}

#[test]
fn five_million_commits_under_one_old_snapshot_take_less_than_16_mib() {
    const KEYS: u64 = 10_000;
    let _turn = take_turn();
    on(&[Store::Memory], |db, _| {
        let table = counters(db);
        (0..KEYS).for_each(|key| _ = bump(db, &table, key));
        let old = db.snapshot();
        assert!(peak_growth(5 * MILLION, |step| _ = bump(db, &table, step % KEYS)) < 16 * MIB);
        assert!(entries(old.iter(&table)).iter().map(|(_, count)| *count).eq([1; KEYS as usize]));
    });
}

#[test]
fn an_increment_and_a_read_allocate_no_more_after_a_million() {
    let _turn = take_turn();
    on(&[Store::Memory], |db, _| {
        let table = counters(db);
        let allocations_in = |steps| {
            let before = ALLOCATOR.stats().allocations;
            (0..steps).for_each(|_| _ = (bump(db, &table, 0), read(db, &table, &0)));
            ALLOCATOR.stats().allocations - before
        };
        let [at_first, _, at_last] = [10_000, MILLION, 10_000].map(allocations_in);
        println!("{at_first} allocations, and then {at_last}");
        // The collector's own few depend on the time taken.
        assert!(at_last < at_first + 1000);
    });
}

#[test]
fn the_versions_of_a_large_set_share_their_elements() {
    let _turn = take_turn();
    on(&[Store::Memory], |db, _| {
        let set = db.table::<u64, Set<u64>>("set").unwrap();
        commit(db, |tx| (0..100_000).try_for_each(|element| tx.add(&set, &0, element)));
        let baseline = Baseline::now();
        let add_and_hold = |n| (commit(db, |tx| tx.add(&set, &0, MILLION + n)), db.snapshot()).1;
        let held: Vec<_> = (0..200).map(add_and_hold).collect();
        assert!(baseline.growth() < MIB, "{} bytes", baseline.growth());
        assert_eq!(held[0].get(&set, &0).unwrap().unwrap().len(), 100_001);
    });
}

#[test]
fn a_watcher_that_never_reads_costs_no_more_than_its_capacity() {
    let _turn = take_turn();
    on_with(
        &[Store::Memory],
        |builder: Builder| builder.feed_capacity(1000),
        |db, _| {
            let table = counters(db);
            let (_, mut feed) = db.watch(&table).unwrap();
            assert!(peak_growth(200_000, |_| _ = bump(db, &table, 0)) < 2 * MIB);
            assert_fails!(feed.recv(), Error::Lagged { .. });
        },
    );
}

#[test]
fn a_hundred_unread_feeds_hold_and_allocate_no_more_than_one() {
    let _turn = take_turn();
    on_both_kinds(&[Store::Memory], |db, kind| {
        let table: Texts = kind.open(db, "texts");
        let [one, hundred] = [1, 100].map(|count| {
            let _feeds: Vec<_> = (0..count).map(|_| db.watch(&table).unwrap().1).collect();
            let (baseline, before) = (Baseline::now(), ALLOCATOR.stats().allocations);
            (0..1000).for_each(|_| _ = commit(db, |tx| tx.put(&table, &0, "x".repeat(1000))));
            db.collect_garbage();
            [baseline.growth(), ALLOCATOR.stats().allocations - before]
        });
        println!("bytes and allocations went from {one:?} to {hundred:?}");
        assert!(one.into_iter().zip(hundred).all(|(one, hundred)| hundred < one + one / 4));
    });
}

#[test]
fn abandoned_waits_cost_nothing() {
    let _turn = take_turn();
    on(&[Store::MapSync], |db, _| {
        let (table, stalled) = (counters(db), Stalled::after_stamp(db));
        let abandon = |_| {
            assert!(poll_once(pin!(db.sync_async())).is_pending());
            assert!(poll_once(pin!(db.watch_async(&table))).is_pending());
        };
        assert!(peak_growth(20_000, abandon) < MIB / 4);
        stalled.resume().unwrap();
    });
}

#[test]
fn the_journal_store_keeps_its_values_on_disk() {
    let _turn = take_turn();
    on_with(
        &[Store::JournalSync],
        |builder: Builder| builder.cache_bytes(2 * MIB),
        |db, fixture| {
            let text = |key: u64| key.to_string().repeat(20_000);
            let table = texts(db);
            assert!(
                peak_growth(1000, |key| _ = commit(db, |tx| tx.put(&table, &key, text(key))))
                    < 6 * MIB
            );
            db.close().unwrap();

            let baseline = Baseline::now();
            let db = fixture.open();
            let table = texts(&db);
            assert!((0..1000).all(|key| read(&db, &table, &key) == Some(text(key))));
            assert!(db.stats().journal_bytes > 50 << 20);
            assert!(baseline.growth() < 6 * MIB, "{} bytes", baseline.growth());
        },
    );
}
