//! Random transactions on replicas that crash, restart and differ, over a log that misbehaves.
//!
//! The seed fixes the choices, though not the scheduling.

use std::collections::BTreeSet;
use std::pin::Pin;
use std::task::Poll;
use std::time::Duration;

use fastrand::Rng;
use serde::{Deserialize, Serialize};
use tempfile::TempDir;

use super::network::{Line, LineState, Network};
use super::oracle::{self, KEYS_PER_TABLE, Key, Oracle, Script, Step, TYPES};
use super::poll_once;
use crate::engine::AnyTable;
use crate::model::{self, DataType, Update, Value};
use crate::types::{
    self, Assign, Balance, Counter, Delete, Increment, Lww, MultiValue, Register, Set,
};
use crate::{Database, Isolation, OrderedTable, Result, Retention, Table, Timestamp, Transaction};

const STEPS: usize = 500;
const EPOCH_COMMITS: u64 = 12;
const SNAPSHOT_BYTES: u64 = 24 << 10;
const FAULTS_PER_HUNDRED: u8 = 6;

#[derive(Clone, Serialize, Deserialize)]
struct OldNote {
    word: String,
}

#[derive(Clone, Serialize, Deserialize)]
struct NewNote {
    word: String,
    /// The word again, from a replica that has this field.
    #[serde(default)]
    echo: String,
}

enum Notes {
    Old(Table<u64, Lww<OldNote>>),
    New(Table<u64, Lww<NewNote>>),
}

struct Instance {
    db: Database,
    line: Line,
    counters: OrderedTable<u64, Counter>,
    balances: Table<u64, Balance>,
    registers: Table<u64, Register<String>>,
    notes: Notes,
    multis: Table<u64, MultiValue<String>>,
    sets: Table<u64, Set<String>>,
    tags: Table<String, Counter>,
}

impl Instance {
    fn join(network: &Network, dir: Option<&TempDir>, is_new: bool, rng: &mut Rng) -> Self {
        let retentions = [Retention::Latest, Retention::Timestamps(100), Retention::Everything];
        Self::retaining(rng.choice(retentions).unwrap(), network, dir, is_new, rng)
    }

    fn retaining(
        retention: Retention,
        network: &Network,
        dir: Option<&TempDir>,
        is_new: bool,
        rng: &mut Rng,
    ) -> Self {
        let (builder, line) = network.builder();
        let settings = network.settings(0).retention(retention).unmaintained();
        let mut builder = builder
            .settings(settings)
            .rules(EPOCH_COMMITS, SNAPSHOT_BYTES, Duration::from_secs(3600))
            .ordered_table::<u64, Counter>("counters")
            .table::<u64, Balance>("balances")
            .table::<u64, Register<String>>("registers")
            .table::<u64, Lww<OldNote>>("notes")
            .table::<u64, MultiValue<String>>("multis")
            .table::<u64, Set<String>>("sets")
            .table::<String, Counter>("tags");
        if is_new {
            builder = builder.table::<u64, Lww<NewNote>>("notes");
        }
        if rng.bool() {
            builder = builder.ordered_table::<u64, Balance>("balances");
        }
        if let Some(dir) = dir {
            builder = builder.directory(dir.path());
        }
        let db = builder.join().unwrap();
        Self {
            counters: db.ordered_table("counters").unwrap(),
            balances: db.table("balances").unwrap(),
            registers: db.table("registers").unwrap(),
            notes: if is_new {
                Notes::New(db.table("notes").unwrap())
            } else {
                Notes::Old(db.table("notes").unwrap())
            },
            multis: db.table("multis").unwrap(),
            sets: db.table("sets").unwrap(),
            tags: db.table("tags").unwrap(),
            db,
            line,
        }
    }

    fn read(&self, tx: &mut Transaction, (data_type, key): Key) -> Result<Option<Value>> {
        let word = |note: NewNote| {
            assert_eq!(
                note.echo,
                if note.word.starts_with("new") { &note.word } else { "" },
                "a field was lost"
            );
            Value::Word(note.word)
        };
        Ok(match (data_type, &self.notes) {
            (DataType::Counter, _) => tx.get(&self.counters, &key)?.map(Value::Number),
            (DataType::Balance, _) => tx.get(&self.balances, &key)?.map(Value::Number),
            (DataType::Register, _) => tx.get(&self.registers, &key)?.map(Value::Word),
            (DataType::Lww, Notes::Old(notes)) => {
                tx.get(notes, &key)?.map(|it| Value::Word(it.word))
            }
            (DataType::Lww, Notes::New(notes)) => tx.get(notes, &key)?.map(word),
            (DataType::Multi, _) => {
                tx.get(&self.multis, &key)?.map(|it| Value::Words(it.into_iter().collect()))
            }
            (DataType::Set, _) => {
                tx.get(&self.sets, &key)?.map(|it| Value::Words(it.iter().cloned().collect()))
            }
        })
    }

    fn update(&self, tx: &mut Transaction, (data_type, key): Key, update: Update) -> Result<()> {
        match (data_type, &self.notes, update) {
            (DataType::Counter, _, update) => update_number(tx, &self.counters, key, update),
            (DataType::Balance, _, update) => update_number(tx, &self.balances, key, update),
            (DataType::Register, _, Update::AssignWord(word)) => {
                tx.put(&self.registers, &key, word)
            }
            (DataType::Register, _, update) => update_any(tx, &self.registers, key, update),
            (DataType::Lww, Notes::Old(notes), Update::AssignWord(word)) => {
                tx.put(notes, &key, OldNote { word })
            }
            (DataType::Lww, Notes::Old(notes), update) => update_any(tx, notes, key, update),
            (DataType::Lww, Notes::New(notes), Update::AssignWord(word)) => {
                tx.put(notes, &key, NewNote { echo: word.clone(), word })
            }
            (DataType::Lww, Notes::New(notes), update) => update_any(tx, notes, key, update),
            (DataType::Multi, _, Update::AssignWord(word)) => tx.put(&self.multis, &key, word),
            (DataType::Multi, _, update) => update_any(tx, &self.multis, key, update),
            (DataType::Set, _, Update::Add(element)) => tx.add(&self.sets, &key, element),
            (DataType::Set, _, Update::Remove(element)) => tx.remove(&self.sets, &key, element),
            (DataType::Set, _, update) => update_any(tx, &self.sets, key, update),
        }
    }

    fn invent(&self, data_type: DataType, rng: &mut Rng) -> Update {
        let word = format!(
            "{}{}",
            if matches!(self.notes, Notes::New(_)) { "new" } else { "old" },
            rng.u8(..3)
        );
        loop {
            let update = match rng.u8(..16) {
                0 => Update::Delete,
                1 => Update::Expire(rng.u64(1..60)),
                2 => Update::ExpireIfUnset(rng.u64(1..60)),
                3 if rng.bool() => Update::Persist,
                4 | 5 => Update::AssignNumber(rng.i64(0..5)),
                6 => Update::IncrUpTo { amount: rng.i64(1..4), limit: 5 },
                7..10 => Update::Incr(rng.i64(-3..4)),
                10 | 11 => Update::Add(word.clone()),
                12 => Update::Remove(word.clone()),
                _ => Update::AssignWord(word.clone()),
            };
            if data_type.accepts(&update) {
                return update;
            }
        }
    }

    fn begin(&self, rng: &mut Rng) -> Result<(Transaction, Script)> {
        let levels = [
            (Isolation::Causal, model::Isolation::Causal),
            (Isolation::Snapshot, model::Isolation::Snapshot),
            (Isolation::Serializable, model::Isolation::Serializable),
        ];
        let (level, isolation) = rng.choice(levels).unwrap();
        let (mut tx, mut steps) = (self.db.begin_with(level), Vec::new());
        let key = |rng: &mut Rng| (rng.choice(TYPES).unwrap(), rng.u64(..KEYS_PER_TABLE));
        match rng.u8(..8) {
            0 => steps.extend(scanned(DataType::Counter, 1, tx.range(&self.counters, 1..)?)?),
            1 => steps.extend(scanned(DataType::Balance, 0, tx.iter(&self.balances)?)?),
            2..5 => {
                let key = key(rng);
                steps.push(Step::Read(key, self.read(&mut tx, key)?));
            }
            _ => {}
        }
        for _ in 0..rng.u8(1..3) {
            let key = key(rng);
            let update = self.invent(key.0, rng);
            self.update(&mut tx, key, update.clone())?;
            steps.push(Step::Update(key, update));
        }
        Ok((tx, Script { isolation, steps, answer: None }))
    }

    /// Without sweeping, which the model would have to be told of.
    fn collect(&self) {
        let view = self.db.core().refresh_view();
        let tables: [&dyn AnyTable; 5] =
            [&*self.counters, &self.balances, &self.registers, &self.multis, &self.sets];
        tables.iter().for_each(|table| table.collect_all(&view));
    }
}

fn scanned(
    data_type: DataType,
    first: u64,
    scan: impl Iterator<Item = Result<(u64, i64)>>,
) -> Result<Vec<Step>> {
    let entries: Vec<_> = scan.collect::<Result<_>>()?;
    let value = |key| entries.iter().find(|it| it.0 == key).map(|it| Value::Number(it.1));
    Ok((first..KEYS_PER_TABLE).map(|key| Step::Read((data_type, key), value(key))).collect())
}

fn update_number<D>(
    tx: &mut Transaction,
    table: &Table<u64, D>,
    key: u64,
    update: Update,
) -> Result<()>
where
    D: Increment + Assign<Input = i64> + Delete + types::DataType<Value = i64>,
{
    match update {
        Update::AssignNumber(number) => tx.put(table, &key, number),
        Update::Incr(amount) => tx.incr(table, &key, amount),
        Update::IncrUpTo { amount, limit } => tx.incr_up_to(table, &key, amount, limit),
        other => update_any(tx, table, key, other),
    }
}

fn update_any<D: Delete>(
    tx: &mut Transaction,
    table: &Table<u64, D>,
    key: u64,
    update: Update,
) -> Result<()> {
    match update {
        Update::Delete => tx.delete(table, &key),
        Update::Expire(millis) => tx.expire(table, &key, Duration::from_millis(millis)),
        Update::ExpireIfUnset(millis) => {
            tx.expire_if_unset(table, &key, Duration::from_millis(millis))
        }
        Update::Persist => tx.persist(table, &key),
        other => unreachable!("{other:?}"),
    }
}

type Commit = Pin<Box<dyn Future<Output = Result<Timestamp>>>>;

struct Run {
    network: Network,
    rng: Rng,
    dirs: [Option<TempDir>; 3],
    instances: Vec<Instance>,
    /// It holds no snapshot and collects at every step, so it has no history but what the log requires.
    collector: Instance,
    /// Each with the place of its replica.
    open: Vec<(usize, Transaction, Script)>,
    scripts: Vec<Script>,
    in_flight: Vec<(usize, Commit)>,
}

impl Run {
    fn new(seed: u64) -> Self {
        let (network, mut rng) = (Network::faulty(seed, FAULTS_PER_HUNDRED), Rng::with_seed(seed));
        let dirs = [TempDir::new().ok(), TempDir::new().ok(), None];
        let instances = dirs
            .iter()
            .map(|dir| Instance::join(&network, dir.as_ref(), rng.bool(), &mut rng))
            .collect();
        Self {
            collector: Instance::retaining(Retention::Latest, &network, None, true, &mut rng),
            network,
            rng,
            dirs,
            instances,
            open: Vec::new(),
            scripts: Vec::new(),
            in_flight: Vec::new(),
        }
    }

    fn step(&mut self) {
        self.collector.collect();
        let place = self.rng.usize(..self.instances.len());
        match self.rng.u8(..100) {
            0..42 => {
                let (tx, script) = self.instances[place].begin(&mut self.rng).unwrap();
                self.open.push((place, tx, script));
            }
            42..80 => self.commit_one(),
            80..86 => self.instances[place].collect(),
            86..90 => self.instances[place]
                .line
                .set(self.rng.choice([LineState::Deaf, LineState::Mute, LineState::Cut]).unwrap()),
            90..92 => self.restart(place),
            92..95 => {
                // The model allows no snapshot a later time than a commit that it cannot see.
                self.settle();
                self.network.pass(self.rng.i64(1..40));
            }
            _ => {
                self.instances[place].line.set(LineState::Open);
                self.catch_up(place);
            }
        }
    }

    /// Mostly a recent one, so that a few grow very old.
    fn commit_one(&mut self) {
        let Some(last) = self.open.len().checked_sub(1) else { return };
        let chosen = if self.rng.u8(..5) == 0 { self.rng.usize(..=last) } else { last };
        let (place, mut tx, mut script) = self.open.remove(chosen);
        let number = self.scripts.len();
        tx.incr(&self.instances[place].tags, &oracle::tag(number), 1).unwrap();
        let mut commit: Commit = Box::pin(tx.commit_async());
        match poll_once(commit.as_mut()) {
            Poll::Ready(answer) => script.answer = Some(answer),
            Poll::Pending => self.in_flight.push((number, commit)),
        }
        self.scripts.push(script);
    }

    fn restart(&mut self, place: usize) {
        let old = &self.instances[place];
        if self.rng.bool() {
            old.line.crash(&old.db);
        } else {
            old.line.set(LineState::Open);
        }
        let _ = old.db.close();
        self.open.retain(|(owner, ..)| *owner != place);
        self.instances[place] = Instance::join(
            &self.network,
            self.dirs[place].as_ref(),
            self.rng.bool(),
            &mut self.rng,
        );
    }

    fn catch_up(&self, place: usize) {
        self.instances[place].db.catch_up().unwrap();
    }

    fn settle(&mut self) {
        self.instances.iter().for_each(|instance| instance.line.set(LineState::Open));
        for (number, commit) in self.in_flight.drain(..) {
            self.scripts[number].answer = Some(pollster::block_on(commit));
        }
        // A crashed replica's last batch may still be on its way.
        self.network.deliver_delayed();
        (0..self.instances.len()).for_each(|place| self.catch_up(place));
    }

    fn check(mut self) -> Oracle {
        self.settle();
        self.instances.push(Instance::join(&self.network, None, true, &mut self.rng));
        self.collector.db.catch_up().unwrap();
        self.instances.push(self.collector);
        let mut oracle = Oracle::run(&self.network.tape(), &self.scripts, EPOCH_COMMITS);
        for instance in &self.instances {
            let mut tx = instance.db.begin();
            for key in oracle::keys() {
                assert_eq!(
                    instance.read(&mut tx, key).unwrap(),
                    oracle.value(key, self.network.millis()),
                    "{key:?}"
                );
            }
            let tags: BTreeSet<_> = tx.iter(&instance.tags).unwrap().map(Result::unwrap).collect();
            assert_eq!(
                tags,
                oracle.committed.iter().map(|number| (oracle::tag(*number), 1)).collect()
            );
        }
        assert!(self.network.contents().entries[0].position.0 > 1, "the log was never trimmed");
        oracle
    }
}

#[test]
fn every_replica_equals_the_model_run_on_the_log() {
    let seeds = std::env::var("ANABRANCH_SEEDS").map_or(16, |count| count.parse().unwrap());
    let (mut committed, mut too_old) = (0, 0);
    for seed in 0..seeds {
        println!("seed {seed}");
        let mut run = Run::new(seed);
        (0..STEPS).for_each(|_| run.step());
        let oracle = run.check();
        (committed, too_old) = (committed + oracle.committed.len(), too_old + oracle.too_old);
    }
    println!("{committed} committed, and {too_old} were too old");
    assert!(committed > 40 * seeds as usize && too_old > 0);
}
