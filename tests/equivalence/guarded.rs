//! The engine's calls that the model has no rule for, each beside the rules that define it.

use anabranch::model::{self, DataType, TxnId, Update, Value};
use anabranch::types::{Assign, Balance, Counter, DataType as _, Lww, MultiValue, Register};
use anabranch::{Database, Error, Transaction};

use crate::bridge::{Modelled, with_type};
use crate::cases::Case;
use crate::deadlines::or_overflow;
use crate::generate::type_of;
use crate::pair::Pair;
use crate::reads::keys_beside;
use crate::setup::Tables;

type Read = Result<Option<Value>, model::Error>;

/// Calls `$call::<D>` with `$arguments`, and then the value that `$update` assigns, if it assigns one.
macro_rules! with_input {
    ($key:expr, $update:expr, $call:ident($($argument:expr),*)) => {{
        let (number, word) = match $update.clone() {
            Update::AssignNumber(number) => (Some(number), None),
            Update::AssignWord(word) => (None, Some(word)),
            _ => (None, None),
        };
        match type_of($key) {
            DataType::Counter => $call::<Counter>($($argument,)* number),
            DataType::Balance => $call::<Balance>($($argument,)* number),
            DataType::Register => $call::<Register<String>>($($argument,)* word),
            DataType::Lww => $call::<Lww<String>>($($argument,)* word),
            _ => $call::<MultiValue<String>>($($argument,)* word),
        }
    }};
}

/// Says whether the key was absent.
fn insert<D: Modelled + Assign>(
    db: &Database,
    tx: &mut Transaction,
    key: &str,
    value: Option<D::Input>,
) -> Result<bool, model::Error> {
    match tx.insert(&D::table(db).unwrap(), key, value.unwrap()) {
        Err(Error::Exists { .. }) => Ok(false),
        other => or_overflow(other).map(|()| true),
    }
}

/// Gives what the closure was shown.
fn modify<D: Modelled + Assign>(
    db: &Database,
    tx: &mut Transaction,
    key: &str,
    value: Option<D::Input>,
) -> Read {
    let mut shown = None;
    or_overflow(tx.modify(&D::table(db).unwrap(), key, |old| {
        shown = old.map(D::to_model);
        value
    }))?;
    Ok(shown)
}

impl Pair<'_> {
    /// Makes `update`, or something like it, by any call that can.
    pub fn update_somehow(&mut self, id: TxnId, key: &'static str, update: Update) {
        let assigns = matches!(update, Update::AssignNumber(_) | Update::AssignWord(_));
        let deletes = update == Update::Delete;
        let has_order = self.tables() != Tables::Plain;
        match (self.rng.u8(..8), update) {
            (0, update) if assigns => self.insert(id, key, update),
            (1, update) if assigns || (deletes && type_of(key) != DataType::Set) => {
                self.modify(id, key, update);
            }
            (2, update) => self.apply_effect(id, key, update),
            (3..7, Update::Incr(amount)) => {
                let limit = self.rng.i64(-2..8);
                self.update(id, key, Update::IncrUpTo { amount, limit });
            }
            (3 | 4, _) if deletes && has_order => self.pop(id, key),
            (5, _) if deletes && has_order => self.delete_range(id, key),
            (6, _) if deletes => self.clear(id, key),
            (_, update) => self.update(id, key, update),
        }
    }

    fn insert(&mut self, id: TxnId, key: &'static str, update: Update) {
        let tx = &mut self.running.get_mut(&id).unwrap().tx;
        let was_absent = with_input!(key, update, insert(&self.db, tx, key));
        assert_eq!(was_absent, self.read_model(id, key).map(|old| old.is_none()), "{key}");
        self.model.guard(id, key).unwrap();
        if was_absent == Ok(true) {
            self.update_model(id, key, update);
            self.count(Case::Inserted);
        } else if was_absent.is_ok() {
            self.count(Case::Exists);
        }
    }

    fn modify(&mut self, id: TxnId, key: &'static str, update: Update) {
        let tx = &mut self.running.get_mut(&id).unwrap().tx;
        let old = with_input!(key, update, modify(&self.db, tx, key));
        assert_eq!(old, self.read_model(id, key), "{key}");
        self.model.guard(id, key).unwrap();
        match old {
            Ok(Some(_)) if update != Update::Delete => {
                self.note_update(id, key, &update);
                self.model.update_keeping_deadline(id, key, update).unwrap();
                if self.model.deadline(id, key).unwrap().is_some() {
                    self.count(Case::ModifiedWithDeadline);
                }
            }
            Ok(_) => self.update_model(id, key, update),
            Err(_) => {}
        }
    }

    fn pop(&mut self, id: TxnId, beside: &str) {
        let (mut keys, is_last) = (keys_beside(beside), self.rng.bool());
        let tx = &mut self.running.get_mut(&id).unwrap().tx;
        let popped = with_type!(type_of(beside), D => {
            let table = self.db.ordered_table::<String, D>(D::NAME).unwrap();
            let popped = if is_last { tx.pop_last(&table) } else { tx.pop_first(&table) };
            or_overflow(popped).map(|entry| entry.map(|(key, value)| (key, D::to_model(value))))
        });
        if is_last {
            keys.reverse();
        }
        let first =
            keys.into_iter().find_map(|key| Some((key, self.read_model(id, key).transpose()?)));
        let expected = first.clone().map(|(key, read)| read.map(|value| (key.to_owned(), value)));
        assert_eq!(popped, expected.transpose());
        if let Some((key, Ok(_))) = first {
            self.model.guard(id, key).unwrap();
            self.update_model(id, key, Update::Delete);
            self.count(Case::Popped);
        }
    }

    fn delete_range(&mut self, id: TxnId, from: &str) {
        let tx = &mut self.running.get_mut(&id).unwrap().tx;
        let deleted = with_type!(type_of(from), D => {
            tx.delete_range(&self.db.ordered_table::<String, D>(D::NAME).unwrap(), from.to_owned()..)
        });
        let mut keys = keys_beside(from);
        keys.retain(|key| *key >= from);
        assert_eq!(deleted.unwrap(), self.delete_present(id, keys, Case::RangeDeleted));
    }

    fn clear(&mut self, id: TxnId, beside: &str) {
        let tx = &mut self.running.get_mut(&id).unwrap().tx;
        let deleted = with_type!(type_of(beside), D => tx.clear(&D::table(&self.db).unwrap()));
        assert_eq!(deleted.unwrap(), self.delete_present(id, keys_beside(beside), Case::Cleared));
    }

    fn delete_present(&mut self, id: TxnId, keys: Vec<&'static str>, case: Case) -> u64 {
        let present = self.present(id, keys);
        for key in &present {
            self.update_model(id, key, Update::Delete);
            self.count(case);
        }
        present.len() as u64
    }

    /// Reads each of `keys` in the model. One that has overflowed is present.
    fn present(&mut self, id: TxnId, mut keys: Vec<&'static str>) -> Vec<&'static str> {
        keys.retain(|key| self.read_model(id, key) != Ok(None));
        keys
    }

    pub fn len(&mut self, id: TxnId, beside: &str) {
        let tx = &mut self.running.get_mut(&id).unwrap().tx;
        let len = with_type!(type_of(beside), D => tx.len(&D::table(&self.db).unwrap()));
        assert_eq!(len.unwrap(), self.present(id, keys_beside(beside)).len() as u64);
    }

    pub fn contains_key(&mut self, id: TxnId, key: &str) {
        let tx = &mut self.running.get_mut(&id).unwrap().tx;
        let has = with_type!(type_of(key), D => tx.contains_key(&D::table(&self.db).unwrap(), key));
        assert_eq!(or_overflow(has), self.read_model(id, key).map(|it| it.is_some()), "{key}");
    }
}
