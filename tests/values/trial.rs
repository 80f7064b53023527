//! A database that is offered forms, beside a list of those that it accepted.

use std::collections::BTreeSet;

use anabranch::types::{Context, DataType, Refusal, Register, Set};
use anabranch::{Database, Error, Isolation, Result, StoreKind, Table};
use tempfile::TempDir;

use crate::forms::Form;
use crate::support::{STORES, commit, open, rows};

/// Where in a table a form is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Place {
    Value,
    Key,
    Element,
    State,
    Effect,
}

pub const PLACES: [Place; 5] =
    [Place::Value, Place::Key, Place::Element, Place::State, Place::Effect];

/// A user's type that holds one form. An effect says whether it, or the state, is journalled.
struct Slot;

impl DataType for Slot {
    const NAME: &'static str = "test.slot";
    const MERGES: bool = true;
    type Effect = (bool, Form);
    type State = Form;
    type Value = Form;

    fn compose(earlier: &mut (bool, Form), later: (bool, Form)) {
        *earlier = later;
    }

    fn apply(
        _: Option<&Form>,
        (_, form): (bool, Form),
        _: &Context<'_, Form>,
    ) -> Result<Option<Form>, Refusal> {
        Ok(Some(form))
    }

    fn value(form: &Form) -> Form {
        form.clone()
    }

    fn replayable((is_replayable, _): &(bool, Form)) -> bool {
        *is_replayable
    }
}

pub struct Tables {
    pub values: Table<u64, Register<Form>>,
    keys: Table<Form, Register<u64>>,
    sets: Table<u64, Set<Form>>,
    states: Table<u64, Slot>,
    effects: Table<u64, Slot>,
    /// Each offer writes here too, which shows whether a refusal changed anything.
    receipts: Table<u64, Register<Form>>,
}

impl Tables {
    pub fn open(db: &Database) -> Result<Self> {
        Ok(Self {
            values: db.table("values")?,
            keys: db.table("keys")?,
            sets: db.table("sets")?,
            states: db.table("states")?,
            effects: db.table("effects")?,
            receipts: db.table("receipts")?,
        })
    }
}

/// Keys and elements have the number 0, since an equal one replaces them.
type Entry = (Place, u64, Form);

#[derive(Default)]
struct Contents {
    entries: BTreeSet<Entry>,
    receipts: Vec<u64>,
}

impl Contents {
    fn read(db: &Database) -> Result<Self> {
        let tables = Tables::open(db)?;
        let mut entries = BTreeSet::new();
        for (place, found) in [
            (Place::Value, rows(db, &tables.values)?),
            (Place::State, rows(db, &tables.states)?),
            (Place::Effect, rows(db, &tables.effects)?),
        ] {
            entries.extend(found.into_iter().map(|(number, form)| (place, number, form)));
        }
        entries.extend(rows(db, &tables.keys)?.into_iter().map(|(key, _)| (Place::Key, 0, key)));
        for (_, members) in rows(db, &tables.sets)? {
            entries.extend(members.iter().map(|form| (Place::Element, 0, form.clone())));
        }
        let receipts = rows(db, &tables.receipts)?.into_iter().map(|(number, _)| number).collect();
        Ok(Self { entries, receipts })
    }
}

pub struct Trial {
    /// Starts each failure's message.
    pub name: String,
    pub db: Database,
    store: StoreKind,
    expected: Contents,
    offers: u64,
    dir: TempDir,
}

impl Trial {
    pub fn new(store: StoreKind, name: &str) -> Self {
        let dir = tempfile::tempdir().unwrap();
        Self::of(open(store, &dir), store, format!("{name} on {store:?}"), dir)
    }

    /// One that can be backed up, and not reopened.
    pub fn in_memory(name: &str) -> Self {
        let dir = tempfile::tempdir().unwrap();
        Self::of(Database::in_memory(), StoreKind::Map, format!("{name} in memory"), dir)
    }

    fn of(db: Database, store: StoreKind, name: String, dir: TempDir) -> Self {
        Self { name, db, store, expected: Contents::default(), offers: 0, dir }
    }

    /// Commits `form`, or gives the message of the `Encode` error that refused it.
    pub fn offer(&mut self, place: Place, form: &Form) -> Result<(), String> {
        self.offers += 1;
        let (number, tables) = (self.offers, self.tables());
        let outcome = self.db.transact(Isolation::Causal, |tx| {
            tx.put(&tables.receipts, &number, Form::Bare)?;
            match place {
                Place::Value => tx.put(&tables.values, &number, form.clone()),
                Place::Key => tx.put(&tables.keys, form, number),
                Place::Element => tx.add(&tables.sets, &0, form.clone()),
                Place::State => tx.update(&tables.states, &number, (false, form.clone())),
                Place::Effect => tx.update(&tables.effects, &number, (true, form.clone())),
            }
        });
        match outcome {
            Ok(()) => self.expected.receipts.push(number),
            Err(error @ Error::Encode { .. }) => return Err(error.to_string()),
            Err(other) => panic!("{}: {form:?} as {place:?}: {other}", self.name),
        }
        let number = if matches!(place, Place::Key | Place::Element) { 0 } else { number };
        self.expected.entries.insert((place, number, form.clone()));
        Ok(())
    }

    #[track_caller]
    pub fn accept(&mut self, place: Place, form: &Form) {
        if let Err(message) = self.offer(place, form) {
            panic!("{}: {form:?} was refused as {place:?}: {message}", self.name);
        }
    }

    #[track_caller]
    pub fn refuse(&mut self, place: Place, form: &Form) -> String {
        let outcome = self.offer(place, form);
        outcome.err().unwrap_or_else(|| panic!("{}: {form:?} was accepted as {place:?}", self.name))
    }

    /// Takes away `form` as a key and as an element.
    pub fn withdraw(&mut self, form: &Form) {
        let tables = self.tables();
        if self.expected.entries.remove(&(Place::Key, 0, form.clone())) {
            commit(&self.db, |tx| tx.delete(&tables.keys, form));
        }
        if self.expected.entries.remove(&(Place::Element, 0, form.clone())) {
            commit(&self.db, |tx| tx.remove(&tables.sets, &0, form.clone()));
        }
    }

    fn tables(&self) -> Tables {
        Tables::open(&self.db).unwrap_or_else(|error| panic!("{}: {error}", self.name))
    }

    #[track_caller]
    pub fn assert_held_by(&self, db: &Database, when: &str) {
        let name = &self.name;
        let found = Contents::read(db).unwrap_or_else(|error| panic!("{name}, {when}: {error}"));
        let lost = self.expected.entries.difference(&found.entries).next();
        let gained = found.entries.difference(&self.expected.entries).next();
        assert!(lost.or(gained).is_none(), "{name}, {when}: lost {lost:?}, gained {gained:?}");
        assert_eq!(found.receipts, self.expected.receipts, "{name}, {when}");
    }

    fn reopen(&mut self) {
        self.db.close().unwrap();
        self.db = open(self.store, &self.dir);
    }

    /// Checks the contents after each way in which they are copied.
    #[track_caller]
    pub fn assert_survives(&mut self) {
        self.assert_held_by(&self.db, "at once");
        let copy = tempfile::tempdir().unwrap();
        self.db.backup(&copy).unwrap();
        self.reopen();
        self.assert_held_by(&self.db, "after reopening");
        self.db.checkpoint().unwrap();
        self.reopen();
        self.assert_held_by(&self.db, "after a checkpoint");

        open(StoreKind::Map, &copy).checkpoint().unwrap();
        for store in STORES {
            self.assert_held_by(&open(store, &copy), "in a backup that was checkpointed unopened");
        }
    }
}

/// Checks that each form is accepted in each place, and survives.
#[track_caller]
pub fn assert_read_back(places: &[Place], forms: &[Form]) {
    for store in STORES {
        let mut trial = Trial::new(store, "reading back");
        for form in forms {
            places.iter().for_each(|&place| trial.accept(place, form));
        }
        trial.assert_survives();
        // Here the checkpoint is made by the run that committed.
        forms.iter().step_by(2).for_each(|form| trial.withdraw(form));
        places.iter().for_each(|&place| trial.accept(place, &forms[forms.len() - 1]));
        trial.db.checkpoint().unwrap();
        trial.assert_survives();
    }
}
