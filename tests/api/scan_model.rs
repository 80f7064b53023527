//! Seeded random scans, compared with a `BTreeMap`.

use std::collections::{BTreeMap, VecDeque};
use std::ops::{Bound, ControlFlow, RangeBounds};

use anabranch::types::Counter;
use anabranch::{Database, Isolation, OrderedTable, Range, Snapshot, Transaction};
use fastrand::Rng;

use crate::support::*;

type Model = BTreeMap<u64, i64>;
type Bounds = (Bound<u64>, Bound<u64>);

struct Run<'a> {
    db: &'a Database,
    table: OrderedTable<u64, Counter>,
    random: Rng,
    key_count: u64,
    committed: Model,
}

impl Run<'_> {
    /// Makes some updates in `tx` and in its model.
    fn write(&mut self, tx: &mut Transaction, model: &mut Model) {
        let (table, random) = (&self.table, &mut self.random);
        for _ in 0..random.u64(..=self.key_count / 3) {
            let (key, amount) = (random.u64(..self.key_count), random.i64(-9..=9));
            match random.u8(..3) {
                0 => tx.delete(table, &key).map(|()| _ = model.remove(&key)),
                1 => tx.put(table, &key, amount).map(|()| _ = model.insert(key, amount)),
                _ => {
                    tx.incr(table, &key, amount).map(|()| *model.entry(key).or_default() += amount)
                }
            }
            .unwrap();
        }
    }

    fn commit_and_collect(&mut self) {
        let (mut tx, mut model) = (self.db.begin(), self.committed.clone());
        self.write(&mut tx, &mut model);
        tx.commit().unwrap();
        self.committed = model;
        self.db.collect_garbage();
    }

    /// Inverted as often as not, unless an end is open.
    fn bounds(&mut self) -> Bounds {
        let mut bound = || {
            let key = self.random.u64(..=self.key_count);
            [Bound::Included(key), Bound::Excluded(key), Bound::Unbounded][self.random.usize(..3)]
        };
        (bound(), bound())
    }

    /// Takes from either end at random until they meet, with commits in between now and then.
    fn check_range(&mut self, mut scan: Range<'_, u64, Counter>, model: &Model, bounds: Bounds) {
        let within = model.iter().filter(|(key, _)| bounds.contains(*key));
        let mut expected: VecDeque<_> = within.map(|(key, value)| (*key, *value)).collect();
        let front_percent = [0, 5, 50, 95, 100][self.random.usize(..5)];
        let steps = expected.len() + 3;
        let disturbed_step = self.random.usize(..3 * steps);
        for step in 0..steps {
            if step == disturbed_step {
                self.commit_and_collect();
            }
            let (found, wanted) = if self.random.u8(..100) < front_percent {
                (scan.next(), expected.pop_front())
            } else {
                (scan.next_back(), expected.pop_back())
            };
            assert_eq!(found.map(Result::unwrap), wanted, "step {step} of {bounds:?}");
        }
    }

    fn check_snapshot(&mut self, snapshot: &Snapshot, model: &Model) {
        let (table, bounds) = (self.table.clone(), self.bounds());
        self.check_range(snapshot.range(&table, bounds).unwrap(), model, bounds);
        assert_holds(entries(snapshot.iter(&table)), model);
    }

    fn check_transaction(&mut self) {
        let table = self.table.clone();
        let mut tx = self.db.begin_with(LEVELS[self.random.usize(..3)]);
        let mut model = self.committed.clone();
        for _ in 0..2 {
            self.write(&mut tx, &mut model);
            // A serializable read puts its key in the buffer without writing it.
            let key = self.random.u64(..self.key_count);
            assert_eq!(tx.get(&table, &key).unwrap(), model.get(&key).copied());
            let bounds = self.bounds();
            self.check_range(tx.range(&table, bounds).unwrap(), &model, bounds);
            assert_holds(entries(tx.iter(&table)), &model);
        }
    }

    /// Stops each scan after a few keys and writes the last, so that later scans skip what is known to be empty.
    fn check_short_scans(&mut self) {
        let mut tx = self.db.begin_with(LEVELS[self.random.usize(..3)]);
        let mut model = self.committed.clone();
        for _ in 0..self.key_count {
            let (bounds, is_from_front) = (self.bounds(), self.random.bool());
            let mut wanted =
                Vec::from_iter(model.keys().copied().filter(|key| bounds.contains(key)));
            if !is_from_front {
                wanted.reverse();
            }
            let length = self.random.usize(1..=3);
            wanted.truncate(length);
            let mut found = Vec::new();
            let mut take = |key: u64| {
                found.push(key);
                if found.len() < length {
                    ControlFlow::Continue(())
                } else {
                    ControlFlow::Break(())
                }
            };
            if is_from_front && self.random.bool() {
                tx.range_with(&self.table, bounds, |key, _| take(*key)).unwrap();
            } else {
                let mut keys = tx.range(&self.table, bounds).unwrap().map(|entry| entry.unwrap().0);
                let _ = if is_from_front {
                    keys.try_for_each(take)
                } else {
                    keys.rev().try_for_each(take)
                };
            }
            assert_eq!(found, wanted, "in {bounds:?}");

            let key = found.last().copied().unwrap_or_else(|| self.random.u64(..self.key_count));
            match self.random.u8(..4) {
                0 => tx.put(&self.table, &key, 1).map(|()| _ = model.insert(key, 1)),
                1 => Ok(()),
                _ => tx.delete(&self.table, &key).map(|()| _ = model.remove(&key)),
            }
            .unwrap();
        }
        assert_eq!(entries(tx.range(&self.table, ..)), Vec::from_iter(model));
    }

    /// A write to one key refuses a serializable scanner exactly if its scan went over that key.
    fn check_phantom(&mut self) {
        let (bounds, elsewhere) = (self.bounds(), texts(self.db));
        let mut tx = prepare(self.db, Isolation::Serializable, |tx| tx.delete(&elsewhere, &0));
        let mut scan = tx.range(&self.table, bounds).unwrap().map(|entry| entry.unwrap().0);
        let front: Vec<_> = (0..self.random.u8(..4)).map(|_| scan.next()).collect();
        let back: Vec<_> = (0..self.random.u8(..4)).map(|_| scan.next_back()).collect();

        let key = self.random.u64(..self.key_count);
        let was_passed = front.iter().any(|found| found.is_none_or(|found| key <= found))
            || back.iter().any(|found| found.is_none_or(|found| key >= found));
        if self.random.bool() {
            commit(self.db, |tx| tx.delete(&self.table, &key));
            self.committed.remove(&key);
        } else {
            bump(self.db, &self.table, key);
            *self.committed.entry(key).or_default() += 1;
        }
        self.db.collect_garbage();
        let expected = bounds.contains(&key) && was_passed;
        assert_eq!(is_refused(tx), expected, "{key} in {bounds:?} after {front:?} and {back:?}");
    }
}

#[track_caller]
fn assert_holds(mut found: Vec<(u64, i64)>, model: &Model) {
    found.sort_unstable();
    assert_eq!(found, Vec::from_iter(model.clone()));
}

fn for_each_seed(key_counts: &[u64], check: impl Fn(&mut Run<'_>)) {
    on_every_store(|db, fixture| {
        for (&key_count, number) in key_counts.iter().zip(0..) {
            let seed = 100 * fixture.store as u64 + number;
            println!("with seed {seed}");
            let table = db.ordered_table(&format!("seed {seed}")).unwrap();
            check(&mut Run {
                db,
                table,
                random: Rng::with_seed(seed),
                key_count,
                committed: Model::new(),
            });
        }
    });
}

#[test]
fn scans_agree_with_a_btree_map() {
    for_each_seed(&[3, 12, 40, 200, 1500], |run| {
        let mut held = VecDeque::new();
        for _ in 0..15 {
            run.commit_and_collect();
            held.push_front((run.db.snapshot(), run.committed.clone()));
            held.truncate(3);
            held.iter().for_each(|(snapshot, model)| run.check_snapshot(snapshot, model));
            run.check_transaction();
        }
    });
}

#[test]
fn scans_that_stop_early_and_write_where_they_stopped_agree_with_a_btree_map() {
    for_each_seed(&[6, 20, 60], |run| {
        for _ in 0..20 {
            run.commit_and_collect();
            run.check_short_scans();
        }
    });
}

#[test]
fn a_serializable_scan_conflicts_with_exactly_the_keys_that_it_went_over() {
    for_each_seed(&[4, 10, 30], |run| {
        for _ in 0..60 {
            run.commit_and_collect();
            run.check_phantom();
        }
    });
}
