//! The journal store's values, as they move from memory to a segment, a layer and the spill file.
//!
//! A reader that holds a replaced file keeps it until the next checkpoint. So most races list both
//! outcomes, which shows that some read was caught in the middle.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use anabranch_loom::internals::Dir;
use anabranch_loom::types::{Balance, Set};
use anabranch_loom::{
    Builder, Database, Durability, Error, Isolation, Result, Retention, Snapshot, StoreKind, Table,
    Transaction,
};

use crate::harness::disk::{Image, MemoryDisk};
use crate::harness::explore::{Preemptions, explore, race};
use crate::harness::world::{Layout, Store};

const ONE: Preemptions = Preemptions::AtMost(1);
const TWO: Preemptions = Preemptions::AtMost(2);

/// It keeps only the latest versions, and has no cache, so that each lookup follows its record.
fn uncached() -> Builder {
    Database::builder().store(StoreKind::Journal).retention(Retention::Latest).cache_bytes(0)
}

/// Commits are visible at once, and stay in memory until someone syncs.
fn unsynced() -> Builder {
    uncached().durability(Durability::Periodic(Duration::from_secs(365 * 24 * 60 * 60)))
}

struct Site {
    db: Database,
    disk: MemoryDisk,
}

impl Site {
    fn open(builder: Builder, image: &Image) -> Arc<Self> {
        let disk = MemoryDisk::holding(image);
        let db = builder.simulated(Arc::new(disk.clone())).open("/db").unwrap();
        Arc::new(Self { db, disk })
    }

    /// Its one commit has given 10 to key 0, and 20 to key 1.
    fn with_balances(builder: Builder, store: Store) -> Arc<Self> {
        let site = Self::open(builder, &Image::new());
        if store.layout == Layout::Ordered {
            site.db.ordered_table::<u8, Balance>("balances").unwrap();
        }
        site.commit(|tx| {
            tx.put(&site.balances(), &0, 10)?;
            tx.put(&site.balances(), &1, 20)
        });
        site
    }

    /// Its two commits have added 1 and 2 to a set, which is journalled as a chain of effects.
    fn with_set(builder: Builder) -> Arc<Self> {
        let site = Self::open(builder, &Image::new());
        [1, 2].into_iter().for_each(|element| site.add(element));
        site
    }

    fn balances(&self) -> Table<u8, Balance> {
        self.db.table("balances").unwrap()
    }

    fn sets(&self) -> Table<u8, Set<u8>> {
        self.db.table("sets").unwrap()
    }

    fn commit(&self, write: impl Fn(&mut Transaction) -> Result<()>) {
        self.db.transact(Isolation::Causal, write).unwrap();
    }

    fn add(&self, element: u8) {
        self.commit(|tx| tx.add(&self.sets(), &0, element));
    }

    fn checkpoint(&self) {
        self.db.checkpoint().unwrap();
    }

    fn balance(&self, key: u8) -> Option<i64> {
        self.db.snapshot().get(&self.balances(), &key).unwrap()
    }

    fn both_at(&self, snapshot: &Snapshot) -> [Option<i64>; 2] {
        [0, 1].map(|key| snapshot.get(&self.balances(), &key).unwrap())
    }

    fn both(&self) -> [Option<i64>; 2] {
        self.both_at(&self.db.snapshot())
    }

    fn elements(&self) -> Vec<u8> {
        self.db.snapshot().get(&self.sets(), &0).unwrap().unwrap().iter().copied().collect()
    }

    /// What `read` gives, and how often it reads the disk.
    fn counting_reads<T>(&self, read: impl FnOnce(&Self) -> T) -> (T, usize) {
        let before = self.disk.reads();
        (read(self), self.disk.reads() - before)
    }

    /// The layers and segments, with their numbers unpadded.
    fn files(&self) -> Vec<String> {
        let unpadded = |part: &str| part.parse().map_or(part.to_owned(), |it: u64| it.to_string());
        let names = self.disk.list().unwrap().into_iter().filter(|name| name.contains('-'));
        names.map(|name| Vec::from_iter(name.split('-').map(unpadded)).join("-")).collect()
    }

    /// Says whether a replaced file was still there, and checks that nothing holds one any more.
    fn tidy_to(&self, files: &[&str]) -> bool {
        let (before, written) = (self.files(), self.db.stats().checkpoints);
        self.checkpoint();
        assert_eq!(self.db.stats().checkpoints, written, "the race left a layer to be written");
        assert_eq!(self.files(), files);
        before != files
    }

    /// The file loses its name as soon as it is made.
    fn has_spilled(&self) -> bool {
        self.disk.has_removed("anabranch.spill")
    }
}

/// Runs `work` with no race.
fn alone<T: Ord + Send + 'static>(work: impl Fn() -> T + Send + Sync + 'static) -> T {
    explore(Preemptions::AtMost(0), work).pop_first().unwrap()
}

fn stored_set() -> Image {
    alone(|| {
        let site = Site::with_set(uncached());
        site.db.close().unwrap();
        site.disk.image()
    })
}

fn either() -> BTreeSet<bool> {
    [false, true].into()
}

#[test]
fn a_read_races_the_appender_settling_its_record() {
    let disk_reads = explore(ONE, || {
        let site = Site::with_balances(unsynced(), store!(journal));
        let read = |site: &Site| site.balance(0);
        let (raced, reads) =
            site.counting_reads(|_| race(&site, read, |site| site.db.sync().unwrap()).0);
        assert_eq!(raced, Some(10));
        assert_eq!(site.counting_reads(read), (Some(10), 1));
        reads
    });
    assert_eq!(disk_reads, [0, 1].into());
}

/// The checkpoint has the commit written, and must then find its records in the segment.
#[test]
fn a_read_and_a_checkpoint_race_the_appender_settling() {
    let was_held = explore(ONE, || {
        let site = Site::with_balances(unsynced(), store!(journal));
        assert_eq!(race(&site, |site| site.balance(0), Site::checkpoint).0, Some(10));
        let was_held = site.tidy_to(&["checkpoint-1", "segment-1"]);
        // Once the appender has written another batch, it has certainly finished with the first.
        site.commit(|tx| tx.put(&site.balances(), &2, 30));
        site.db.sync().unwrap();
        assert_eq!(site.counting_reads(Site::both), ([Some(10), Some(20)], 2));
        assert!(!site.has_spilled(), "the checkpoint missed a record");
        was_held
    });
    assert_eq!(was_held, either());
}

on_stores! {
    [journal, ordered_journal]

    fn a_read_races_a_whole_checkpoint(store) {
        let was_held = explore(TWO, move || {
            let site = Site::with_balances(uncached(), store);
            site.disk.interleave();
            assert_eq!(race(&site, |site| site.balance(0), Site::checkpoint).0, Some(10));
            let was_held = site.tidy_to(&["checkpoint-1", "segment-1"]);
            assert_eq!(site.both(), [Some(10), Some(20)]);
            assert!(!site.has_spilled(), "the checkpoint missed a record");
            was_held
        });
        assert_eq!(was_held, either());
    }

    /// One key has been overwritten and the other deleted, so the layer has neither old value.
    fn an_old_snapshot_races_the_spill(store) {
        let was_held = explore(ONE, move || {
            let site = Site::with_balances(uncached(), store);
            let old = Arc::new(site.db.snapshot());
            site.commit(|tx| {
                tx.put(&site.balances(), &0, 11)?;
                tx.delete(&site.balances(), &1)
            });
            let raced = Arc::clone(&old);
            site.disk.interleave();
            let (seen, ()) = race(&site, move |site| site.both_at(&raced), Site::checkpoint);
            assert_eq!(seen, [Some(10), Some(20)]);
            assert!(site.has_spilled());
            let was_held = site.tidy_to(&["checkpoint-2", "segment-2"]);
            assert_eq!([site.both_at(&old), site.both()], [seen, [Some(11), None]]);
            was_held
        });
        assert_eq!(was_held, either());
    }

    /// The old versions die before the checkpoint looks for what to spill, or while it spills them.
    fn collection_races_a_checkpoint(store) {
        let has_spilled = explore(ONE, move || {
            let site = Site::with_balances(uncached(), store);
            let old = site.db.snapshot();
            site.commit(|tx| {
                tx.incr(&site.balances(), &0, 1)?;
                tx.delete(&site.balances(), &1)
            });
            let collect = move |site: &Site| {
                drop(old);
                site.db.collect_garbage();
            };
            race(&site, collect, Site::checkpoint);
            site.tidy_to(&["checkpoint-2", "segment-2"]);
            assert_eq!((site.both(), site.db.stats().versions), ([Some(11), None], 1));
            site.has_spilled()
        });
        assert_eq!(has_spilled, either());
    }
}

#[test]
fn a_scan_races_a_whole_checkpoint() {
    let was_held = explore(ONE, || {
        let site = Site::with_balances(uncached(), store!(ordered_journal));
        let table = site.db.ordered_table::<u8, Balance>("balances").unwrap();
        let scan = move |site: &Site| {
            site.db.snapshot().range(&table, ..).unwrap().collect::<Result<Vec<_>>>().unwrap()
        };
        assert_eq!(race(&site, scan, Site::checkpoint).0, [(0, 10), (1, 20)]);
        site.tidy_to(&["checkpoint-1", "segment-1"])
    });
    assert_eq!(was_held, either());
}

/// Key 0 moves from a segment to the increment, and key 1 stays in the checkpoint below that.
#[test]
fn a_read_races_an_increment() {
    let was_held = explore(ONE, || {
        // A sixteenth of a segment is too small a layer to keep, so the first must be larger.
        let site = Site::with_balances(uncached().segment_bytes(1 << 10), store!(journal));
        site.commit(|tx| (2..10).try_for_each(|key| tx.put(&site.balances(), &key, i64::MAX)));
        site.checkpoint();
        site.commit(|tx| tx.put(&site.balances(), &0, 11));
        assert_eq!(race(&site, Site::both, Site::checkpoint).0, [Some(11), Some(20)]);
        let was_held = site.tidy_to(&["checkpoint-2", "increment-2-3", "segment-3"]);
        assert_eq!(site.both(), [Some(11), Some(20)]);
        assert!(!site.has_spilled(), "the checkpoint missed a record");
        was_held
    });
    assert_eq!(was_held, either());
}

#[test]
fn a_read_of_a_set_races_its_folding() {
    let was_held = explore(TWO, || {
        let site = Site::with_set(uncached());
        assert_eq!(site.counting_reads(Site::elements), (vec![1, 2], 2));
        assert_eq!(race(&site, Site::elements, Site::checkpoint).0, [1, 2]);
        let was_held = site.tidy_to(&["checkpoint-2", "segment-2"]);
        assert_eq!(site.counting_reads(Site::elements), (vec![1, 2], 1));
        was_held
    });
    assert_eq!(was_held, either());
}

/// The cache starts empty. The checkpoint folds from the reader's entry if that is there in time, and
/// the entry must still serve once its record has been folded.
#[test]
fn a_read_that_fills_the_cache_races_a_folding() {
    let before = stored_set();
    let was_held = explore(ONE, move || {
        let site = Site::open(uncached().cache_bytes(1 << 20), &before);
        site.sets();
        assert_eq!(race(&site, Site::elements, Site::checkpoint).0, [1, 2]);
        let was_held = site.tidy_to(&["checkpoint-2", "segment-2"]);
        assert_eq!(site.counting_reads(Site::elements), (vec![1, 2], 0));
        was_held
    });
    assert_eq!(was_held, either());
}

/// Races `write` with a checkpoint, which must come to lie on either side of it. `read` must then give
/// `expected`: at once, after another checkpoint, and after a power failure before that.
///
/// The commit is [`unsynced`], since waiting for the appender would multiply the schedules.
fn check_commit<T: Ord + Send + Sync + std::fmt::Debug + 'static>(
    prepare: fn() -> Arc<Site>,
    write: fn(&Site),
    read: fn(&Site) -> T,
    expected: fn() -> T,
) {
    let outcomes = explore(ONE, move || {
        let site = prepare();
        site.db.sync().unwrap();
        let before = site.db.snapshot().timestamp().get();
        race(&site, write, Site::checkpoint);
        let is_covered = site.files().contains(&format!("checkpoint-{}", before + 1));
        assert!(is_covered || site.files().contains(&format!("checkpoint-{before}")));
        site.db.sync().unwrap();
        let image = site.disk.image();
        assert_eq!(read(&site), expected());
        site.checkpoint();
        assert!(site.disk.has_removed(&format!("segment-{:020}", 0)));
        assert_eq!(read(&site), expected());
        (is_covered, image)
    });
    assert_eq!(BTreeSet::from_iter(outcomes.iter().map(|(is_covered, _)| *is_covered)), either());
    for (_, image) in outcomes {
        assert_eq!(alone(move || read(&Site::open(uncached(), &image))), expected());
    }
}

#[test]
fn an_increment_of_a_balance_fetches_during_a_checkpoint() {
    check_commit(
        || Site::with_balances(unsynced(), store!(journal)),
        |site| site.commit(|tx| tx.incr(&site.balances(), &0, 1)),
        Site::both,
        || [Some(11), Some(20)],
    );
}

#[test]
fn an_add_to_a_set_fetches_during_its_folding() {
    check_commit(
        || Site::with_set(unsynced()),
        |site| site.add(3),
        Site::elements,
        || vec![1, 2, 3],
    );
}

/// A table that is opened in time has its records moved to the layer, and needs no spill.
#[test]
fn opening_a_table_races_the_spill() {
    let before = stored_set();
    let has_spilled = explore(ONE, move || {
        let site = Site::open(uncached(), &before);
        site.disk.interleave();
        let (opened, ()) = race(&site, Site::sets, Site::checkpoint);
        site.tidy_to(&["checkpoint-2", "segment-2"]);
        assert_eq!(site.elements(), [1, 2]);
        // Had the spill listed the table as unopened again, there would now be two of it.
        site.commit(|tx| tx.add(&opened, &0, 3));
        assert_eq!(site.elements(), [1, 2, 3]);
        site.has_spilled()
    });
    assert_eq!(has_spilled, either());
}

/// Closing removes a replaced file even if a reader, who has yet to open it, holds it.
#[test]
fn closing_races_a_read_of_a_replaced_file() {
    let seen = explore(ONE, || {
        let site = Site::with_balances(uncached(), store!(journal));
        let (snapshot, table) = (site.db.snapshot(), site.balances());
        let read = move |_: &Site| match snapshot.get(&table, &0) {
            Err(Error::Closed) => None,
            outcome => Some(outcome.unwrap().unwrap()),
        };
        let close = |site: &Site| {
            site.checkpoint();
            let was_held = site.files().contains(&"segment-0".to_owned());
            site.db.close().unwrap();
            was_held
        };
        site.disk.interleave();
        let seen = race(&site, read, close);
        assert_eq!(site.files(), ["checkpoint-1", "segment-1"]);
        seen
    });
    assert_eq!(seen, [(None, false), (None, true), (Some(10), false), (Some(10), true)].into());
}
