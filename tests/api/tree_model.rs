//! An ordered table that grows and shrinks by whole leaves and branches, compared with a `BTreeMap`.

use std::collections::{BTreeMap, VecDeque};
use std::ops::{ControlFlow, Range};

use anabranch::types::Counter;
use anabranch::{Database, Error, OrderedTable, Snapshot, Transaction};
use fastrand::Rng;

use crate::support::*;

type Model = BTreeMap<u64, i64>;

/// A leaf holds up to 64 keys and a branch 64 leaves, so these fill about ten branches.
const KEYS: u64 = 30_000;

struct Run<'a> {
    db: &'a Database,
    table: OrderedTable<u64, Counter>,
    random: Rng,
    committed: Model,
    held: VecDeque<(Snapshot, Model)>,
}

impl<'a> Run<'a> {
    fn new(db: &'a Database, seed: u64) -> Self {
        println!("with seed {seed}");
        let table = db.ordered_table(&format!("seed {seed}")).unwrap();
        Self { db, table, random: Rng::with_seed(seed), committed: Model::new(), held: [].into() }
    }

    /// From a few keys to more than a branch of them.
    fn stretch(&mut self) -> Range<u64> {
        let length = [10, 200, 2000, 8000][self.random.usize(..4)];
        let start = self.random.u64(..KEYS + length).saturating_sub(length);
        start..KEYS.min(start + length)
    }

    /// Ascending, descending or at random, since a leaf splits differently for each.
    fn arrange(&mut self, keys: impl Iterator<Item = u64>) -> Vec<u64> {
        let mut keys: Vec<_> = keys.collect();
        match self.random.u8(..3) {
            0 => keys.reverse(),
            1 => self.random.shuffle(&mut keys),
            _ => {}
        }
        keys
    }

    fn increment(&mut self, keys: Range<u64>) {
        let keys = self.arrange(keys);
        commit(self.db, |tx| keys.iter().try_for_each(|key| tx.incr(&self.table, key, 1)));
        keys.into_iter().for_each(|key| *self.committed.entry(key).or_default() += 1);
    }

    /// Leaves one key in `spared`, so that leaves are emptied or only made sparse.
    fn delete(&mut self, stretch: Range<u64>, spared: u64) {
        let present = Vec::from_iter(self.committed.range(stretch).map(|(key, _)| *key));
        let keys = self.arrange(present.into_iter().filter(|key| (key + 1) % spared != 0));
        commit(self.db, |tx| keys.iter().try_for_each(|key| tx.delete(&self.table, key)));
        keys.iter().for_each(|key| _ = self.committed.remove(key));
    }

    /// Installs inserts and deletions, which an overflow then takes back.
    fn be_refused(&mut self, stretch: Range<u64>) {
        let (keys, table) = (self.arrange(stretch), &self.table);
        let tx = pending(self.db, |tx| {
            for key in &keys {
                let is_present = self.committed.contains_key(key);
                if is_present { tx.delete(table, key) } else { tx.incr(table, key, 1) }?;
            }
            tx.put(table, &KEYS, i64::MAX).and(tx.incr(table, &KEYS, 1))
        });
        assert_fails!(tx.commit(), Error::Overflow { .. });
    }

    /// Pops from both ends, and pushes at the ends, into what was popped and anywhere else.
    fn pop_and_push(&mut self, steps: u32, key_count: u64) {
        let mut tx = self.db.begin_with(LEVELS[self.random.usize(..3)]);
        let mut popped = vec![0];
        for _ in 0..steps {
            let near = popped[self.random.usize(..popped.len())] + self.random.u64(..3);
            let anywhere = self.random.u64(..key_count);
            match self.random.u8(..12) {
                0..6 => popped.extend(self.pop(&mut tx, 0..u64::MAX)),
                6 => popped.extend(self.pop(&mut tx, near.min(anywhere)..near.max(anywhere))),
                7 => {
                    tx.delete(&self.table, &anywhere).unwrap();
                    self.committed.remove(&anywhere);
                }
                8 => {
                    let bounds = near.saturating_sub(20)..near + 20;
                    let scan = tx.range(&self.table, bounds.clone()).unwrap();
                    check_from_both_ends(scan, &self.committed, bounds, &mut self.random);
                }
                choice => {
                    let key =
                        if choice == 9 { anywhere } else { near.saturating_sub(1) % key_count };
                    tx.incr(&self.table, &key, 1).unwrap();
                    *self.committed.entry(key).or_default() += 1;
                }
            }
        }
        tx.commit().unwrap();
    }

    fn pop(&mut self, tx: &mut Transaction, bounds: Range<u64>) -> Option<u64> {
        let mut model = self.committed.range(bounds.clone());
        let mut scan = match bounds.end {
            u64::MAX => tx.range(&self.table, ..).unwrap(),
            _ => tx.range(&self.table, bounds).unwrap(),
        };
        let (found, expected) = if self.random.bool() {
            (scan.next(), model.next())
        } else {
            (scan.next_back(), model.next_back())
        };
        let found = found.map(Result::unwrap);
        assert_eq!(found, expected.map(|(key, count)| (*key, *count)));
        let (key, _) = found?;
        tx.delete(&self.table, &key).unwrap();
        self.committed.remove(&key);
        Some(key)
    }

    fn check(&mut self, snapshot: &Snapshot, model: &Model) {
        let mut expected = model.iter();
        let compare = |key: &u64, count: &i64| {
            assert_eq!(Some((key, count)), expected.next());
            ControlFlow::Continue(())
        };
        snapshot.range_with(&self.table, .., compare).unwrap();
        assert_eq!(expected.next(), None);
        let bounds = self.stretch();
        let scan = snapshot.range(&self.table, bounds.clone()).unwrap();
        check_from_both_ends(scan, model, bounds, &mut self.random);
        for key in (0..100).map(|_| self.random.u64(..KEYS)) {
            assert_eq!(snapshot.get(&self.table, &key).unwrap(), model.get(&key).copied());
        }
    }

    /// Checks the present, and may hold it or check and let go of an old snapshot.
    fn check_and_collect(&mut self) {
        let (snapshot, model) = (self.db.snapshot(), self.committed.clone());
        self.db.collect_garbage();
        self.check(&snapshot, &model);
        match self.random.u8(..4) {
            0 => self.held.push_back((snapshot, model)),
            1 => {}
            _ => self.release_oldest(),
        }
        self.db.collect_garbage();
    }

    fn release_oldest(&mut self) {
        if let Some((snapshot, model)) = self.held.pop_front() {
            self.check(&snapshot, &model);
        }
    }
}

fn check_from_both_ends(
    mut scan: anabranch::Range<'_, u64, Counter>,
    model: &Model,
    bounds: Range<u64>,
    random: &mut Rng,
) {
    let mut expected = model.range(bounds).map(|(key, count)| (*key, *count));
    loop {
        let is_from_front = random.bool();
        for _ in 0..random.u8(1..100) {
            let (found, wanted) = if is_from_front {
                (scan.next(), expected.next())
            } else {
                (scan.next_back(), expected.next_back())
            };
            assert_eq!(found.map(Result::unwrap), wanted);
            if wanted.is_none() {
                return;
            }
        }
    }
}

#[test]
fn a_table_that_splits_and_merges_leaves_and_branches_agrees_with_a_btree_map() {
    on(&[Store::Memory, Store::JournalTinyCache], |db, fixture| {
        let mut run = Run::new(db, fixture.store as u64);
        // The journal store never collects, so its tree only grows, and each read costs far more.
        let rounds = if fixture.store == Store::Memory { 10 } else { 1 };
        run.increment(0..KEYS);
        for _ in 0..rounds {
            for spared in [u64::MAX, 9, 150] {
                let stretch = run.stretch();
                run.delete(stretch, spared);
            }
            run.check_and_collect();
            let (refused, refilled) = (run.stretch(), run.stretch());
            run.be_refused(refused);
            run.increment(refilled);
            run.pop_and_push(200, KEYS);
            run.check_and_collect();
        }
        // Down to a few leaves under one branch, then to nothing, and up again.
        for spared in [150, u64::MAX] {
            run.delete(0..KEYS, spared);
            while !run.held.is_empty() {
                run.release_oldest();
            }
            if fixture.store == Store::Memory {
                collect_down_to(db, run.committed.len() as u64);
            }
            run.check_and_collect();
        }
        run.increment(0..5000);
        run.check_and_collect();
    });
}

#[test]
fn pops_from_both_ends_and_pushes_anywhere_in_one_transaction_agree_with_a_btree_map() {
    on(&[Store::Memory, Store::JournalTinyCache], |db, fixture| {
        for (key_count, number) in [4, 12, 40, 300].repeat(3).into_iter().zip(0..) {
            let mut run = Run::new(db, 100 * fixture.store as u64 + number);
            for _ in 0..3 {
                run.increment(0..key_count);
                run.pop_and_push(150, key_count);
                let found = entries(db.snapshot().range(&run.table, ..));
                assert_eq!(found, Vec::from_iter(run.committed.clone()));
            }
        }
    });
}
