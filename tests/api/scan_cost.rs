//! A scan costs what it returns. Cost is the number of calls into the user's code.

use std::any::Any;
use std::ops::Range;

use anabranch::types::Set;
use anabranch::{Builder, Database, Isolation, OrderedTable, Retention, Transaction};

use crate::support::probe::{Probe, Sum, calls_in};
use crate::support::*;

type Queue = OrderedTable<Probe, Sum>;

const STORES: &[Store] = &[Store::Memory, Store::JournalTinyCache];

fn filled(db: &Database, name: &str, keys: Range<u64>) -> Queue {
    let queue = db.ordered_table(name).unwrap();
    commit(db, |tx| keys.into_iter().try_for_each(|key| tx.incr(&queue, &Probe(key), 1)));
    queue
}

fn pop(tx: &mut Transaction, queue: &Queue, is_from_front: bool) -> u64 {
    let mut all = tx.range(queue, ..).unwrap();
    let (key, _) = if is_from_front { all.next() } else { all.next_back() }.unwrap().unwrap();
    tx.delete(queue, &key).unwrap();
    key.0
}

/// `hold` gives whatever keeps the jobs that are done from being collected.
fn assert_pops_cost_the_same_however_many_are_done(
    db: &Database,
    hold: fn(&Database) -> Box<dyn Any>,
) {
    const POPS: u64 = 64;
    // Leaves are passed over a branch at a time only if there are several branches.
    let [few, many] = [100, 5000].map(|done| {
        let queue = filled(db, &done.to_string(), 0..2 * (done + POPS));
        let _held = hold(db);
        let ends = (0..done).chain(done + 2 * POPS..2 * (done + POPS));
        commit(db, |tx| ends.into_iter().try_for_each(|key| tx.delete(&queue, &Probe(key))));
        db.collect_garbage();
        calls_in(|| {
            for step in 0..POPS {
                let mut tx = db.begin_with(Isolation::Serializable);
                assert_eq!(pop(&mut tx, &queue, true), done + step);
                assert_eq!(pop(&mut tx, &queue, false), done + 2 * POPS - 1 - step);
                tx.commit().unwrap();
            }
        })
    });
    assert!(many <= 2 * few, "{few} calls became {many}");
}

#[test]
fn a_queue_pops_at_the_same_cost_behind_an_idle_transaction() {
    on(&[Store::Memory], |db, _| {
        assert_pops_cost_the_same_however_many_are_done(db, |db| Box::new(db.begin()));
    });
}

#[test]
fn a_queue_pops_at_the_same_cost_behind_an_old_snapshot() {
    on(STORES, |db, _| {
        assert_pops_cost_the_same_however_many_are_done(db, |db| Box::new(db.snapshot()));
    });
}

#[test]
fn a_queue_pops_at_the_same_cost_within_a_retention_window() {
    let retaining = |builder: Builder| builder.retention(Retention::Timestamps(1000));
    on_with(&[Store::Memory], retaining, |db, _| {
        assert_pops_cost_the_same_however_many_are_done(db, |_| Box::new(()));
    });
}

/// Eight times the steps take 64 times the calls if they are quadratic, and 12 times if n log n.
#[track_caller]
fn assert_at_most_n_log_n(calls_for: impl Fn(u64) -> u64) {
    let [few, many] = [100, 800].map(calls_for);
    assert!(many <= 16 * few, "{few} calls became {many}");
}

/// Runs `step` again and again in one transaction on a table with twice as many keys, and commits.
fn assert_steps_are_n_log_n(step: fn(&mut Transaction, &Queue, u64, u64)) {
    on(STORES, |db, _| {
        for level in [Isolation::Causal, Isolation::Serializable] {
            assert_at_most_n_log_n(|steps| {
                let queue = filled(db, &format!("{level:?} {steps}"), 0..2 * steps);
                calls_in(|| {
                    let mut tx = db.begin_with(level);
                    (0..steps).for_each(|number| step(&mut tx, &queue, number, 2 * steps));
                    tx.commit().unwrap();
                })
            });
        }
    });
}

#[test]
fn popping_from_both_ends_in_one_transaction_is_not_quadratic() {
    assert_steps_are_n_log_n(|tx, queue, step, end| {
        assert_eq!([pop(tx, queue, true), pop(tx, queue, false)], [step, end - 1 - step]);
    });
}

#[test]
fn popping_with_iter_in_one_transaction_is_not_quadratic() {
    on_both_kinds(STORES, |db, kind| {
        assert_at_most_n_log_n(|steps| {
            let queue = kind.open::<Probe, Sum>(db, &steps.to_string());
            commit(db, |tx| (0..steps).try_for_each(|key| tx.incr(&queue, &Probe(key), 1)));
            let mut tx = db.begin();
            let calls = calls_in(|| {
                for _ in 0..steps {
                    let (key, _) = tx.iter(&queue).unwrap().next().unwrap().unwrap();
                    tx.delete(&queue, &key).unwrap();
                }
            });
            assert_eq!(entries(tx.iter(&queue)), []);
            calls
        });
    });
}

#[test]
fn a_key_that_iter_found_deleted_is_there_once_it_is_written_again() {
    on_both_kinds(STORES, |db, kind| {
        let table: Counters = kind.open(db, "counters");
        commit(db, |tx| (0..3).try_for_each(|key| tx.incr(&table, &key, 1)));
        let mut tx = pending(db, |tx| (0..3).try_for_each(|key| tx.delete(&table, &key)));
        assert_eq!(entries(tx.iter(&table)), []);
        tx.incr(&table, &1, 5).unwrap();
        assert_eq!(entries(tx.iter(&table)), [(1, 5)]);
    });
}

#[test]
fn a_range_after_each_write_does_not_pay_for_the_writes_elsewhere() {
    assert_steps_are_n_log_n(|tx, queue, step, end| {
        tx.incr(queue, &Probe(end + step), 1).unwrap();
        assert_eq!(entries(tx.range(queue, Probe(end + step)..)), [(Probe(end + step), 1)]);
        assert_eq!(entries(tx.range(queue, Probe(step)..=Probe(step))), [(Probe(step), 1)]);
    });
}

#[test]
fn reading_a_set_after_each_add_is_not_quadratic() {
    on(STORES, |db, _| {
        let sets = db.table::<Probe, Set<Probe>>("log").unwrap();
        assert_at_most_n_log_n(|steps| {
            let (mut tx, key) = (db.begin(), Probe(steps));
            calls_in(|| {
                for element in 0..steps {
                    tx.add(&sets, &key, Probe(element)).unwrap();
                    assert_eq!(tx.get(&sets, &key).unwrap().unwrap().len() as u64, element + 1);
                }
                tx.commit().unwrap();
            })
        });
    });
}
