//! Races scripts of calls against each other, and has the checker judge every distinct history.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use anabranch_loom::internals::locks_made;
use anabranch_loom::internals::schedule::without_switching;
use anabranch_loom::model::Refusal;
use anabranch_loom::{Error, Isolation, Result, Timestamp, Transaction};
use loom::sync::atomic::AtomicU64;

use super::explore::{Racer, explore, race_all};
use super::history::{Call, Event, History, Key, Level, Reply};
use super::leaves;
use super::linearise::is_linearisable;
use super::world::{Kind, Layout, Store, World};

/// All that a test of scripts needs.
pub mod prelude {
    pub use super::super::history::{Call::*, Key::*, Level::*};
    pub use super::{Script, check, racing, ready};
}

/// One thread's calls.
#[derive(Clone)]
pub struct Script {
    before: Vec<Call>,
    raced: Vec<Call>,
}

/// Calls that are made before the race, one script after another.
pub fn ready(before: &[Call]) -> Script {
    Script { before: before.to_vec(), raced: Vec::new() }
}

pub fn racing(raced: &[Call]) -> Script {
    ready(&[]).racing(raced)
}

impl Script {
    pub fn racing(self, raced: &[Call]) -> Self {
        Self { raced: raced.to_vec(), ..self }
    }

    /// A causal transaction that makes `updates` before the race, and commits in it.
    pub fn committing(updates: &[Call]) -> Self {
        ready(&[&[Call::Begin(Level::Causal)], updates].concat()).racing(&[Call::Commit])
    }

    fn writes(&self) -> bool {
        use Call::{BeginAt, Checkpoint, Commit, CommitAt};
        self.raced.iter().any(|call| matches!(call, BeginAt(_) | Checkpoint | Commit | CommitAt(_)))
    }
}

/// Fails unless every history is linearisable and the outcomes are exactly `expected`, so that a race
/// which loom never reaches fails too.
///
/// An outcome is each thread's raced reads and verdicts, and then the last value of each key that a
/// script updates: `ok | 10 => A=11`.
#[track_caller]
pub fn check(store: Store, scripts: &[Script], expected: &[&str]) -> BTreeSet<History> {
    let writers = scripts.iter().filter(|script| script.writes()).count();
    let owned = scripts.to_vec();
    let executions = explore(store.preemptions(writers), move || execute(store, &owned));
    if matches!(store.layout, Layout::Splitting | Layout::Merging) {
        let is_reached = executions.iter().any(|(_, has_reshaped)| *has_reshaped);
        assert!(is_reached, "no leaf was {:?} during the race", store.layout);
    }
    let histories: BTreeSet<_> = executions.into_iter().map(|(history, _)| history).collect();
    for history in &histories {
        assert!(is_linearisable(history), "not linearisable:\n{history}");
    }
    let outcomes: BTreeSet<_> = histories.iter().map(|it| outcome(scripts, it)).collect();
    assert_eq!(outcomes, expected.iter().map(|outcome| outcome.to_string()).collect());
    histories
}

/// Also says whether a leaf split or merged during the race, as the layout intends.
fn execute(store: Store, scripts: &[Script]) -> (History, bool) {
    let (world, ticks) = (World::new(store), Arc::new(AtomicU64::new(0)));
    let prepare = |(thread, script): (u8, &Script)| -> Racer<World, Option<Client>> {
        let client = Client { thread, ticks: Arc::clone(&ticks), tx: None, events: Vec::new() };
        let (client, raced) = (client.run(&world, &script.before), script.raced.clone());
        Box::new(move |world| Some(client.run(world, &raced)))
    };
    let mut racers: Vec<_> = (0..).zip(scripts).map(prepare).collect();
    let leaves = || {
        (store.layout == Layout::Merging)
            .then(|| leaves::count(&world.db.snapshot(), world.ordered()))
    };
    let (leaves_before, locks_before) = (leaves(), locks_made());
    if store.layout == Layout::Merging {
        racers.push(Box::new(|world| {
            world.db.collect_garbage();
            None
        }));
    }
    let threads = race_all(&world, racers).into_iter().flatten().map(|it| it.events).collect();
    // The only such lock that a script can make is that of a new leaf.
    let has_split = store.layout == Layout::Splitting && locks_made() > locks_before;
    let has_reshaped = has_split || leaves() < leaves_before;

    let end = world.contents();
    world.db.close().unwrap();
    let crashes = world.after_each_crash();
    assert!(crashes.is_sorted_by_key(|found| found.clock), "a sync lost commits: {crashes:?}");
    if store.kind != Kind::Map {
        assert_eq!(world.after_crash().values, end.values, "closing lost commits");
    }
    (History { threads, end, crashes: crashes.into_iter().collect() }, has_reshaped)
}

struct Client {
    thread: u8,
    /// Real time. A return releases and a call acquires, which orders just what "has returned" means.
    ticks: Arc<AtomicU64>,
    tx: Option<Transaction>,
    events: Vec<Event>,
}

impl Client {
    fn run(mut self, world: &World, calls: &[Call]) -> Self {
        for &call in calls {
            let called = self.ticks.fetch_add(1, Ordering::Acquire);
            let reply = self.make(world, call).unwrap_or_else(reply_to);
            let returned = without_switching(|| self.ticks.fetch_add(1, Ordering::Release));
            if world.store.syncs_each_commit() {
                assert_synced(world, &reply);
            }
            self.events.push(Event { call, reply, called, returned });
        }
        self
    }

    fn make(&mut self, world: &World, call: Call) -> Result<Reply> {
        let committed = |ct: Timestamp| Reply::Committed(ct.get());
        if world.store.layout == Layout::Splitting
            && let Some(key) = call.key_written().filter(|key| *key != Key::X)
        {
            // In the shard of `key` and in no other thread's way, so that it adds no conflict.
            let filler = 2 * self.thread + key.id() % 2;
            self.tx().put(&world.main, &filler, 0)?;
        }
        match call {
            Call::Begin(level) => return Ok(self.adopt(world.db.begin_with(isolation(level)))),
            Call::BeginAt(st) => return Ok(self.adopt(world.db.begin_at(st)?)),
            Call::Read(key) => {
                return Ok(Reply::Values(vec![self.tx().get(world.table(key), &key.id())?]));
            }
            Call::Scan(first, last) => {
                return values(call, self.tx().range(world.ordered(), first.id()..=last.id())?);
            }
            Call::Iterate => return values(call, self.tx().iter(&world.main)?),
            Call::Commit => return self.tx.take().unwrap().commit().map(committed),
            Call::CommitAt(ct) => return self.tx.take().unwrap().commit_at(ct).map(committed),
            Call::Incr(key, by) => self.tx().incr(world.table(key), &key.id(), by)?,
            Call::Put(key, to) => self.tx().put(world.table(key), &key.id(), to)?,
            Call::Delete(key) => self.tx().delete(world.table(key), &key.id())?,
            Call::Abort => self.tx.take().unwrap().abort(),
            Call::Collect => world.db.collect_garbage(),
            Call::Checkpoint => world.db.checkpoint()?,
        }
        Ok(Reply::Done)
    }

    fn adopt(&mut self, tx: Transaction) -> Reply {
        Reply::Began(self.tx.insert(tx).snapshot_timestamp().get())
    }

    fn tx(&mut self) -> &mut Transaction {
        self.tx.as_mut().unwrap()
    }
}

fn isolation(level: Level) -> Isolation {
    match level {
        Level::Causal => Isolation::Causal,
        Level::Snapshot => Isolation::Snapshot,
        Level::Serializable => Isolation::Serializable,
    }
}

fn values(scan: Call, entries: impl Iterator<Item = Result<(u8, i64)>>) -> Result<Reply> {
    let entries = entries.collect::<Result<Vec<_>>>()?;
    let is_sorted = entries.is_sorted_by(|left, right| left.0 < right.0);
    assert!(is_sorted || scan == Call::Iterate, "out of order: {entries:?}");
    let value = |key: &Key| entries.iter().find(|(id, _)| *id == key.id()).map(|entry| entry.1);
    let values: Vec<_> = scan.keys_read().iter().map(value).collect();
    assert_eq!(values.iter().flatten().count(), entries.len(), "stray keys in {entries:?}");
    Ok(Reply::Values(values))
}

fn reply_to(error: Error) -> Reply {
    match error {
        Error::SnapshotTooOld { .. } => Reply::TooOld,
        Error::BeforeSnapshot { .. } => Reply::Refused(Refusal::BeforeSnapshot),
        Error::Inversion { .. } => Reply::Refused(Refusal::Inversion),
        Error::Conflict { .. } => Reply::Refused(Refusal::Conflict),
        Error::Insufficient { .. } => Reply::Refused(Refusal::Insufficient),
        other => panic!("no script expects this: {other}"),
    }
}

fn assert_synced(world: &World, reply: &Reply) {
    match *reply {
        Reply::Began(st) => {
            assert!(world.after_crash().clock >= st, "the snapshot at {st} is not all synced");
        }
        Reply::Committed(ct) => {
            assert!(world.has_synced(ct.into()), "{ct} was acknowledged before it was synced");
        }
        _ => {}
    }
}

fn outcome(scripts: &[Script], history: &History) -> String {
    let show = |value: &Option<i64>| value.map_or("none".to_owned(), |value| value.to_string());
    let words = |event: &Event| match &event.reply {
        Reply::Done | Reply::Began(_) => Vec::new(),
        Reply::TooOld => vec!["too-old".to_owned()],
        Reply::Values(values) => values.iter().map(show).collect(),
        Reply::Committed(_) => vec!["ok".to_owned()],
        Reply::Refused(why) => vec![why.to_string()],
    };
    let threads = scripts.iter().zip(&history.threads).map(|(script, events)| {
        let words: Vec<_> = events[script.before.len()..].iter().flat_map(words).collect();
        if words.is_empty() { "-".to_owned() } else { words.join(" ") }
    });
    let events = history.threads.iter().flatten();
    let written: BTreeSet<_> = events.filter_map(|event| event.call.key_written()).collect();
    let last = |key: Key| format!("{}={}", key.name(), show(&history.end.values[key as usize]));
    let last_values: Vec<_> = written.into_iter().map(last).collect();
    format!("{} => {}", threads.collect::<Vec<_>>().join(" | "), last_values.join(" "))
}
