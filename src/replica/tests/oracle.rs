//! The reference model, run on a log. It shares only the parsing of messages with a replica.

use std::collections::BTreeSet;

use crate::model::{
    self, DataType, Isolation, MapStore, Model, Premise, Refusal, TxnId, Update, Value,
};
use crate::replica::log::Entry;
use crate::replica::message::{Message, Record};
use crate::time::Time;
use crate::{Error, Result, Timestamp};

pub const TYPES: [DataType; 6] = [
    DataType::Counter,
    DataType::Balance,
    DataType::Register,
    DataType::Lww,
    DataType::Multi,
    DataType::Set,
];
pub const KEYS_PER_TABLE: u64 = 3;
/// Each transaction increments a key of its own, by which it is found in the log.
const TAG: &str = "tag-";

pub type Key = (DataType, u64);

pub fn keys() -> impl Iterator<Item = Key> {
    TYPES.into_iter().flat_map(|data_type| (0..KEYS_PER_TABLE).map(move |key| (data_type, key)))
}

pub fn tag(number: usize) -> String {
    format!("{TAG}{number:06}")
}

#[derive(Debug)]
pub enum Step {
    Read(Key, Option<Value>),
    Update(Key, Update),
}

/// What a replica was asked to commit, and what it answered.
#[derive(Debug)]
pub struct Script {
    pub isolation: Isolation,
    pub steps: Vec<Step>,
    pub answer: Option<Result<Timestamp>>,
}

pub struct Oracle {
    model: Model<MapStore<u64>>,
    clock: u64,
    /// Where the last epoch began, and this one.
    epochs: [u64; 2],
    pub committed: BTreeSet<usize>,
    pub too_old: usize,
}

impl Oracle {
    /// Fails unless each read and each answer is the model's. No live member may have been expelled.
    pub fn run(tape: &[Entry], scripts: &[Script], epoch_commits: u64) -> Self {
        let model = Model::new(Premise::Strong, keys().map(|key| (name(key), key.0)));
        let mut oracle =
            Self { model, clock: 0, epochs: [0; 2], committed: BTreeSet::new(), too_old: 0 };
        let (mut batches, mut logged) = (BTreeSet::new(), BTreeSet::new());
        for entry in tape {
            let message = Message::read(&entry.bytes).unwrap();
            oracle.model.advance_to(millis(entry.time));
            if !batches.insert(message.batch) {
                continue;
            }
            let mut numbers = tags_in(&entry.bytes);
            for record in message.records() {
                let Record::Transaction(record) = record.unwrap() else { continue };
                let number = numbers.next().unwrap();
                assert!(logged.insert(number), "transaction {number} is in two batches");
                let verdict = if record.needs_history && record.at.st.get() < oracle.epochs[0] {
                    oracle.too_old += 1;
                    Err(Refusal::Conflict)
                } else {
                    let time = Some(millis(record.at.time)).filter(|time| *time > 0);
                    oracle.decide(number, &scripts[number], record.at.st.get(), time)
                };
                check_answer(&scripts[number], verdict);
            }
            if oracle.clock - oracle.epochs[1] >= 2 * epoch_commits {
                oracle.epochs = [oracle.epochs[1], oracle.clock];
            }
        }
        for (_, script) in scripts.iter().enumerate().filter(|(number, _)| !logged.contains(number))
        {
            assert!(
                matches!(
                    script.answer,
                    Some(Err(Error::Halted { .. } | Error::OutcomeUnknown { .. }))
                ),
                "lost: {script:?}"
            );
        }
        oracle
    }

    fn decide(
        &mut self,
        number: usize,
        script: &Script,
        st: u64,
        time: Option<u64>,
    ) -> Result<u64, Refusal> {
        let (model, id, ct) = (&mut self.model, TxnId(number), self.clock + 1);
        self.clock += 2;
        model.begin_timed(id, st, script.isolation, time).unwrap();
        for step in &script.steps {
            let (Step::Read(key, _) | Step::Update(key, _)) = step;
            let key = &name(*key);
            if !model.is_initialised(id, key) {
                model.init_key(id, key).unwrap();
            }
            match step {
                Step::Read(_, value) => {
                    assert_eq!(model.read(id, key).unwrap(), *value, "{key} in {script:?}")
                }
                Step::Update(_, update) => model.update(id, key, update.clone()).unwrap(),
            }
        }
        match model.commit(id, ct) {
            Ok(()) => {
                self.committed.insert(number);
                Ok(ct)
            }
            Err(model::Error::Refused(refusal)) => model.abort(id).map(|()| Err(refusal)).unwrap(),
            Err(other) => panic!("{other}"),
        }
    }

    pub fn value(&mut self, key: Key, now_millis: u64) -> Option<Value> {
        self.model.advance_to(now_millis);
        self.model.lookup(&name(key), self.clock).unwrap()
    }
}

fn check_answer(script: &Script, verdict: Result<u64, Refusal>) {
    let answer = match script.answer.as_ref().unwrap() {
        Ok(ct) => Ok(ct.get()),
        Err(Error::Conflict { .. }) => Err(Refusal::Conflict),
        Err(Error::Insufficient { .. }) => Err(Refusal::Insufficient),
        Err(Error::Exceeded { .. }) => Err(Refusal::Exceeded),
        Err(Error::OutcomeUnknown { .. }) => return,
        Err(other) => panic!("it is in the log, and was answered with {other:?}"),
    };
    assert_eq!(answer, verdict, "{script:?}");
}

fn name((data_type, key): Key) -> String {
    format!("{data_type:?}/{key}")
}

fn millis(time: Time) -> u64 {
    time.nanos() / 1_000_000
}

fn tags_in(bytes: &[u8]) -> impl Iterator<Item = usize> {
    let numbers =
        bytes.windows(tag(0).len()).filter_map(|window| window.strip_prefix(TAG.as_bytes()));
    numbers.map(|digits| str::from_utf8(digits).unwrap().parse().unwrap())
}
