//! The journal store's bounds on disk space and on writing.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anabranch::types::Set;
use anabranch::{Builder, Database, Durability, Retention, Snapshot, StoreKind};

use crate::files::{directory_bytes, named};
use crate::rows::*;
use crate::stages::alone;
use crate::support::{commit, eventually};

const KEYS: u64 = 4096;
const DATA_BYTES: u64 = KEYS * ROW_BYTES as u64;
const SEGMENT_BYTES: u64 = 256 << 10;

fn latest() -> Builder {
    let periodic = Durability::Periodic(Duration::from_millis(5));
    journal_store().retention(Retention::Latest).durability(periodic).segment_bytes(SEGMENT_BYTES)
}

fn load(db: &Database, table: &Rows) {
    for first in (0..KEYS).step_by(64) {
        fill(db, table, first..first + 64, ROW_BYTES);
        db.sync().unwrap();
    }
}

/// The size of every layer that it has been shown.
#[derive(Default)]
struct Written(BTreeMap<PathBuf, u64>);

impl Written {
    fn look(&mut self, dir: &Path) -> u64 {
        let layers = [named(dir, "checkpoint-"), named(dir, "increment-")].concat();
        self.0.extend(
            layers.into_iter().map(|path| (path.clone(), fs::metadata(path).unwrap().len())),
        );
        self.0.values().sum()
    }
}

/// With the files that have no name any more.
fn bytes_in_use(dir: &Path) -> u64 {
    let descriptors =
        fs::read_dir("/proc/self/fd").into_iter().flatten().flatten().map(|it| it.path());
    let is_unlinked =
        |link: &PathBuf| fs::read_link(link).is_ok_and(|to| to.starts_with(dir) && !to.exists());
    let unlinked = descriptors.filter(is_unlinked).filter_map(|link| fs::metadata(link).ok());
    directory_bytes(dir) + unlinked.map(|file| file.len()).sum::<u64>()
}

#[track_caller]
fn assert_shows_all_as_loaded(snapshot: &Snapshot, table: &Rows) {
    assert!((0..KEYS).all(|key| snapshot.get(table, &key).unwrap() == Some(value(key, ROW_BYTES))));
}

#[test]
fn checkpoints_after_a_few_updates_each_write_little_of_a_large_table() {
    alone(|dir| {
        let db = latest().unmaintained().open(dir).unwrap();
        let (table, mut written) = (rows(&db), Written::default());
        load(&db, &table);
        db.checkpoint().unwrap();
        let at_first = written.look(dir);
        for round in 0..100 {
            fill(&db, &table, 4 * round..4 * round + 4, ROW_BYTES);
            db.checkpoint().unwrap();
            written.look(dir);
            assert!(named(dir, "increment-").len() <= 6);
        }
        let updated_bytes = 400 * ROW_BYTES as u64;
        assert!(written.look(dir) - at_first < 8 * updated_bytes);
        assert_holds(&db, &table, 0..KEYS);
        db.backup(dir.join(".copy")).and_then(|()| db.close()).unwrap();
        assert_opens_with(&dir.join(".copy"), 0..KEYS);
    });
}

#[test]
fn loading_rewrites_nothing_and_hot_keys_never_have_idle_ones_rewritten_twice() {
    alone(|dir| {
        let db = latest().open(dir).unwrap();
        let table = rows(&db);
        load(&db, &table);
        assert_eq!(db.stats().checkpoints, 0);
        let overwrite_hot_keys = |bytes| {
            for _ in 0..bytes / (32 * ROW_BYTES as u64) {
                fill(&db, &table, 0..32, ROW_BYTES);
                db.sync().unwrap();
            }
            eventually("the journal is short", || db.stats().journal_bytes < DATA_BYTES);
        };
        overwrite_hot_keys(2 * DATA_BYTES);
        eventually("the first checkpoint is alone", || named(dir, "checkpoint-").len() == 1);
        let base = named(dir, "checkpoint-");
        overwrite_hot_keys(4 * DATA_BYTES);
        eventually("it is small", || bytes_in_use(dir) < DATA_BYTES + 4 * SEGMENT_BYTES);
        assert_eq!(named(dir, "checkpoint-"), base);
        assert_holds(&db, &table, 0..KEYS);
    });
}

#[test]
fn random_overwrites_leave_at_most_twice_the_live_data() {
    alone(|dir| {
        let db = latest().open(dir).unwrap();
        let (table, mut rng) = (rows(&db), fastrand::Rng::with_seed(1));
        load(&db, &table);
        for _ in 0..8 {
            for _ in 0..KEYS / 2 / 64 {
                let mut keys = (0..64).map(|_| rng.u64(..KEYS));
                commit(&db, |tx| {
                    keys.try_for_each(|key| tx.put(&table, &key, value(key, ROW_BYTES)))
                });
                db.sync().unwrap();
            }
            eventually("it is small", || {
                bytes_in_use(dir) < DATA_BYTES * 21 / 10 + 3 * SEGMENT_BYTES
            });
        }
        assert!((2..=8).contains(&db.stats().checkpoints), "{:?}", db.stats());
        assert_holds(&db, &table, 0..KEYS);
    });
}

#[test]
fn an_old_snapshot_costs_its_own_values_however_many_checkpoints_replace_them() {
    alone(|dir| {
        let db = latest().unmaintained().open(dir).unwrap();
        let table = rows(&db);
        load(&db, &table);
        let old = db.snapshot();
        // Each round kills a few rows that the snapshot reads, in a checkpoint of their own.
        for round in 0..12 {
            let other = open_table(&db, "other").unwrap();
            load(&db, &other);
            fill(&db, &table, 8 * round..8 * round + 8, 1);
            fill(&db, &other, KEYS..3 * KEYS / 2, ROW_BYTES);
            db.checkpoint().unwrap();
            assert!(bytes_in_use(dir) < 4 * DATA_BYTES, "{} in round {round}", bytes_in_use(dir));
        }
        assert!(named(dir, "checkpoint-").len() == 1 && db.stats().checkpoints == 12);
        assert_shows_all_as_loaded(&old, &table);
    });
}

#[test]
fn the_space_of_deleted_rows_comes_back_when_the_last_snapshot_of_them_ends() {
    alone(|dir| {
        let db = latest().open(dir).unwrap();
        let table = rows(&db);
        load(&db, &table);
        db.checkpoint().unwrap();
        let old = db.snapshot();
        commit(&db, |tx| (1..KEYS).try_for_each(|key| tx.delete(&table, &key)));
        db.checkpoint().unwrap();
        assert_shows_all_as_loaded(&old, &table);
        drop(old);
        eventually("it is small", || bytes_in_use(dir) < DATA_BYTES / 100);
        assert_holds(&db, &table, 0..1);
    });
}

#[test]
fn the_deletions_of_keys_that_come_and_go_do_not_pile_up() {
    alone(|dir| {
        let db = latest().unmaintained().open(dir).unwrap();
        let table = rows(&db);
        fill(&db, &table, 0..100, ROW_BYTES);
        for first in (KEYS..KEYS + 100_000).step_by(2000) {
            fill(&db, &table, first..first + 2000, 0);
            commit(&db, |tx| (first..first + 2000).try_for_each(|key| tx.delete(&table, &key)));
            db.checkpoint().unwrap();
            assert!(db.stats().checkpoint_bytes < 250 * ROW_BYTES as u64, "{:?}", db.stats());
        }
        assert_holds(&db, &table, 0..100);
    });
}

#[test]
fn a_large_table_gives_its_space_back_when_dropped_or_emptied_however_late_it_was_opened() {
    alone(|root| {
        for is_dropped in [true, false] {
            let dir = root.join(is_dropped.to_string());
            let db = latest().open(&dir).unwrap();
            load(&db, &rows(&db));
            db.close().unwrap();

            let db = latest().open(&dir).unwrap();
            put(&db, &open_table(&db, "other").unwrap(), 0).and_then(|_| db.checkpoint()).unwrap();
            if is_dropped {
                db.drop_table("rows").unwrap();
            } else {
                let table = rows(&db);
                assert_holds(&db, &table, 0..KEYS);
                commit(&db, |tx| (0..KEYS).try_for_each(|key| tx.delete(&table, &key)));
            }
            eventually("it is small", || bytes_in_use(&dir) < DATA_BYTES / 10);
        }
    });
}

#[test]
fn the_map_store_reads_increments_and_merges_them_and_a_reader_sees_them_too() {
    alone(|dir| {
        let db = latest().open(dir).unwrap();
        let table = rows(&db);
        load(&db, &table);
        db.checkpoint().unwrap();
        commit(&db, |tx| (0..10).try_for_each(|key| tx.delete(&table, &key)));
        db.checkpoint().unwrap();
        assert_eq!(named(dir, "increment-").len(), 1);
        for store in [StoreKind::Map, StoreKind::Journal] {
            let reader = latest().store(store).open_read_only(dir).unwrap();
            assert_holds(&reader, &rows(&reader), 10..KEYS);
        }
        db.close().unwrap();

        let db = Database::open(dir).unwrap();
        db.checkpoint().and_then(|()| put(&db, &rows(&db), 9)).unwrap();
        assert_eq!(named(dir, "increment-").len(), 0);
        db.close().unwrap();
        assert_opens_with(dir, 9..KEYS);
    });
}

#[test]
fn renewals_do_not_pile_up() {
    const RENEWED: u64 = 20_000;
    alone(|dir| {
        let db = latest().unmaintained().open(dir).unwrap();
        let table = rows(&db);
        fill(&db, &table, 0..RENEWED, 1);
        let renew = |mut keys: &mut dyn Iterator<Item = u64>| {
            let lifetime = Duration::from_secs(3600);
            commit(&db, |tx| (&mut keys).try_for_each(|key| tx.expire(&table, &key, lifetime)));
            db.checkpoint().unwrap();
            db.stats().checkpoint_bytes
        };
        let live_bytes = renew(&mut (0..RENEWED));
        for round in 0..40 {
            let bytes = renew(&mut (round % 4..RENEWED).step_by(4));
            assert!(bytes < live_bytes * 5 / 2, "{bytes} for {live_bytes} in round {round}");
        }
    });
}

#[test]
fn large_elements_that_come_and_go_do_not_pile_up_and_those_that_stay_are_seldom_rewritten() {
    alone(|dir| {
        let db = latest().cache_bytes(64 << 20).open(dir).unwrap();
        let sets = db.table::<u64, Set<String>>("sets").unwrap();
        for element in 0..KEYS / 64 {
            commit(&db, |tx| {
                (0..64).try_for_each(|n| tx.add(&sets, &n, format!("{element:ROW_BYTES$}")))
            });
            db.sync().unwrap();
        }
        assert!(db.stats().checkpoints <= 6, "{:?}", db.stats());
        commit(&db, |tx| (0..20_000).try_for_each(|n| tx.add(&sets, &0, n.to_string())));
        let large = "x".repeat(100_000);
        for round in 0..200 {
            commit(&db, |tx| tx.add(&sets, &0, large.clone()));
            commit(&db, |tx| tx.remove(&sets, &0, large.clone()));
            if round % 20 == 0 {
                db.sync().unwrap();
                eventually("it is small", || bytes_in_use(dir) < 3 * DATA_BYTES);
            }
        }
    });
}
