//! An engine and a model that take each step together.

use std::collections::{BTreeMap, BTreeSet};
use std::{mem, thread};

use anabranch::model::{MapStore, Model, Premise, Refusal, TxnId};
use anabranch::types::DataType;
use anabranch::{Database, Error, Result, Snapshot, Transaction};
use fastrand::Rng;
use tempfile::TempDir;

use crate::bridge::with_type;
use crate::generate::{KEYS, Shape, Step};
use crate::setup::{Opening, Plan, Stamping, Tables};

/// How often, on average, a history that reopens does so, and asks for a checkpoint.
const REOPENINGS: usize = 3;
const CHECKPOINTS: usize = 4;

pub struct Running {
    pub tx: Transaction,
    pub has_written: bool,
}

pub struct Pair<'a> {
    seed: u64,
    plan: Plan<'a>,
    pub stamping: Stamping,
    pub shape: &'a Shape,
    pub rng: Rng,
    pub model: Model<MapStore<u64>>,
    pub running: BTreeMap<TxnId, Running>,
    /// Kept open across steps, so that collection has readers to work around.
    pub held: Option<Snapshot>,
    /// Where the engine's clock must be.
    pub clock: u64,
    /// Below this, some opening's retention has let the past go.
    pub oldest: u64,
    pub refusals: BTreeSet<Refusal>,
    /// The index in the plan of the current opening, before wrapping round.
    turn: usize,
    reopenings: u64,
    steps_taken: usize,
    pub db: Database,
    dir: TempDir,
}

impl<'a> Pair<'a> {
    pub fn new(
        seed: u64,
        plan: Plan<'a>,
        stamping: Stamping,
        shape: &'a Shape,
        mut rng: Rng,
    ) -> Self {
        let (dir, turn) = (TempDir::new().unwrap(), rng.usize(..plan.openings.len()));
        let pair = Self {
            db: plan.openings[turn].open(dir.path(), &mut rng),
            model: Model::new(Premise::Strong, KEYS),
            running: BTreeMap::new(),
            held: None,
            clock: 0,
            oldest: 0,
            refusals: BTreeSet::new(),
            reopenings: 0,
            steps_taken: 0,
            seed,
            plan,
            stamping,
            shape,
            rng,
            turn,
            dir,
        };
        pair.order_tables();
        pair
    }

    pub fn tables(&self) -> Tables {
        Tables::at_turn(self.seed + u64::from(self.stamping == Stamping::Chosen) + self.reopenings)
    }

    /// Orders the tables, if this opening is to have them so from the start.
    fn order_tables(&self) {
        if self.tables() == Tables::Ordered {
            for (_, data_type) in &self.shape.keys {
                with_type!(*data_type, D => drop(self.db.ordered_table::<String, D>(D::NAME).unwrap()));
            }
        }
    }

    /// Runs a random history, and returns the kinds of refusal that it met.
    pub fn run(mut self) -> BTreeSet<Refusal> {
        for step in self.shape.history(&mut self.rng) {
            self.take(step);
            assert_eq!(self.db.snapshot().timestamp().get(), self.clock);
            self.oldest = self.oldest.max(self.opening().oldest(self.clock));
            self.disturb();
            self.steps_taken += 1;
        }
        if self.plan.reopens {
            self.reopen();
            self.order_tables();
        }
        self.compare_every_snapshot();
        mem::take(&mut self.refusals)
    }

    fn take(&mut self, step: Step) {
        match step {
            Step::Begin(id, level) => self.begin(id, level),
            Step::Lookup(key) => self.lookup(key),
            // A reopening has aborted it.
            Step::Read(id, _) | Step::Update(id, ..) | Step::Commit(id) | Step::Abort(id)
                if !self.running.contains_key(&id) => {}
            Step::Read(id, key) if self.rng.u8(..4) == 0 => self.scan(id, key),
            Step::Read(id, key) => self.read(id, key),
            Step::Update(id, key, update) => self.update(id, key, update),
            Step::Commit(id) => self.commit(id),
            Step::Abort(id) => {
                self.running.remove(&id).unwrap().tx.abort();
                self.model.abort(id).unwrap();
            }
        }
    }

    /// Does what the plan allows of the things that must change nothing.
    fn disturb(&mut self) {
        if self.plan.collects {
            self.db.collect_garbage();
        }
        if self.plan.reopens && self.rng.usize(..self.shape.steps) < CHECKPOINTS {
            self.db.checkpoint().unwrap();
        }
        if self.plan.reopens && self.rng.usize(..self.shape.steps) < REOPENINGS {
            self.reopen();
            if self.rng.bool() {
                self.order_tables();
                self.compare_every_snapshot();
            } else {
                // No table is open yet, so the checkpoint has to carry their records undecoded.
                self.db.checkpoint().unwrap();
                self.reopen();
                self.order_tables();
            }
        }
    }

    fn reopen(&mut self) {
        self.db.close().unwrap();
        self.held = None;
        mem::take(&mut self.running).into_keys().for_each(|id| self.model.abort(id).unwrap());
        self.turn += 1;
        self.reopenings += 1;
        self.db = self.opening().open(self.dir.path(), &mut self.rng);
        self.oldest = self.oldest.max(self.opening().oldest(self.clock));
    }

    fn opening(&self) -> Opening {
        self.plan.openings[self.turn % self.plan.openings.len()]
    }

    /// What was opened at `st`, or `None` if the engine was within its rights to have dropped that.
    pub fn unless_too_old<T>(&self, st: u64, opened: Result<T>) -> Option<T> {
        match opened {
            Err(Error::SnapshotTooOld { .. }) if st < self.oldest => None,
            other => Some(other.unwrap()),
        }
    }

    pub fn init_key(&mut self, id: TxnId, key: &str) {
        if !self.model.is_initialised(id, key) {
            self.model.init_key(id, key).unwrap();
        }
    }
}

impl Drop for Pair<'_> {
    fn drop(&mut self) {
        if thread::panicking() {
            let Self { seed, stamping, steps_taken, .. } = self;
            eprintln!("seed {seed}, {stamping:?} timestamps, step {steps_taken}");
            eprintln!("on {:?}, with {:?} tables", self.opening(), self.tables());
        }
    }
}
