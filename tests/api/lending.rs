//! Reads and scans that lend their values.

use std::ops::ControlFlow;

use anabranch::types::Register;
use anabranch::{Error, Isolation, Result};

use crate::support::probe::{Action, Call, Probe, record, with_trap};
use crate::support::*;

type Visit<'a> = &'a mut dyn FnMut(&u64, &i64) -> ControlFlow<()>;

/// What a scan lends, if it is broken off at this many entries.
#[track_caller]
fn lent(most: usize, scan: impl FnOnce(Visit<'_>) -> Result<()>) -> Vec<(u64, i64)> {
    let mut found = Vec::new();
    scan(&mut |key, count| {
        found.push((*key, *count));
        if found.len() < most { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })
    .unwrap();
    found
}

const ALL: usize = usize::MAX;

#[test]
fn a_lending_scan_gives_what_a_cloning_one_does_with_own_writes_and_stops_when_told() {
    on_both_kinds(Store::ALL, |db, kind| {
        let table: Counters = kind.open(db, "counters");
        commit(db, |tx| (0..150).try_for_each(|key| tx.incr(&table, &(2 * key), 1)));
        let snapshot = db.snapshot();
        for level in LEVELS {
            let mut tx = prepare(db, level, |tx| {
                tx.delete(&table, &0).and(tx.put(&table, &1, 7))?;
                tx.incr(&table, &2, 10).and(tx.incr(&table, &1000, 5))
            });
            let own = [0, 1, 2, 4].map(|key| tx.get_with(&table, &key, |count| *count).unwrap());
            assert_eq!(own, [None, Some(7), Some(11), Some(1)]);
            let (stored, merged) = (entries(snapshot.iter(&table)), entries(tx.iter(&table)));
            assert_eq!([stored.len(), merged.len()], [150, 151]);
            for most in [1, 3, 100, ALL] {
                let first = |all: &[(u64, i64)]| all[..most.min(all.len())].to_vec();
                assert_eq!(lent(most, |visit| snapshot.iter_with(&table, visit)), first(&stored));
                assert_eq!(lent(most, |visit| tx.iter_with(&table, visit)), first(&merged));
            }
        }
    });
}

#[test]
fn a_lending_range_keeps_its_bounds_and_merges_own_writes_in_order() {
    on_every_store(|db, _| {
        let table = ordered_counters(db);
        commit(db, |tx| (0..150).try_for_each(|key| tx.incr(&table, &(2 * key), 1)));
        let snapshot = db.snapshot();
        let stored = Vec::from_iter((2..125).map(|key| (2 * key, 1)));
        assert_eq!(lent(ALL, |visit| snapshot.range_with(&table, 3..250, visit)), stored);
        assert_eq!(lent(70, |visit| snapshot.range_with(&table, 3..250, visit)), stored[..70]);
        for level in LEVELS {
            let mut tx = prepare(db, level, |tx| {
                tx.put(&table, &1, 9).and(tx.put(&table, &9, 9))?;
                tx.delete(&table, &4).and(tx.put(&table, &5, 7)).and(tx.incr(&table, &6, 10))
            });
            let merged = [(2, 1), (5, 7), (6, 11), (8, 1)];
            for most in [1, 2, 3, 4, ALL] {
                let found = lent(most, |visit| tx.range_with(&table, 2..9, visit));
                assert_eq!(found, merged[..most.min(4)]);
            }
        }
    });
}

#[test]
fn a_lending_range_that_is_broken_off_conflicts_only_as_far_as_it_went() {
    on_every_store(|db, _| {
        let (rows, elsewhere) = (ordered_counters(db), texts(db));
        commit(db, |tx| [10, 20, 30].iter().try_for_each(|key| tx.incr(&rows, key, 1)));
        let refusals = |most| {
            [4, 5, 10, 15, 20, 21, 30, 39, 40].map(|key| {
                let mut tx = prepare(db, Isolation::Serializable, |tx| tx.delete(&elsewhere, &0));
                lent(most, |visit| tx.range_with(&rows, 5..40, visit));
                // An increment of a row, and the deletion of a key that is absent, move no row.
                let is_row = read(db, &rows, &key).is_some();
                commit(
                    db,
                    |tx| if is_row { tx.incr(&rows, &key, 1) } else { tx.delete(&rows, &key) },
                );
                is_refused(tx).then_some(key)
            })
        };
        assert!(refusals(2).into_iter().flatten().eq([5, 10, 15, 20]));
        assert!(refusals(ALL).into_iter().flatten().eq([5, 10, 15, 20, 21, 30, 39]));
    });
}

#[test]
fn a_lent_read_and_a_lending_iteration_conflict_only_when_serializable() {
    on_both_kinds(Store::ALL, |db, kind| {
        let (rows, elsewhere): (Counters, _) = (kind.open(db, "counters"), texts(db));
        for is_scan in [false, true] {
            let refusals = LEVELS.map(|level| {
                let mut tx = prepare(db, level, |tx| tx.delete(&elsewhere, &0));
                if is_scan {
                    lent(ALL, |visit| tx.iter_with(&rows, visit));
                } else {
                    tx.get_with(&rows, &0, |_| ()).unwrap();
                }
                bump(db, &rows, 0);
                is_refused(tx)
            });
            assert_eq!(refusals, [false, false, true]);
        }
    });
}

#[test]
fn a_lending_scan_ends_with_the_error_of_an_entry_that_cannot_be_read() {
    on_every_store(|db, _| {
        let (table, mut seen) = (ordered_counters(db), Vec::new());
        commit(db, |tx| (0..3).try_for_each(|key| tx.incr(&table, &key, 1)));
        let mut tx = pending(db, |tx| tx.incr(&table, &1, i64::MAX));
        let outcome = tx.range_with(&table, .., |key, _| {
            seen.push(*key);
            ControlFlow::Continue(())
        });
        assert_fails!(outcome, Error::Overflow { .. });
        assert_eq!(seen, [0]);
        assert_fails!(
            tx.iter_with(&table, |_, _| ControlFlow::Continue(())),
            Error::Overflow { .. }
        );
    });
}

#[test]
fn a_visitor_that_panics_leaves_nothing_locked_and_what_it_saw_still_conflicts() {
    on_every_store(|db, _| {
        let table = ordered_counters(db);
        commit(db, |tx| (0..3).try_for_each(|key| tx.incr(&table, &key, 1)));
        let mut tx = prepare(db, Isolation::Serializable, |tx| tx.delete(&texts(db), &0));
        let scan = || tx.range_with(&table, .., |_, _| probe::panic_quietly());
        assert!(with_trap(Call::Apply, 0, Action::Panic, scan).0.is_none());
        bump(db, &table, 0);
        assert!(is_refused(tx));
    });
}

#[test]
fn lending_clones_no_value_whether_stored_or_own() {
    const VALUES: u64 = 1000;
    on_both_kinds(Store::ALL, |db, kind| {
        let table = kind.open::<Probe, Register<Probe>>(db, "latest");
        let put = |tx: &mut anabranch::Transaction, key| tx.put(&table, &Probe(key), Probe(VALUES));
        commit(db, |tx| (0..100).try_for_each(|key| put(tx, key)));
        let (snapshot, mut tx) = (db.snapshot(), pending(db, |tx| put(tx, 50)));
        let mut total = 0;
        let calls = record(|| {
            let mut add = |_: &Probe, value: &Probe| {
                total += value.0;
                ControlFlow::Continue(())
            };
            snapshot.iter_with(&table, &mut add).and(tx.iter_with(&table, &mut add)).unwrap();
            for key in [0, 50].map(Probe) {
                tx.get_with(&table, &key, |value| _ = add(&key, value)).unwrap();
            }
            if kind == Kind::Ordered {
                let table = db.ordered_table::<Probe, Register<Probe>>("latest").unwrap();
                snapshot.range_with(&table, .., &mut add).unwrap();
                tx.range_with(&table, .., &mut add).unwrap();
            }
        });
        assert_eq!(total, VALUES * if kind == Kind::Ordered { 402 } else { 202 });
        assert!(!calls.contains(&(Call::Clone, Some(VALUES))));
        let cloning = record(|| _ = snapshot.get(&table, &Probe(0)));
        assert!(cloning.contains(&(Call::Clone, Some(VALUES))));
    });
}
