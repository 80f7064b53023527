//! Filling the table that a migration makes, in as many commits as that takes.

use std::collections::HashSet;
use std::fmt;
use std::time::SystemTime;

use super::session::Session;
use super::table::Table;
use super::transaction::Transaction;
use crate::clock::Role;
use crate::error::HiddenKey;
use crate::time::Time;
use crate::types::{Assign, DataType, Payload, Set};
use crate::{Error, Isolation, Key, Result, codec};

/// A commit is made at either of these, which leave room for one more value of the largest size.
const BATCH_UPDATES: usize = 16 << 10;
const BATCH_BYTES: usize = 4 << 20;

/// Takes what an old row becomes, in [`Database::migrate`](crate::Database::migrate).
///
/// An old row may become any number of new ones, and each gets its deadline. Every method fails with
/// [`Error::KeyCollision`], and changes nothing, if another old row has written the key. Any other
/// error ends the migration, even if the closure ignores it.
pub struct NewRows<K, D: DataType> {
    table: Table<K, D>,
    batch: Option<Batch>,
    /// Of the old row, and the keys that it has written so far.
    deadline: Option<SystemTime>,
    own_keys: HashSet<K>,
    is_empty: bool,
    failure: Option<Error>,
}

struct Batch {
    tx: Transaction,
    updates: usize,
    bytes: usize,
}

impl<K: Key, D: DataType> NewRows<K, D> {
    pub(crate) fn new(table: Table<K, D>) -> Self {
        let own_keys = HashSet::new();
        Self { table, batch: None, deadline: None, own_keys, is_empty: true, failure: None }
    }

    pub(crate) fn begin_row(&mut self, deadline: Time) -> Result<()> {
        self.deadline = deadline.to_deadline();
        self.own_keys.clear();
        self.own_keys.shrink_to(8);
        self.check()?;
        self.table.state().core.check_open()
    }

    /// Commits the rest, and says whether anything was written at all.
    pub(crate) fn finish(mut self) -> Result<bool> {
        self.check()?;
        self.commit().map(|()| !self.is_empty)
    }

    /// Assigns `value` to `key`.
    pub fn put(&mut self, key: K, value: D::Input) -> Result<()>
    where
        D: Assign,
    {
        self.update(key, D::assign(value))
    }

    /// Applies any effect of the new [data type](DataType) to `key`, which is absent at first.
    pub fn update(&mut self, key: K, effect: D::Effect) -> Result<()> {
        self.check()?;
        self.write(key, effect).inspect_err(|error| {
            if !matches!(error, Error::KeyCollision { .. }) {
                self.failure = Some(error.clone());
            }
        })
    }

    fn check(&self) -> Result<()> {
        self.failure.clone().map_or(Ok(()), Err)
    }

    fn write(&mut self, key: K, effect: D::Effect) -> Result<()> {
        let (table, core) = (&self.table, &self.table.state().core);
        let Batch { tx, updates, bytes } = self.batch.get_or_insert_with(|| {
            let tx = Transaction::new(Session::begin(core, Role::Writer), Isolation::Causal);
            Batch { tx, updates: 0, bytes: 0 }
        });
        if !self.own_keys.contains(&key) && tx.contains_key(table, &key)? {
            let table = table.name().to_owned();
            let collision = Error::KeyCollision { table, key: HiddenKey::default() };
            return Err(collision.with_key(&codec::key(&key)));
        }
        *updates += 1;
        if core.journal().is_some() {
            *bytes += tx.session.frame.measure(&codec::key(&key));
            *bytes += tx.session.frame.measure(&codec::payload(&effect));
        }
        tx.update(table, &key, effect)?;
        if let Some(deadline) = self.deadline {
            tx.expire_at(table, &key, deadline)?;
        }
        self.own_keys.insert(key);
        self.is_empty = false;
        if *updates >= BATCH_UPDATES || *bytes >= BATCH_BYTES { self.commit() } else { Ok(()) }
    }

    fn commit(&mut self) -> Result<()> {
        match self.batch.take().map(|batch| batch.tx.commit()) {
            // Whatever became of this commit, the migration has not happened.
            Some(Err(Error::OutcomeUnknown { cause })) => Err(Error::Halted { cause }),
            outcome => outcome.transpose().map(drop),
        }
    }
}

impl<K: Key, T: Payload + Ord> NewRows<K, Set<T>> {
    /// Adds `element` to the set at `key`.
    pub fn add(&mut self, key: K, element: T) -> Result<()> {
        self.update(key, Set::add(element))
    }
}

impl<K, D: DataType> fmt::Debug for NewRows<K, D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("NewRows").field("table", &self.table.name()).finish_non_exhaustive()
    }
}
