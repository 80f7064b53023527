//! A key and a data type whose code a test can count, or make panic, fail or stall.
//!
//! Counts and traps belong to one thread, so tests that run side by side do not disturb each other.

use std::cell::{Cell, RefCell};
use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::panic::{self, AssertUnwindSafe};
use std::sync::mpsc;
use std::thread::{self, JoinHandle};

use anabranch::types::{Context, DataType, Delete, Increment, Lend, Refusal};
use anabranch::{Database, Result, Table, Timestamp, Transaction};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::pending;

/// A kind of call into the user's code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Call {
    Hash,
    Eq,
    Ord,
    Clone,
    Serialize,
    Deserialize,
    Apply,
    Check,
    /// Only an observer hears of it: it is not counted, and springs no trap.
    Drop,
}

pub enum Action {
    Panic,
    /// Return an error, from a call that can.
    Fail,
    Run(Box<dyn FnOnce()>),
}

struct Trap {
    call: Call,
    calls_to_pass: usize,
    action: Action,
}

/// Is told of each call, and of the number of the probe that is being cloned, encoded or dropped.
type Observer = Box<dyn FnMut(Call, Option<u64>)>;

thread_local! {
    static OBSERVER: Cell<Option<Observer>> = const { Cell::new(None) };
    static TRAP: RefCell<Option<Trap>> = const { RefCell::new(None) };
    static CALLS: Cell<u64> = const { Cell::new(0) };
}

const REASON: &str = "the trap was sprung";

/// Not `panic!`, whose message would bury that of a real failure.
pub fn panic_quietly() -> ! {
    panic::resume_unwind(Box::new(REASON))
}

fn report(call: Call, number: Option<u64>) {
    /// Puts the observer back even if it panics.
    struct Lent(Option<Observer>);

    impl Drop for Lent {
        fn drop(&mut self) {
            OBSERVER.set(self.0.take());
        }
    }

    // A probe may be dropped while its thread is ending.
    if let Ok(Some(observer)) = OBSERVER.try_with(Cell::take)
        && let Some(observer) = &mut Lent(Some(observer)).0
    {
        observer(call, number);
    }
}

/// Runs `work`, and `observer` inside each call that it makes. The observer's own calls are not reported.
pub fn observing<T>(
    observer: impl FnMut(Call, Option<u64>) + 'static,
    work: impl FnOnce() -> T,
) -> T {
    OBSERVER.set(Some(Box::new(observer)));
    let outcome = panic::catch_unwind(AssertUnwindSafe(work));
    drop(OBSERVER.take());
    outcome.unwrap_or_else(|panic| panic::resume_unwind(panic))
}

/// The calls that `work` makes on this thread, each with what an observer is told.
pub fn record(work: impl FnOnce()) -> Vec<(Call, Option<u64>)> {
    let (note, notes) = mpsc::channel();
    observing(move |call, number| note.send((call, number)).unwrap(), work);
    notes.into_iter().collect()
}

fn enter(call: Call) -> Result<(), &'static str> {
    report(call, None);
    count_and_spring(call)
}

fn count_and_spring(call: Call) -> Result<(), &'static str> {
    CALLS.set(CALLS.get() + 1);
    let is_due = |trap: &mut Trap| {
        trap.call == call
            && trap.calls_to_pass.checked_sub(1).map(|left| trap.calls_to_pass = left).is_none()
    };
    match TRAP.with_borrow_mut(|trap| trap.take_if(is_due)).map(|trap| trap.action) {
        Some(Action::Panic) => panic_quietly(),
        Some(Action::Fail) => return Err(REASON),
        Some(Action::Run(action)) => action(),
        None => {}
    }
    Ok(())
}

/// Runs `work`, with `action` taken at the call of this kind that follows `calls_to_pass` others.
/// Gives its outcome, or `None` if the trap made it panic, and whether it made that many calls.
pub fn with_trap<T>(
    call: Call,
    calls_to_pass: usize,
    action: Action,
    work: impl FnOnce() -> T,
) -> (Option<T>, bool) {
    TRAP.set(Some(Trap { call, calls_to_pass, action }));
    let outcome = panic::catch_unwind(AssertUnwindSafe(work));
    let was_sprung = TRAP.take().is_none();
    match outcome {
        Err(other) if other.downcast_ref() != Some(&REASON) => panic::resume_unwind(other),
        outcome => (outcome.ok(), was_sprung),
    }
}

/// How many calls of any kind `work` makes on this thread.
pub fn calls_in(work: impl FnOnce()) -> u64 {
    let before = CALLS.get();
    work();
    CALLS.get() - before
}

/// A commit that is held inside the user's code until this is resumed or dropped.
pub struct Stalled {
    gate: mpsc::Sender<()>,
    committer: JoinHandle<Result<Timestamp>>,
}

impl Stalled {
    /// Commits `tx` on a new thread up to the chosen call. `None` if it committed without making it.
    pub fn at(call: Call, calls_to_pass: usize, tx: Transaction) -> Option<Self> {
        let (gate, opened) = mpsc::channel();
        let (arrive, arrived) = mpsc::channel();
        let committer = thread::spawn(move || {
            let wait = Action::Run(Box::new(move || {
                arrive.send(()).unwrap();
                opened.recv().unwrap_err();
            }));
            with_trap(call, calls_to_pass, wait, || tx.commit()).0.unwrap()
        });
        if arrived.recv().is_ok() {
            return Some(Self { gate, committer });
        }
        committer.join().unwrap().unwrap();
        None
    }

    /// An increment of `Probe(0)` in [`sums`] that has its timestamp, so nothing later can be durable.
    pub fn after_stamp(db: &Database) -> Self {
        let sums = sums(db);
        Self::at(Call::Apply, 0, pending(db, |tx| tx.incr(&sums, &Probe(0), 1))).unwrap()
    }

    /// A commit that has installed `tx`'s updates and holds their latches, but no shard or leaf of
    /// their tables. Those must be older than [`sums`], since tables are installed in that order.
    pub fn after_installing(db: &Database, mut tx: Transaction) -> Self {
        tx.incr(&sums(db), &Probe(0), 1).unwrap();
        Self::at(Call::Apply, 0, tx).unwrap()
    }

    pub fn resume(self) -> Result<Timestamp> {
        drop(self.gate);
        self.committer.join().unwrap()
    }
}

/// A number that reports each use.
#[derive(Debug)]
pub struct Probe(pub u64);

impl Probe {
    /// Every probe from this one up has the same hash.
    pub const COLLIDING: u64 = 1 << 32;
}

impl Hash for Probe {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        enter(Call::Hash).unwrap();
        self.0.min(Self::COLLIDING).hash(hasher);
    }
}

impl PartialEq for Probe {
    fn eq(&self, other: &Self) -> bool {
        enter(Call::Eq).unwrap();
        self.0 == other.0
    }
}

impl Eq for Probe {}

impl PartialOrd for Probe {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Probe {
    fn cmp(&self, other: &Self) -> Ordering {
        enter(Call::Ord).unwrap();
        self.0.cmp(&other.0)
    }
}

impl Clone for Probe {
    fn clone(&self) -> Self {
        report(Call::Clone, Some(self.0));
        count_and_spring(Call::Clone).unwrap();
        Self(self.0)
    }
}

impl Drop for Probe {
    fn drop(&mut self) {
        report(Call::Drop, Some(self.0));
    }
}

impl Serialize for Probe {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        report(Call::Serialize, Some(self.0));
        count_and_spring(Call::Serialize).map_err(serde::ser::Error::custom)?;
        self.0.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Probe {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        enter(Call::Deserialize).map_err(serde::de::Error::custom)?;
        u64::deserialize(deserializer).map(Self)
    }
}

/// A total that merges, whose state is a [`Probe`]. The effect `None` deletes it.
pub enum Sum {}

pub fn sums(db: &Database) -> Table<Probe, Sum> {
    db.table("sums").unwrap()
}

impl DataType for Sum {
    const NAME: &'static str = "test.sum";
    const MERGES: bool = true;
    type Effect = Option<u64>;
    type State = Probe;
    type Value = u64;

    fn compose(_: &mut Option<u64>, _: Option<u64>) {
        panic!("the tests update a sum once in a transaction");
    }

    fn apply(
        total: Option<&Probe>,
        effect: Option<u64>,
        _: &Context<'_, Probe>,
    ) -> Result<Option<Probe>, Refusal> {
        enter(Call::Apply).map_err(Refusal::Rejected)?;
        Ok(effect.map(|amount| Probe(amount + total.map_or(0, |total| total.0))))
    }

    fn value(total: &Probe) -> u64 {
        total.0
    }

    fn check(_: &Probe) -> Result<(), Refusal> {
        enter(Call::Check).map_err(Refusal::Rejected)
    }

    fn commutes(effect: &Option<u64>) -> bool {
        effect.is_some()
    }
}

impl Lend for Sum {
    fn lend(total: &Probe) -> &u64 {
        &total.0
    }
}

impl Increment for Sum {
    fn increment(amount: i64) -> Option<u64> {
        Some(amount.try_into().unwrap())
    }
}

impl Delete for Sum {
    fn delete() -> Option<u64> {
        None
    }
}
