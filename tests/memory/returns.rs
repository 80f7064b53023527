//! Memory comes back once nothing needs it, with no call from the user.

use anabranch::types::Set;
use anabranch::{Builder, Database, Error, Isolation, Result, Transaction};

use crate::support::*;
use crate::{Baseline, MIB, MILLION, take_turn};

/// Transactions that between them run `step` on a million keys.
fn a_million(
    db: &Database,
    level: Isolation,
    step: impl Fn(&mut Transaction, u64) -> Result<()>,
) -> impl Iterator<Item = Transaction> {
    (0..MILLION).step_by(1000).map(move |first| {
        prepare(db, level, |tx| (first..first + 1000).try_for_each(|key| step(tx, key)))
    })
}

fn commit_a_million(db: &Database, step: impl Fn(&mut Transaction, u64) -> Result<()>) {
    a_million(db, Isolation::Causal, step).for_each(|tx| _ = tx.commit().unwrap());
}

#[test]
fn after_a_million_keys_are_inserted_and_deleted_and_older_transactions_end() {
    let _turn = take_turn();
    on(Store::QUICK_MAPS, |db, fixture| {
        let (table, baseline) = (counters(db), Baseline::now());
        let writer = db.begin();
        commit_a_million(db, |tx, key| tx.incr(&table, &key, 1));
        assert!(baseline.growth() > 16 * MIB);
        let reader = db.snapshot();
        commit_a_million(db, |tx, key| tx.delete(&table, &key));
        db.collect_garbage();
        assert_eq!(reader.get(&table, &(MILLION - 1)).unwrap(), Some(1));
        drop((reader, writer));
        // The journal keeps the buffer of its largest batch.
        baseline.assert_returns_within(if fixture.store == Store::Memory { MIB } else { 10 * MIB });
        eventually("no version is left", || db.stats().versions == 0);
    });
}

#[test]
fn after_the_keys_of_an_ordered_table_are_inserted_scanned_and_deleted() {
    let _turn = take_turn();
    on(&[Store::Memory], |db, _| {
        let (queue, baseline) = (ordered_counters(db), Baseline::now());
        for first in (0..200_000).step_by(100) {
            commit(db, |tx| (first..first + 100).try_for_each(|key| tx.incr(&queue, &key, 1)));
            let taken = prepare(db, Isolation::Serializable, |tx| {
                assert_eq!(tx.range(&queue, first..)?.rev().count(), 100);
                entries(tx.range(&queue, first..))
                    .iter()
                    .try_for_each(|(key, _)| tx.delete(&queue, key))
            });
            taken.commit().unwrap();
        }
        baseline.assert_returns_within(MIB);
    });
}

/// Of an ordered table's keys. Inserted in this order, they split leaves everywhere.
fn scattered(count: u64) -> impl Iterator<Item = u64> {
    (0..count).map(move |step| step * 7919 % count)
}

#[test]
fn after_most_and_then_all_keys_of_a_large_ordered_table_are_deleted() {
    const KEYS: u64 = 200_000;
    let _turn = take_turn();
    on(&[Store::Memory], |db, _| {
        let (table, baseline) = (ordered_counters(db), Baseline::now());
        // In small commits, since a large one is sorted.
        for keys in Vec::from_iter(scattered(KEYS)).chunks(1000) {
            commit(db, |tx| keys.iter().try_for_each(|key| tx.incr(&table, key, 1)));
        }
        let (reader, full) = (db.snapshot(), baseline.growth());
        // Every leaf keeps a key or two, so only merging them frees anything.
        let (kept, doomed): (Vec<_>, Vec<_>) = scattered(KEYS).partition(|key| key % 32 == 0);
        commit(db, |tx| doomed.into_iter().try_for_each(|key| tx.delete(&table, &key)));
        db.collect_garbage();
        assert_eq!(reader.get(&table, &1).unwrap(), Some(1));
        drop(reader);
        baseline.assert_returns_within(full / 6);
        commit(db, |tx| kept.into_iter().try_for_each(|key| tx.delete(&table, &key)));
        // The tree keeps the header of each leaf that it has had, to use again.
        baseline.assert_returns_within(full / 12);
        println!("{} bytes are left of {full}", baseline.growth());
    });
}

#[test]
fn after_a_feed_lags_behind_large_values() {
    const LIMIT: usize = 4 * MIB;
    let _turn = take_turn();
    for kind in Kind::BOTH {
        on_with(
            &[Store::Memory],
            |builder: Builder| builder.feed_bytes(LIMIT),
            |db, _| {
                let (table, baseline): (Texts, _) = (kind.open(db, "texts"), Baseline::now());
                let (_, mut feed) = db.watch(&table).unwrap();
                let write = |_| {
                    commit(db, |tx| tx.put(&table, &0, "x".repeat(8 << 10)));
                    db.collect_garbage();
                    baseline.growth()
                };
                let peak = (0..2000).map(write).max().unwrap();
                assert!((LIMIT / 2..LIMIT + MIB).contains(&peak), "{peak} bytes");
                baseline.assert_returns_within(MIB / 4);
                assert_fails!(feed.recv(), Error::Lagged { .. });
            },
        );
    }
}

#[test]
fn after_a_feed_lags_behind_small_edits_of_a_large_set() {
    const LIMIT: usize = 4 * MIB;
    const ELEMENTS: u64 = 20_000;
    let _turn = take_turn();
    let limited = |builder: Builder| builder.feed_bytes(LIMIT);
    on_with(&[Store::Memory], limited, |db, _| {
        let sets = db.table::<u64, Set<u64>>("sets").unwrap();
        commit(db, |tx| (0..ELEMENTS).try_for_each(|element| tx.add(&sets, &0, element)));
        let (baseline, mut feed) = (Baseline::now(), db.watch(&sets).unwrap().1);
        let add_again = |round| {
            let mut elements = (round..ELEMENTS).step_by(400);
            commit(db, |tx| elements.try_for_each(|element| tx.add(&sets, &0, element)));
            db.collect_garbage();
            baseline.growth()
        };
        let peak = (0..400).map(add_again).max().unwrap();
        assert!((LIMIT / 4..LIMIT + MIB).contains(&peak), "{peak} bytes");
        assert_fails!(feed.recv(), Error::Lagged { .. });
    });
}

#[test]
fn after_feeds_that_were_read_once_lag() {
    let _turn = take_turn();
    let limited = |builder: Builder| builder.feed_bytes(2 * MIB);
    on_with(&[Store::Memory], limited, |db, _| {
        let (table, baseline) = (texts(db), Baseline::now());
        let read_once = |_| {
            let (_, mut feed) = db.watch(&table).unwrap();
            for bytes in [1, MIB] {
                commit(db, |tx| tx.put(&table, &0, "x".repeat(bytes)));
            }
            feed.recv().unwrap();
            feed
        };
        let _feeds = Vec::from_iter((0..20).map(read_once));
        baseline.assert_returns_within(4 * MIB);
    });
}

#[test]
fn after_a_million_absent_keys_are_read() {
    let _turn = take_turn();
    on(Store::UNSYNCED, |db, _| {
        let (table, baseline) = (counters(db), Baseline::now());
        let read_and_write = |tx: &mut Transaction, key| {
            assert_eq!(tx.get(&table, &key)?, None);
            tx.incr(&table, &MILLION, 1)
        };
        a_million(db, Isolation::Serializable, read_and_write)
            .for_each(|tx| _ = tx.commit().unwrap());
        baseline.assert_returns_within(MIB);
    });
}

#[test]
fn after_a_million_absent_keys_are_deleted() {
    let _turn = take_turn();
    on(&[Store::Memory], |db, _| {
        let (table, baseline) = (counters(db), Baseline::now());
        commit_a_million(db, |tx, key| tx.delete(&table, &key));
        baseline.assert_returns_within(MIB);
    });
}

/// Commits `tx` with one more key, which overflows after the others are installed.
fn fail_to_commit(mut tx: Transaction, table: &Counters) {
    tx.put(table, &MILLION, i64::MAX).and(tx.incr(table, &MILLION, 1)).unwrap();
    assert_fails!(tx.commit(), Error::Overflow { .. });
}

#[test]
fn after_a_million_keys_are_written_by_transactions_that_abort_or_are_refused() {
    let _turn = take_turn();
    on(&[Store::Memory, Store::JournalUncached], |db, _| {
        let (table, baseline) = (ordered_counters(db), Baseline::now());
        let write = || a_million(db, Isolation::Causal, |tx, key| tx.incr(&table, &key, 1));
        write().for_each(Transaction::abort);
        write().for_each(|tx| fail_to_commit(tx, &table));
        baseline.assert_returns_within(MIB);
        assert_eq!(db.stats().versions, 0);
    });
}

#[test]
fn after_one_commit_of_a_million_keys_is_refused() {
    let _turn = take_turn();
    on(&[Store::Memory, Store::JournalUncached], |db, _| {
        let (table, baseline) = (counters(db), Baseline::now());
        let tx = pending(db, |tx| (0..MILLION).try_for_each(|key| tx.incr(&table, &key, 1)));
        fail_to_commit(tx, &table);
        baseline.assert_returns_within(MIB);
    });
}

#[test]
fn after_many_snapshots_and_short_lived_threads_end() {
    let _turn = take_turn();
    on(&[Store::Memory], |db, _| {
        let (table, baseline) = (counters(db), Baseline::now());
        drop((0..50_000).map(|_| (bump(db, &table, 0), db.snapshot())).collect::<Vec<_>>());
        (0..250).for_each(|_| _ = in_parallel(4, |key| bump(db, &table, key)));
        baseline.assert_returns_within(MIB / 4);
    });
}

#[test]
fn after_the_database_is_dropped_though_the_threads_that_used_it_live_on() {
    let _turn = take_turn();
    let baseline = Baseline::now();
    on(Store::LOCAL, |db, _| {
        let (counters, texts) = (ordered_counters(db), texts(db));
        commit(db, |tx| (0..50_000).try_for_each(|key| tx.incr(&counters, &key, 1)));
        commit(db, |tx| tx.put(&texts, &0, "x".repeat(4 * MIB)));
        assert_eq!(entries(db.snapshot().iter(&counters)).len(), 50_000);
    });
    baseline.assert_returns_within(MIB);
}
