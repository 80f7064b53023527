//! Replay on the reference model.

use super::error::Error;
use super::history::{History, spell};
use super::play::{Reading, Target};
use super::stamp::Stamp;
use crate::model::journal_store::Record;
use crate::model::{
    self, Isolation, JournalStore, MapStore, Model, Premise, Refusal, Store, TxnId, Update,
};

pub(super) struct OnModel<S: Store>(Model<S>);

impl<S: Store> OnModel<S> {
    pub(super) fn new(premise: Premise, history: &History) -> Self {
        Self(Model::new(premise, history.keys.clone()))
    }

    fn init_key_on_first_use(&mut self, id: TxnId, key: &str) -> Result<(), model::Error> {
        if self.0.is_initialised(id, key) { Ok(()) } else { self.0.init_key(id, key) }
    }
}

impl<S: Store<Timestamp = Stamp> + Show> Target for OnModel<S> {
    fn begin(&mut self, id: TxnId, st: &Stamp, isolation: Isolation) -> Result<(), Error> {
        Ok(self.0.begin(id, st.clone(), isolation)?)
    }

    fn update(&mut self, id: TxnId, key: &str, update: &Update) -> Result<(), Error> {
        self.init_key_on_first_use(id, key)?;
        Ok(self.0.update(id, key, update.clone())?)
    }

    fn read(&mut self, id: TxnId, key: &str) -> Result<Reading, Error> {
        self.init_key_on_first_use(id, key)?;
        Reading::of_model(self.0.read(id, key))
    }

    fn commit(&mut self, id: TxnId, ct: &Stamp) -> Result<Option<Refusal>, Error> {
        match self.0.commit(id, ct.clone()) {
            Ok(()) => Ok(None),
            Err(model::Error::Refused(why)) => self.abort(id).map(|()| Some(why)),
            Err(error) => Err(error.into()),
        }
    }

    fn abort(&mut self, id: TxnId) -> Result<(), Error> {
        Ok(self.0.abort(id)?)
    }

    fn lookup(&mut self, key: &str, at: &Stamp) -> Result<Reading, Error> {
        Reading::of_model(self.0.lookup(key, at.clone()))
    }

    fn advance_to(&mut self, time: u64) {
        self.0.advance_to(time);
    }

    fn show(&mut self, history: &History) -> Result<Vec<String>, Error> {
        self.0.store.show(history)
    }
}

pub(super) trait Show {
    fn show(&self, history: &History) -> Result<Vec<String>, Error>;
}

impl Show for MapStore<Stamp> {
    fn show(&self, history: &History) -> Result<Vec<String>, Error> {
        let mut lines = Vec::new();
        for ((key, ct), (st, state)) in &self.versions {
            let value = Reading::of_model(state.value(history.keys[key]))?;
            lines.push(format!("{key} {ct}: ({st}, {value})"));
        }
        Ok(lines)
    }
}

impl Show for JournalStore<Stamp> {
    fn show(&self, history: &History) -> Result<Vec<String>, Error> {
        let line = |record: &Record<Stamp>| match record {
            Record::Begin { id, st } => format!("Begin({}, {st})", history.name(*id)),
            Record::Update { id, key, effect } => match spell(effect) {
                (verb, Some(operand)) => {
                    format!("Update({}, {key}, {verb} {operand})", history.name(*id))
                }
                (verb, None) => format!("Update({}, {key}, {verb})", history.name(*id)),
            },
            Record::Commit { id, st, ct } => format!("Commit({}, {st}, {ct})", history.name(*id)),
        };
        Ok(self.records.iter().map(line).collect())
    }
}
