//! Opening, closing and dropping, and that nothing deadlocks on the way.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime};
use std::{env, fs, thread};

use anabranch::types::Set;
use anabranch::{Builder, Database, Durability, Error, Isolation};
use serde::{Deserialize, Serialize, Serializer};

use crate::support::*;

#[test]
fn dropping_and_reopening_at_once_works_a_thousand_times() {
    on(&[Store::MapSync], |db, fixture| {
        db.close().unwrap();
        let mut survivors = Vec::new();
        for round in 0..1000 {
            // The maps, and then the journal store, which keeps whatever follows.
            let stores = if round < 900 { Store::MAPS_ON_DISK } else { Store::ON_DISK };
            let builder = stores[round % stores.len()].builder().segment_bytes(16 << 10);
            let db = builder.open(fixture.path()).unwrap();
            let table = counters(&db);
            assert_eq!(read(&db, &table, &0).unwrap_or(0), round as i64);
            bump(&db, &table, 0);
            survivors.truncate(3);
            survivors.insert(0, (db.snapshot(), db.begin(), table));
        }
    });
}

/// Every file with its contents and the time of its last change.
fn files_in(dir: &Path) -> BTreeMap<PathBuf, (Vec<u8>, SystemTime)> {
    let describe = |file: fs::DirEntry| {
        (
            file.path(),
            (fs::read(file.path()).unwrap(), file.metadata().unwrap().modified().unwrap()),
        )
    };
    dir.read_dir().unwrap().map(Result::unwrap).map(describe).collect()
}

#[test]
fn a_second_opener_in_this_process_or_another_is_refused_before_it_touches_a_file() {
    const DIRECTORY: &str = "ANABRANCH_TEST_SECOND_OPENER";
    // Another retention, which an opener that got through would write to the directory.
    let try_open = |dir: &Path| Store::JournalSync.builder().open(dir).map(drop);
    if let Some(dir) = env::var_os(DIRECTORY) {
        return println!("the second opener got {:?}", try_open(dir.as_ref()));
    }
    on(Store::SYNCED, |db, fixture| {
        let in_another_process = || {
            let mut child = Command::new(env::current_exe().unwrap());
            child.args(["a_second_opener_in_this", "--nocapture"]).env(DIRECTORY, fixture.path());
            String::from_utf8(child.output().unwrap().stdout).unwrap()
        };
        bump(db, &counters(db), 0);
        let before = files_in(fixture.path());
        assert_fails!(try_open(fixture.path()), Error::Locked { path, .. } if path == fixture.path());
        // Second, in case the refusal above let go of the process's lock.
        assert!(in_another_process().contains("got Err(Locked"));
        assert_eq!(files_in(fixture.path()), before);
        db.close().unwrap();
        assert!(in_another_process().contains("got Ok(())"));
    });
}

#[test]
fn one_of_the_threads_that_create_a_directory_at_once_gets_it() {
    for _ in 0..20 {
        let dir = tempfile::tempdir().unwrap();
        let outcomes = in_parallel(4, |_| Database::open(dir.path().join("new")));
        let (opened, refused): (Vec<_>, Vec<_>) = outcomes.into_iter().partition(Result::is_ok);
        assert_eq!(opened.len(), 1);
        refused.into_iter().for_each(|outcome| assert_fails!(outcome, Error::Locked { .. }));
    }
}

#[test]
fn closing_refuses_all_later_work_on_every_clone() {
    on_every_store(|db, fixture| {
        let (table, dir) = (counters(db), tempfile::tempdir().unwrap());
        bump(db, &table, 0);
        let incr = || pending(db, |tx| tx.incr(&table, &0, 1));
        let (open, snapshot) = (incr(), db.snapshot());
        db.clone().close().unwrap();
        for outcome in [
            open.commit().map(drop),
            incr().commit_at(100).map(drop),
            pollster::block_on(incr().commit_async()).map(drop),
            db.transact(Isolation::Causal, |tx| tx.incr(&table, &0, 1)),
            db.begin_at(100).map(drop),
            db.table("new").map(|_: Counters| ()),
            db.watch(&table).map(drop),
            db.sync(),
            db.checkpoint(),
            db.backup(&dir),
        ] {
            assert_fails!(outcome, Error::Closed);
        }
        match snapshot.get(&table, &0) {
            Err(Error::Closed) if Store::JOURNALS.contains(&fixture.store) => {}
            other => assert_eq!(other.unwrap(), Some(1)),
        }
        db.close().unwrap();
    });
}

#[test]
fn dropping_the_last_handle_syncs_and_frees_the_directory_whatever_survives() {
    let never = |builder: Builder| builder.durability(Durability::Periodic(Duration::MAX));
    on_with(&[Store::MapPeriodic, Store::JournalUncached], never, |first, fixture| {
        first.close().unwrap();
        let db = fixture.open();
        let table = counters(&db);
        let (_snapshot, feed) = db.watch(&table).unwrap();
        let survivor = pending(&db, |tx| tx.incr(&table, &0, 100));
        let clone = db.clone();
        drop(db);
        bump(&clone, &table, 0);
        drop(clone);

        let db = fixture.open();
        assert_fails!(survivor.commit(), Error::Closed);
        assert_eq!((entries(Ok(feed)).len(), read(&db, &counters(&db), &0)), (1, Some(1)));
    });
}

#[test]
fn dropping_the_database_under_load_answers_every_committer_truthfully() {
    const THREADS: u64 = 8;
    on_with(
        Store::ON_DISK,
        |builder| builder.segment_bytes(8 << 10),
        |first, fixture| {
            first.close().unwrap();
            let mut acknowledged = 0;
            for _ in 0..5 {
                let db = fixture.open();
                let table = counters(&db);
                assert_eq!(read(&db, &table, &0).unwrap_or(0), acknowledged);
                let batch =
                    || (0..200).map(|_| pending(&db, |tx| tx.incr(&table, &0, 1))).collect();
                let batches: Vec<Vec<_>> = (0..THREADS).map(|_| batch()).collect();
                let commit_all = |batch: Vec<anabranch::Transaction>| {
                    let outcomes = batch.into_iter().map(|tx| (tx.commit(), thread::yield_now()).0);
                    outcomes
                        .filter(|it| !matches!(it, Err(Error::Closed)))
                        .map(Result::unwrap)
                        .count()
                };
                let committers: Vec<_> =
                    batches.into_iter().map(|it| thread::spawn(move || commit_all(it))).collect();
                eventually("there is load", || db.stats().commits > 50);
                drop(db);
                acknowledged +=
                    committers.into_iter().map(|it| it.join().unwrap() as i64).sum::<i64>();
            }
            let db = fixture.open();
            assert_eq!(read(&db, &counters(&db), &0), Some(acknowledged));
        },
    );
}

static HOLDS_CHECKPOINTS: AtomicBool = AtomicBool::new(false);
static IS_HOLDING: AtomicBool = AtomicBool::new(false);

/// A value whose encoding can be held up.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
struct Brake(u8);

impl Serialize for Brake {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        eventually("the brake is off", || {
            let is_held = HOLDS_CHECKPOINTS.load(Ordering::SeqCst);
            IS_HOLDING.store(is_held, Ordering::SeqCst);
            !is_held
        });
        serializer.serialize_u8(self.0)
    }
}

#[test]
fn commits_go_on_during_a_checkpoint_and_dropping_the_database_in_it_loses_nothing() {
    on_with(
        Store::MAPS_ON_DISK,
        |builder| builder.segment_bytes(64 << 10),
        |first, fixture| {
            first.close().unwrap();
            let db = fixture.open();
            let (table, brakes) = (counters(&db), db.table::<u64, Set<Brake>>("brakes").unwrap());
            // The second is journalled as an effect, so the checkpoint encodes the set.
            (0..2).for_each(|number| _ = commit(&db, |tx| tx.add(&brakes, &0, Brake(number))));
            HOLDS_CHECKPOINTS.store(true, Ordering::SeqCst);
            commit(&db, |tx| tx.put(&texts(&db), &0, "x".repeat(100_000)));
            eventually("a checkpoint is under way", || IS_HOLDING.load(Ordering::SeqCst));
            commit(&db, |tx| tx.incr(&table, &0, 1).and(tx.delete(&brakes, &0)));

            let dropper = thread::spawn(|| drop(db));
            thread::sleep(CHANCE);
            HOLDS_CHECKPOINTS.store(false, Ordering::SeqCst);
            dropper.join().unwrap();
            let db = fixture.open();
            assert_eq!(read(&db, &counters(&db), &0), Some(1));
            assert_eq!(read(&db, &texts(&db), &0).unwrap().len(), 100_000);
        },
    );
}

#[test]
fn commits_that_name_the_same_keys_and_tables_in_opposite_orders_all_finish() {
    on_every_store(|db, fixture| {
        let tables = [counters(db), db.table("more").unwrap()];
        let rounds = if Store::SYNCED.contains(&fixture.store) { 50 } else { 500 };
        in_parallel(4, |thread| {
            let mut keys: Vec<_> = (0..16).map(|key| (&tables[key as usize % 2], key)).collect();
            if thread % 2 == 1 {
                keys.reverse();
            }
            for _ in 0..rounds {
                commit(db, |tx| keys.iter().try_for_each(|(table, key)| tx.incr(table, key, 1)));
            }
        });
        for table in &tables {
            assert!(contents(db, table).iter().map(|(_, count)| *count).eq([4 * rounds; 8]));
        }
    });
}

#[test]
fn sync_checkpoint_and_backup_finish_with_a_transaction_and_a_scan_open() {
    on_every_store(|db, fixture| {
        let (table, dir) = (counters(db), tempfile::tempdir().unwrap());
        commit(db, |tx| tx.incr(&table, &0, 1).and(tx.incr(&table, &1, 1)));
        let mut tx = prepare(db, Isolation::Serializable, |tx| tx.incr(&table, &0, 1));
        let mut scan = tx.iter(&table).unwrap();
        scan.next().unwrap().unwrap();
        db.sync().and(db.checkpoint()).and(db.backup(&dir)).unwrap();
        assert_eq!(scan.count(), 1);
        tx.commit().unwrap();
        let db = fixture.reopen();
        assert_eq!(contents(&db, &counters(&db)), [(0, 2), (1, 1)]);
    });
}
