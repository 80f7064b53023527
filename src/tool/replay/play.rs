//! Runs a history's steps on a store, and words their outcomes.

use std::fmt;

use super::error::Error;
use super::history::{Action, History, Step};
use super::stamp::{Clock, Stamp};
use crate::model::{self, Isolation, Refusal, TxnId, Update, Value};

/// A store that a history can run on.
pub(super) trait Target {
    fn begin(&mut self, id: TxnId, st: &Stamp, isolation: Isolation) -> Result<(), Error>;
    fn update(&mut self, id: TxnId, key: &str, update: &Update) -> Result<(), Error>;
    fn read(&mut self, id: TxnId, key: &str) -> Result<Reading, Error>;
    /// Ends the transaction, even if its commit is refused.
    fn commit(&mut self, id: TxnId, ct: &Stamp) -> Result<Option<Refusal>, Error>;
    fn abort(&mut self, id: TxnId) -> Result<(), Error>;
    fn lookup(&mut self, key: &str, at: &Stamp) -> Result<Reading, Error>;
    fn advance_to(&mut self, time: u64);
    /// The store's contents, one version or record to a line.
    fn show(&mut self, history: &History) -> Result<Vec<String>, Error>;
}

/// What a read gives.
pub(super) enum Reading {
    Value(Option<Value>),
    Overflow,
}

impl Reading {
    pub(super) fn of_model(read: Result<Option<Value>, model::Error>) -> Result<Self, Error> {
        match read {
            Err(model::Error::Overflow) => Ok(Self::Overflow),
            other => Ok(Self::Value(other?)),
        }
    }
}

impl fmt::Display for Reading {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Overflow => f.write_str("overflow"),
            Self::Value(None) => f.write_str("none"),
            Self::Value(Some(Value::Number(number))) => number.fmt(f),
            Self::Value(Some(Value::Word(word))) => word.fmt(f),
            Self::Value(Some(Value::Words(words))) => {
                write!(f, "{{{}}}", Vec::from_iter(words.iter().map(String::as_str)).join(","))
            }
        }
    }
}

/// What one step did, with the timestamp that it used.
pub(super) enum Outcome<'a> {
    Began { id: TxnId, st: Stamp },
    Updated { id: TxnId, key: &'a str, update: &'a Update },
    Read { id: TxnId, key: &'a str, reading: Reading },
    Committed { id: TxnId, ct: Stamp },
    Refused { id: TxnId, why: Refusal },
    Aborted { id: TxnId },
    LookedUp { key: &'a str, at: Stamp, at_was_given: bool, reading: Reading },
    Waited,
}

pub(super) fn play<'a>(
    history: &'a History,
    target: &mut dyn Target,
) -> Result<Vec<Outcome<'a>>, Error> {
    let mut clock = Clock::new(history.first_stamp.as_ref().map(|(stamp, _)| stamp));
    let steps = history.steps.iter();
    steps
        .map(|(line, step)| {
            play_step(step, target, &mut clock).map_err(|error| error.on_line(*line))
        })
        .collect()
}

fn play_step<'a>(
    step: &'a Step,
    target: &mut dyn Target,
    clock: &mut Clock,
) -> Result<Outcome<'a>, Error> {
    Ok(match *step {
        Step::Txn(id, Action::Begin { ref st, isolation }) => {
            let st = clock.snapshot(st.as_ref());
            target.begin(id, &st, isolation)?;
            Outcome::Began { id, st }
        }
        Step::Txn(id, Action::Update { ref key, ref update }) => {
            target.update(id, key, update)?;
            Outcome::Updated { id, key, update }
        }
        Step::Txn(id, Action::Read { ref key }) => {
            Outcome::Read { id, key, reading: target.read(id, key)? }
        }
        Step::Txn(id, Action::Commit { ref ct }) => {
            let ct = clock.commit(ct.as_ref());
            match target.commit(id, &ct)? {
                None => Outcome::Committed { id, ct },
                Some(why) => Outcome::Refused { id, why },
            }
        }
        Step::Txn(id, Action::Abort) => {
            target.abort(id)?;
            Outcome::Aborted { id }
        }
        Step::Lookup { ref key, at: ref given } => {
            let at = clock.snapshot(given.as_ref());
            let reading = target.lookup(key, &at)?;
            Outcome::LookedUp { key, at, at_was_given: given.is_some(), reading }
        }
        Step::Time(time) => {
            target.advance_to(time);
            Outcome::Waited
        }
    })
}

/// One line for each read, commit and lookup.
pub(super) fn transcript(history: &History, outcomes: &[Outcome<'_>]) -> Vec<String> {
    let line = |outcome: &Outcome<'_>| match outcome {
        Outcome::Began { .. }
        | Outcome::Updated { .. }
        | Outcome::Aborted { .. }
        | Outcome::Waited => None,
        Outcome::Read { id, key, reading } => {
            Some(format!("{} read {key} = {reading}", history.name(*id)))
        }
        Outcome::Committed { id, .. } => Some(format!("{} commit = ok", history.name(*id))),
        Outcome::Refused { id, why } => {
            Some(format!("{} commit = refused {why}", history.name(*id)))
        }
        Outcome::LookedUp { key, at, at_was_given: true, reading } => {
            Some(format!("lookup {key} {at} = {reading}"))
        }
        Outcome::LookedUp { key, reading, .. } => Some(format!("lookup {key} = {reading}")),
    };
    outcomes.iter().filter_map(line).collect()
}
