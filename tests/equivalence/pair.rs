//! An engine and a model that take each step together.

use std::collections::BTreeMap;
use std::{mem, thread};

use anabranch::model::{MapStore, Model, Premise, TxnId, Update};
use anabranch::types::DataType;
use anabranch::{Database, Error, Result, Snapshot, Transaction};
use fastrand::Rng;
use tempfile::TempDir;

use crate::bridge::with_type;
use crate::cases::{Case, Counts};
use crate::generate::{KEYS, Shape, Step};
use crate::setup::{Opening, Plan, Stamping, Tables};
use crate::wall_clock::WallClock;

/// How often, on average, a history that reopens does so, and asks for a checkpoint.
const REOPENINGS: usize = 3;
const CHECKPOINTS: usize = 4;
/// The odds against one after each step, where that moves values.
const STEPS_PER_MOVE: u8 = 8;

pub struct Running {
    pub tx: Transaction,
    /// For each key that it has updated, whether that was more than the deadline.
    pub written: BTreeMap<&'static str, bool>,
}

pub struct Pair<'a> {
    seed: u64,
    pub plan: Plan<'a>,
    pub stamping: Stamping,
    pub shape: &'a Shape,
    pub rng: Rng,
    pub model: Model<MapStore<u64>>,
    pub running: BTreeMap<TxnId, Running>,
    /// Kept open across steps, so that collection has readers to work around. It has its time.
    pub held: Option<(Snapshot, Option<u64>)>,
    /// Where the engine's clock must be.
    pub clock: u64,
    /// Below this, some opening's retention has let the past go.
    pub oldest: u64,
    /// What the engine's time must be.
    pub now: u64,
    pub wall_clock: WallClock,
    /// Where the clock has moved to, with the time of the snapshots that it thereby left behind.
    pub times: BTreeMap<u64, Option<u64>>,
    /// The test's own transactions in the model count down, to keep clear of the history's.
    pub last_own_id: TxnId,
    counts: Counts,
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
        let wall_clock = WallClock::default();
        let pair = Self {
            db: plan.openings[turn].open(plan.builder(&wall_clock), dir.path(), &mut rng),
            model: Model::new(Premise::Strong, KEYS),
            running: BTreeMap::new(),
            held: None,
            clock: 0,
            oldest: 0,
            now: 0,
            wall_clock,
            times: BTreeMap::new(),
            last_own_id: TxnId(usize::MAX),
            counts: Counts::new(),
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

    /// Runs a random history, and returns the cases that it met.
    pub fn run(mut self) -> Counts {
        for step in self.shape.history(&mut self.rng) {
            if self.plan.is_timed {
                self.pass_time();
            }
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
        mem::take(&mut self.counts)
    }

    pub fn count(&mut self, case: Case) {
        *self.counts.entry(case).or_default() += 1;
    }

    fn take(&mut self, step: Step) {
        match step {
            Step::Begin(id, level) => self.begin(id, level),
            Step::Lookup(key) => self.lookup(key),
            // A reopening has aborted it.
            Step::Read(id, _) | Step::Update(id, ..) | Step::Commit(id) | Step::Abort(id)
                if !self.running.contains_key(&id) => {}
            Step::Read(id, key) if self.rng.u8(..4) == 0 => self.scan(id, key),
            Step::Read(id, key) if self.plan.is_timed => self.read_somehow(id, key),
            Step::Read(id, key) => self.read(id, key),
            Step::Update(id, key, update) if self.plan.is_timed => self.write(id, key, update),
            Step::Update(id, key, update) => self.update(id, key, update),
            Step::Commit(id) => self.commit(id),
            Step::Abort(id) => {
                self.running.remove(&id).unwrap().tx.abort();
                self.model.abort(id).unwrap();
            }
        }
    }

    fn read_somehow(&mut self, id: TxnId, key: &str) {
        match self.rng.u8(..6) {
            0 => self.len(id, key),
            1 => self.contains_key(id, key),
            2 | 3 => self.read_deadline(id, key),
            _ => self.read(id, key),
        }
    }

    /// Often several updates to the one key, since their order matters, and then a read of it.
    fn write(&mut self, id: TxnId, key: &'static str, update: Update) {
        // Some transactions only renew, or few commits would leave a key's value alone.
        let choice = if id.0.is_multiple_of(4) { 0 } else { self.rng.u8(1..8) };
        if choice < 3 {
            self.update_deadline(id, key);
        }
        if choice >= 2 {
            self.update_somehow(id, key, update);
        }
        if choice >= 5 {
            self.update_deadline(id, key);
        }
        if self.rng.u8(..6) == 0 {
            self.read_somehow(id, key);
        }
    }

    /// Does what the plan allows of the things that no history asks for.
    fn disturb(&mut self) {
        if self.plan.is_timed {
            // Not after every step, or few keys would stay overdue for long enough to be used.
            if self.rng.u8(..if self.plan.collects { 4 } else { 30 }) == 0 {
                self.sweep();
                self.oldest = self.oldest.max(self.opening().oldest(self.clock));
            }
        } else if self.plan.collects {
            self.db.collect_garbage();
        }
        if self.plan.reopens && self.rng.usize(..self.shape.steps) < CHECKPOINTS {
            self.db.checkpoint().unwrap();
        }
        if self.opening().moves_values() && self.rng.u8(..STEPS_PER_MOVE) == 0 {
            self.move_values();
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

    fn move_values(&mut self) {
        let before = self.db.stats().checkpoints;
        self.db.checkpoint().unwrap();
        if self.db.stats().checkpoints > before && !self.running.is_empty() {
            self.count(Case::MovedUnderTransaction);
        }
        if self.has_increment() {
            self.count(Case::Increment);
        }
    }

    fn has_increment(&self) -> bool {
        let mut files = self.dir.path().read_dir().unwrap().map(|file| file.unwrap());
        files.any(|file| file.file_name().to_string_lossy().starts_with("increment-"))
    }

    fn reopen(&mut self) {
        self.db.close().unwrap();
        if self.has_increment() {
            self.count(Case::ReopenedWithIncrement);
        }
        self.held = None;
        mem::take(&mut self.running).into_keys().for_each(|id| self.model.abort(id).unwrap());
        self.turn += 1;
        self.reopenings += 1;
        self.wall_clock.start_run(self.now);
        self.times = [(self.clock, None)].into();
        for deadline in self.stored_deadlines().into_values().filter(Option::is_some) {
            let is_overdue = self.has_passed(deadline);
            self.count(if is_overdue { Case::ReopenedOverdue } else { Case::ReopenedWithDeadline });
        }
        let builder = self.plan.builder(&self.wall_clock);
        self.db = self.opening().open(builder, self.dir.path(), &mut self.rng);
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
