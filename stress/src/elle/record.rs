//! Runs random transactions of reads and appends, and records what each client asked and was told.

use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;

use anabranch::types::Register;
use anabranch::{Database, Error, Table, Transaction};
use fastrand::Rng;
use serde::{Deserialize, Serialize, Serializer};

use crate::failure::Result;
use crate::settings::{Level, rng_for};
use crate::threads::in_parallel;

const MAX_STEPS: u64 = 4;
/// Few keys are in use at once, so transactions meet; and they keep changing, so lists stay short.
const ACTIVE_KEYS: u64 = 8;
const TRANSACTIONS_PER_NEW_KEY: u64 = 16;

pub type Lists = Table<u64, Register<Vec<u64>>>;

#[derive(Clone)]
pub enum Step {
    Append { key: u64, element: u64 },
    Read { key: u64, list: Option<Vec<u64>> },
}

impl Serialize for Step {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Append { key, element } => ("append", key, element).serialize(serializer),
            Self::Read { key, list } => ("r", key, list).serialize(serializer),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    Invoke,
    Ok,
    Fail,
    /// It may or may not have committed.
    Info,
}

/// The start or the end of a transaction, with Elle's names for the fields.
#[derive(Serialize)]
pub struct Operation {
    /// Its place in real time.
    index: u64,
    #[serde(rename = "type")]
    pub outcome: Outcome,
    process: usize,
    f: &'static str,
    value: Vec<Step>,
}

#[derive(Clone, Copy)]
pub struct Plan {
    pub level: Level,
    pub threads: usize,
    pub transactions: u64,
    pub seed: u64,
}

impl Plan {
    pub fn record(self, db: &Database) -> Result<Vec<Operation>> {
        let lists: Lists = db.table("lists")?;
        let (started, recorded) = (AtomicU64::new(0), AtomicU64::new(0));
        let by_thread = in_parallel(self.threads, |process, alarm| {
            let (mut rng, mut operations) = (rng_for(self.seed, process), Vec::new());
            let mut log = |outcome, value| {
                // Acquire and release, so that an end with a lower index happened before a start.
                let index = recorded.fetch_add(1, Ordering::AcqRel);
                operations.push(Operation { index, outcome, process, f: "txn", value });
            };
            while !alarm.is_raised() {
                let number = started.fetch_add(1, Ordering::Relaxed);
                if number >= self.transactions {
                    break;
                }
                let steps = invent(number, &mut rng);
                log(Outcome::Invoke, steps.clone());
                match self.execute(db, &lists, steps.clone(), &mut rng) {
                    Ok(answered) => log(Outcome::Ok, answered),
                    Err(Error::Conflict { .. }) => log(Outcome::Fail, steps),
                    Err(error) => return Err(error.into()),
                }
            }
            Ok(operations)
        })?;
        let mut operations: Vec<_> = by_thread.into_iter().flatten().collect();
        operations.sort_unstable_by_key(|operation| operation.index);
        Ok(operations)
    }

    fn execute(
        self,
        db: &Database,
        lists: &Lists,
        mut steps: Vec<Step>,
        rng: &mut Rng,
    ) -> anabranch::Result<Vec<Step>> {
        let mut tx = db.begin_with(self.level.into());
        take_steps(&mut tx, lists, &mut steps)?;
        // So that transactions overlap even on one core.
        if rng.u8(..4) == 0 {
            thread::yield_now();
        }
        tx.commit().map(|_| steps)
    }
}

/// Fills in what the reads give.
pub fn take_steps(
    tx: &mut Transaction,
    lists: &Lists,
    steps: &mut [Step],
) -> anabranch::Result<()> {
    for step in steps {
        match step {
            Step::Read { key, list } => *list = Some(tx.get(lists, key)?.unwrap_or_default()),
            Step::Append { key, element } => {
                let mut list = tx.get(lists, key)?.unwrap_or_default();
                list.push(*element);
                tx.put(lists, key, list)?;
            }
        }
    }
    Ok(())
}

/// The steps of the transaction with this number. No other appends the same elements.
pub fn invent(number: u64, rng: &mut Rng) -> Vec<Step> {
    let steps = (0..rng.u64(1..=MAX_STEPS)).map(|place| {
        let key = number / TRANSACTIONS_PER_NEW_KEY + rng.u64(..ACTIVE_KEYS);
        if rng.bool() {
            Step::Append { key, element: number * MAX_STEPS + place }
        } else {
            Step::Read { key, list: None }
        }
    });
    steps.collect()
}

/// One JSON array, with an operation on each line.
pub fn to_json(operations: &[Operation]) -> Result<String> {
    let lines = operations.iter().map(serde_json::to_string).collect::<Result<Vec<_>, _>>()?;
    Ok(format!("[\n{}\n]\n", lines.join(",\n")))
}
