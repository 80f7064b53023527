//! A database of one list, in which a lost, repeated or reordered commit is plain to see.

use std::cell::Cell;
use std::path::{Path, PathBuf};
use std::pin::Pin;
use std::task::{self, Poll, Waker};
use std::time::{Duration, Instant};

use crate::sync::{Arc, block_until, thread};
use crate::testing::simulated_disk::{Call, Operation, PATIENCE, SimulatedDisk, Survival};
use crate::types::{Context, DataType, Refusal};
use crate::{
    Builder, Database, Durability, Result, Retention, Snapshot, StoreKind, Table, Timestamp,
    Transaction,
};

/// Its parents do not exist on a new disk either.
pub const DIR: &str = "/srv/service/data";
pub const BACKUP_DIR: &str = "/mnt/backups/latest";

/// So long that the journal is written only when a test asks.
pub const ON_DEMAND: Durability = Durability::Periodic(Duration::from_secs(24 * 3600));

/// The last writes increments, however few its rows.
pub const STORES: [fn(Builder) -> Builder; 3] = [
    |builder| builder,
    |builder| builder.store(StoreKind::Journal),
    |builder| builder.store(StoreKind::Journal).retention(Retention::Latest).segment_bytes(0),
];

/// Asserts that a result is an error of this shape.
macro_rules! assert_fails {
    ($result:expr, $($shape:tt)+) => {
        match $result.map(drop) {
            Err(error) => assert!(matches!(&error, $($shape)+), "the wrong error: {error:?}"),
            Ok(()) => panic!("succeeded instead of giving {}", stringify!($($shape)+)),
        }
    };
}
pub(super) use assert_fails;

/// A list that grows at its end. The journal holds the appends, and unlike the records of any
/// built-in type those are not idempotent.
pub enum Trail {}

thread_local!(static LAST_APPLIED: Cell<Timestamp> = const { Cell::new(Timestamp::ZERO) });

impl Trail {
    /// The timestamp of this thread's last append, which a commit does not return if its outcome
    /// is unknown.
    pub fn last_applied() -> Timestamp {
        LAST_APPLIED.get()
    }
}

impl DataType for Trail {
    const NAME: &'static str = "test.trail";
    const MERGES: bool = true;
    type Effect = Vec<u32>;
    type State = Vec<u32>;
    type Value = Vec<u32>;

    fn compose(earlier: &mut Vec<u32>, later: Vec<u32>) {
        earlier.extend(later);
    }

    fn apply(
        state: Option<&Vec<u32>>,
        effect: Vec<u32>,
        context: &Context<'_, Vec<u32>>,
    ) -> Result<Option<Vec<u32>>, Refusal> {
        LAST_APPLIED.set(context.timestamp());
        Ok(Some(state.into_iter().flatten().copied().chain(effect).collect()))
    }

    fn value(state: &Vec<u32>) -> Vec<u32> {
        state.clone()
    }

    fn replayable(_: &Vec<u32>) -> bool {
        true
    }
}

pub fn builder(disk: &SimulatedDisk) -> Builder {
    Database::builder().simulated(Arc::new(disk.clone()))
}

pub fn open(disk: &SimulatedDisk) -> Database {
    builder(disk).open(DIR).unwrap()
}

/// A new disk, and on it a database with these settings whose list is `0..count`.
pub fn started(count: u32, settings: impl FnOnce(Builder) -> Builder) -> (SimulatedDisk, Database) {
    let disk = SimulatedDisk::new(0);
    let db = settings(builder(&disk)).open(DIR).unwrap();
    trail(&db);
    append_each(&db, 0..count);
    (disk, db)
}

pub fn trail(db: &Database) -> Table<u8, Trail> {
    db.table("trail").unwrap()
}

pub fn appending(db: &Database, number: u32) -> Transaction {
    let mut tx = db.begin();
    tx.update(&trail(db), &0, vec![number]).unwrap();
    tx
}

pub fn append(db: &Database, number: u32) -> Result<Timestamp> {
    appending(db, number).commit()
}

/// Appends the numbers, each in a batch of its own.
pub fn append_each(db: &Database, numbers: impl IntoIterator<Item = u32>) {
    for number in numbers {
        append(db, number).and_then(|_| db.sync()).unwrap();
    }
}

pub fn list_in(db: &Database, snapshot: &Snapshot) -> Vec<u32> {
    snapshot.get(&trail(db), &0).unwrap().unwrap_or_default()
}

pub fn list(db: &Database) -> Vec<u32> {
    list_in(db, &db.snapshot())
}

pub fn first(count: u32) -> Vec<u32> {
    (0..count).collect()
}

/// Ends the process without a close. The cache survives.
pub fn kill(disk: &SimulatedDisk, db: Database) {
    disk.kill();
    drop(db);
    disk.restart();
}

/// Ends the process without a close, and loses all that was not synced.
pub fn cut_power(disk: &SimulatedDisk, db: Database) {
    kill(disk, db);
    disk.fail_power(Survival::Nothing);
}

pub fn path_of(name: &str) -> PathBuf {
    Path::new(DIR).join(name)
}

/// The database's files whose names start with `prefix`, in order.
pub fn files_named(disk: &SimulatedDisk, prefix: &str) -> Vec<PathBuf> {
    let prefix = format!("{DIR}/{prefix}");
    disk.files().into_keys().filter(|path| path.to_string_lossy().starts_with(&prefix)).collect()
}

pub fn is_journal_write(operation: &Operation) -> bool {
    operation.is(Call::Write, "segment-")
}

pub fn is_journal_sync(operation: &Operation) -> bool {
    operation.is(Call::Sync, "segment-")
}

/// Opens the database, and requires a refusal to leave every file as it was.
#[track_caller]
pub fn try_open(disk: &SimulatedDisk) -> Result<Database> {
    let before = disk.files();
    let opened = builder(disk).open(DIR);
    assert!(opened.is_ok() || disk.files() == before, "{opened:?}, and the files have changed");
    opened
}

pub fn poll_once<T>(future: Pin<&mut impl Future<Output = T>>) -> Poll<T> {
    future.poll(&mut task::Context::from_waker(Waker::noop()))
}

/// Polls `future` once, and requires it to be waiting.
#[track_caller]
pub fn pending<F: Future>(future: F) -> Pin<Box<F>> {
    let mut future = Box::pin(future);
    assert!(poll_once(future.as_mut()).is_pending(), "it did not wait");
    future
}

#[track_caller]
pub fn finish<T>(future: impl Future<Output = T>) -> T {
    block_until(future, Some(Instant::now() + PATIENCE)).expect("it never got an answer")
}

#[track_caller]
pub fn wait_until(mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "it never happened");
        thread::sleep(Duration::from_millis(1));
    }
}
