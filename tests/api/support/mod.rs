//! What the tests share: a database on each store, and short ways to use one.

mod clock;
mod kinds;
pub mod probe;
mod stores;

use std::borrow::Borrow;
use std::hash::Hash;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Waker};
use std::thread;
use std::time::{Duration, Instant};

use anabranch::types::{Counter, DataType, Register};
use anabranch::{
    Database, Error, Isolation, Key, OrderedTable, Result, Table, Timestamp, Transaction,
};

pub use clock::{Clock, on_the_clock, on_the_clock_with_sweeper};
pub use kinds::{Kind, on_both_kinds};
pub use stores::{Store, on, on_every_store, on_with};

/// How long to wait for what must happen. Only a failing test waits it out.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// Time for a thread that ought to be blocked to show that it is not. No pass depends on it.
pub const CHANCE: Duration = Duration::from_millis(30);

pub const LEVELS: [Isolation; 3] =
    [Isolation::Causal, Isolation::Snapshot, Isolation::Serializable];

pub type Counters = Table<u64, Counter>;
pub type Texts = Table<u64, Register<String>>;

/// Asserts that a result is an error that matches the pattern.
macro_rules! assert_fails {
    ($result:expr, $error:pat $(if $guard:expr)?) => {
        match $result.map(drop) {
            Err($error) $(if $guard)? => {}
            other => panic!("expected {}, got {other:?}", stringify!($error $(if $guard)?)),
        }
    };
}

pub fn counters(db: &Database) -> Counters {
    db.table("counters").unwrap()
}

pub fn ordered_counters(db: &Database) -> OrderedTable<u64, Counter> {
    db.ordered_table("counters").unwrap()
}

pub fn texts(db: &Database) -> Texts {
    db.table("texts").unwrap()
}

/// A transaction that has run `body` and is still open.
#[track_caller]
pub fn prepare<T>(
    db: &Database,
    level: Isolation,
    body: impl FnOnce(&mut Transaction) -> Result<T>,
) -> Transaction {
    let mut tx = db.begin_with(level);
    body(&mut tx).unwrap();
    tx
}

/// As [`prepare`], at the default level.
#[track_caller]
pub fn pending(db: &Database, body: impl FnOnce(&mut Transaction) -> Result<()>) -> Transaction {
    prepare(db, Isolation::Causal, body)
}

#[track_caller]
pub fn commit(db: &Database, body: impl FnOnce(&mut Transaction) -> Result<()>) -> Timestamp {
    pending(db, body).commit().unwrap()
}

/// Commits an increment by one.
#[track_caller]
pub fn bump(db: &Database, table: &Counters, key: u64) -> Timestamp {
    commit(db, |tx| tx.incr(table, &key, 1))
}

/// Commits, and says whether that met a conflict.
#[track_caller]
pub fn is_refused(tx: Transaction) -> bool {
    match tx.commit() {
        Ok(_) => false,
        Err(Error::Conflict { .. }) => true,
        Err(other) => panic!("{other}"),
    }
}

/// The key's present value.
#[track_caller]
pub fn read<K, D, Q>(db: &Database, table: &Table<K, D>, key: &Q) -> Option<D::Value>
where
    K: Key + Borrow<Q>,
    D: DataType,
    Q: Hash + Eq + ?Sized,
{
    db.snapshot().get(table, key).unwrap()
}

/// What a scan gives, in its order.
#[track_caller]
pub fn entries<T>(scan: Result<impl Iterator<Item = Result<T>>>) -> Vec<T> {
    scan.unwrap().collect::<Result<_>>().unwrap()
}

pub fn keys<K, V>(entries: Vec<(K, V)>) -> Vec<K> {
    entries.into_iter().map(|(key, _)| key).collect()
}

/// The table's present entries, by key.
#[track_caller]
pub fn contents<K: Key + Ord, D: DataType>(
    db: &Database,
    table: &Table<K, D>,
) -> Vec<(K, D::Value)> {
    let mut all = entries(db.snapshot().iter(table));
    all.sort_by(|(left, _), (right, _)| left.cmp(right));
    all
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(1));
    }
}

/// Collects until exactly this many versions are left. One pass may miss what another thread has in hand.
#[track_caller]
pub fn collect_down_to(db: &Database, versions: u64) {
    eventually(&format!("{versions} versions are left"), || {
        db.collect_garbage();
        db.stats().versions == versions
    });
}

pub fn poll_once<F: Future + ?Sized>(future: Pin<&mut F>) -> Poll<F::Output> {
    future.poll(&mut Context::from_waker(Waker::noop()))
}

/// Runs `work` on this many threads, each with its number, and gives what they return.
pub fn in_parallel<T: Send>(threads: u64, work: impl Fn(u64) -> T + Sync) -> Vec<T> {
    thread::scope(|scope| {
        let work = &work;
        let running: Vec<_> = (0..threads).map(|id| scope.spawn(move || work(id))).collect();
        running.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

/// Runs `body` while another thread repeats `step`, which it does at least once.
pub fn while_repeating<T>(mut step: impl FnMut() + Send, body: impl FnOnce() -> T) -> T {
    /// Stops the other thread even if `body` panics.
    struct Stop<'a>(&'a AtomicBool);

    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }

    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        let _stop = Stop(&is_done);
        scope.spawn(|| {
            step();
            while !is_done.load(Ordering::Relaxed) {
                thread::yield_now();
                step();
            }
        });
        body()
    })
}
