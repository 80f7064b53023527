//! Reads, inserts and scans against leaves that split, merge and go. A leaf holds two keys.
//!
//! Whoever reshapes the tree writes even keys and the insert is odd, so no latch comes between them.

use std::sync::Arc;

use anabranch_loom::internals::locks_made;
use anabranch_loom::types::Balance;
use anabranch_loom::{Database, Error, OrderedTable, Snapshot};

use crate::harness::disk::MemoryDisk;
use crate::harness::explore::{Preemptions, explore, race};
use crate::harness::leaves;

struct Tree {
    db: Database,
    table: OrderedTable<u8, Balance>,
}

#[derive(Clone, Copy)]
enum Write {
    Insert(u8),
    /// Of an absent key, it leaves an entry for the collector to remove.
    Delete(u8),
    /// Inserts the key, and has the commit refused.
    Overdraw(u8),
}

use Write::{Delete, Insert, Overdraw};

impl Tree {
    fn new(seed: &[Write]) -> Arc<Self> {
        let db = Database::builder().simulated(Arc::new(MemoryDisk::default())).in_memory();
        let tree = Self { table: db.ordered_table("tree").unwrap(), db };
        tree.commit(seed).unwrap();
        Arc::new(tree)
    }

    fn commit(&self, writes: &[Write]) -> Result<(), Error> {
        let mut tx = self.db.begin();
        for write in writes {
            match *write {
                Insert(key) => tx.put(&self.table, &key, key.into())?,
                Delete(key) => tx.delete(&self.table, &key)?,
                Overdraw(key) => tx.incr(&self.table, &key, -1)?,
            }
        }
        tx.commit().map(drop)
    }

    fn leaves(&self) -> usize {
        leaves::count(&self.db.snapshot(), &self.table)
    }

    /// The keys, each of which must be found by its hash and by descending the branches too.
    fn keys(&self) -> Vec<u8> {
        let snapshot = self.db.snapshot();
        let keys = ascending(self, &snapshot);
        for &key in &keys {
            assert_eq!(snapshot.get(&self.table, &key).unwrap(), Some(key.into()));
            assert_eq!(
                snapshot.range(&self.table, key..=key).unwrap().count(),
                1,
                "{key} is astray"
            );
        }
        keys
    }
}

/// A change of shape. The tree shows 10 and 20 before it.
struct Reshaping {
    seed: &'static [Write],
    run: fn(&Tree),
    /// With nobody in its way: how many leaves it makes, and how many the tree has before and after.
    shape: (usize, [usize; 2]),
    keys_after: &'static [u8],
    /// Against a reader.
    preemptions: usize,
}

/// `[10 20]` becomes `[4] [10 20]`.
const SPLIT: Reshaping = Reshaping {
    seed: &[Insert(10), Insert(20)],
    run: |tree| tree.commit(&[Insert(4)]).unwrap(),
    shape: (1, [1, 2]),
    keys_after: &[4, 10, 20],
    preemptions: 3,
};

/// `[10 deleted] [20]` becomes `[10 20]`.
const MERGE: Reshaping = Reshaping {
    seed: &[Insert(10), Delete(14), Insert(20)],
    run: |tree| tree.db.collect_garbage(),
    shape: (0, [2, 1]),
    keys_after: &[10, 20],
    preemptions: 3,
};

/// `[10 20]` becomes `[10 20] [22]`, whose second leaf is removed and then used for `[4] [10 20]`.
const REMOVAL: Reshaping = Reshaping {
    seed: &[Insert(10), Insert(20)],
    run: |tree| {
        let refusal = tree.commit(&[Insert(22), Overdraw(24)]);
        assert!(matches!(refusal, Err(Error::Insufficient { .. })));
        tree.commit(&[Insert(4)]).unwrap();
    },
    shape: (1, [1, 2]),
    keys_after: &[4, 10, 20],
    preemptions: 2,
};

fn point_reads(tree: &Tree, snapshot: &Snapshot) -> Vec<u8> {
    let is_present = |key: &u8| snapshot.get(&tree.table, key).unwrap().is_some();
    [20, 22].into_iter().filter(is_present).collect()
}

fn ascending(tree: &Tree, snapshot: &Snapshot) -> Vec<u8> {
    snapshot.range(&tree.table, ..).unwrap().map(|entry| entry.unwrap().0).collect()
}

fn descending(tree: &Tree, snapshot: &Snapshot) -> Vec<u8> {
    snapshot.range(&tree.table, ..).unwrap().rev().map(|entry| entry.unwrap().0).collect()
}

impl Reshaping {
    fn confirm_shape(&'static self) {
        let shapes = explore(Preemptions::AtMost(0), || {
            let tree = Tree::new(self.seed);
            let (leaves, locks) = (tree.leaves(), locks_made());
            (self.run)(&tree);
            (locks_made() - locks, [leaves, tree.leaves()])
        });
        assert_eq!(shapes, [self.shape].into());
    }

    /// The snapshot is older than the reshaping, so that the reader waits at no latch.
    fn against_reader(&'static self, read: fn(&Tree, &Snapshot) -> Vec<u8>, expected: &[u8]) {
        self.confirm_shape();
        let seen = explore(Preemptions::AtMost(self.preemptions), move || {
            let tree = Tree::new(self.seed);
            let snapshot = tree.db.snapshot();
            race(&tree, self.run, move |tree| read(tree, &snapshot)).1
        });
        assert_eq!(seen, [expected.to_vec()].into());
    }

    fn against_inserts(&'static self, inserted: &'static [u8]) {
        self.confirm_shape();
        let seen = explore(Preemptions::AtMost(2), move || {
            let tree = Tree::new(self.seed);
            let writes: Vec<_> = inserted.iter().copied().map(Insert).collect();
            race(&tree, self.run, move |tree| tree.commit(&writes).unwrap());
            tree.keys()
        });
        let mut expected = [self.keys_after, inserted].concat();
        expected.sort_unstable();
        assert_eq!(seen, [expected].into());
    }
}

macro_rules! against {
    ($($name:ident: $reshaping:ident),*) => {$(
        mod $name {
            use super::*;

            #[test]
            fn hides_no_key_from_a_point_read() {
                $reshaping.against_reader(point_reads, &[20]);
            }

            #[test]
            fn leaves_an_ascending_scan_each_key_once() {
                $reshaping.against_reader(ascending, &[10, 20]);
            }

            #[test]
            fn leaves_a_descending_scan_each_key_once() {
                $reshaping.against_reader(descending, &[20, 10]);
            }

            #[test]
            fn sends_no_insert_to_the_wrong_leaf() {
                $reshaping.against_inserts(&[25]);
            }
        }
    )*};
}

against!(a_split: SPLIT, a_merge: MERGE, a_removed_leaf: REMOVAL);

/// `[10 20]` becomes `[4] [10 20]` and then `[4] [10] [12 20]`, so a read of 20 can miss twice.
#[test]
fn a_point_read_follows_a_key_that_moves_twice() {
    const TWO_SPLITS: Reshaping = Reshaping {
        run: |tree| tree.commit(&[Insert(4), Insert(12)]).unwrap(),
        shape: (2, [1, 3]),
        keys_after: &[4, 10, 12, 20],
        ..SPLIT
    };
    TWO_SPLITS.against_reader(point_reads, &[20]);
}

/// The inserts make `[20] [21 23]` of the neighbour, and those two have a parent of their own.
#[test]
fn a_merge_leaves_alone_a_neighbour_that_has_just_split() {
    MERGE.against_inserts(&[23, 21]);
}
