//! The six rules.

use std::collections::{BTreeMap, BTreeSet};

use super::descriptor::{Buffered, Descriptor};
use super::{DataType, Error, Isolation, Model, Premise, Store, TxnId, Update, Value};

impl<S: Store> Model<S> {
    /// The initial state, in which each of `keys` is absent.
    pub fn new<K: Into<String>>(
        premise: Premise,
        keys: impl IntoIterator<Item = (K, DataType)>,
    ) -> Self {
        Self {
            store: S::empty(),
            running: BTreeMap::new(),
            committed: BTreeMap::new(),
            aborted: BTreeMap::new(),
            lookups: BTreeSet::new(),
            premise,
            types: keys.into_iter().map(|(key, data_type)| (key.into(), data_type)).collect(),
        }
    }

    /// The rule Begin: starts a transaction with a fresh id, whose snapshot is at `st`.
    pub fn begin(
        &mut self,
        id: TxnId,
        st: S::Timestamp,
        isolation: Isolation,
    ) -> Result<(), Error> {
        if [&self.running, &self.committed, &self.aborted].iter().any(|set| set.contains_key(&id)) {
            return Err(Error::IdNotFresh);
        }
        self.store.do_begin(id, &st);
        self.running.insert(id, Descriptor::new(id, st, isolation));
        Ok(())
    }

    /// The rule InitKey: looks `key` up in the snapshot, into the buffer and the read set.
    ///
    /// It fires once for each key, at any time before the first read or update of that key.
    pub fn init_key(&mut self, id: TxnId, key: &str) -> Result<(), Error> {
        self.type_of(key)?;
        let txn = self.running.get_mut(&id).ok_or(Error::NotRunning)?;
        if !txn.read_set.insert(key.to_owned()) {
            return Err(Error::AlreadyInitialised);
        }
        txn.buffer.insert(key.to_owned(), Buffered::new(self.store.lookup(key, &txn.st)));
        Ok(())
    }

    /// The rule Read: the buffer's value for `key`, or `None` if it is absent.
    pub fn read(&mut self, id: TxnId, key: &str) -> Result<Option<Value>, Error> {
        let data_type = self.type_of(key)?;
        let txn = self.running.get_mut(&id).ok_or(Error::NotRunning)?;
        let buffered = txn.buffer.get(key).ok_or(Error::NotInitialised)?;
        txn.explicit_reads.insert(key.to_owned());
        buffered.initial.value_after(&buffered.effect, data_type)
    }

    /// The rule Update: composes `update` onto the buffer, and puts `key` in the write set.
    pub fn update(&mut self, id: TxnId, key: &str, update: Update) -> Result<(), Error> {
        if !self.type_of(key)?.accepts(&update) {
            return Err(Error::WrongType);
        }
        let txn = self.running.get_mut(&id).ok_or(Error::NotRunning)?;
        let buffered = txn.buffer.get_mut(key).ok_or(Error::NotInitialised)?;
        self.store.do_update(id, key, &update);
        buffered.compose(&update);
        txn.write_set.insert(key.to_owned());
        Ok(())
    }

    /// The rule Abort: ends a transaction and leaves the store as it is.
    pub fn abort(&mut self, id: TxnId) -> Result<(), Error> {
        let txn = self.running.remove(&id).ok_or(Error::NotRunning)?;
        self.aborted.insert(id, txn);
        Ok(())
    }

    /// The rule Commit: makes all of a transaction's updates visible to the snapshots after `ct`.
    pub fn commit(&mut self, id: TxnId, ct: S::Timestamp) -> Result<(), Error> {
        let txn = self.running.get(&id).ok_or(Error::NotRunning)?;
        if let Some(why) = self.refusal(txn, &ct) {
            return Err(Error::Refused(why));
        }
        let txn = self.running.remove(&id).ok_or(Error::NotRunning)?;
        self.store.do_commit(&txn, &ct);
        self.committed.insert(id, Descriptor { ct: Some(ct), ..txn });
        Ok(())
    }

    /// A whole read-only transaction, which begins and commits at `t` and takes no `ct`.
    ///
    /// Like any other reader, it can make a later commit below `t` an inversion.
    pub fn lookup(&mut self, key: &str, t: S::Timestamp) -> Result<Option<Value>, Error> {
        let data_type = self.type_of(key)?;
        let state = self.store.lookup(key, &t);
        self.lookups.insert((t, key.to_owned()));
        state.value(data_type)
    }

    /// Whether transaction `id` is running and has `key` in its read set.
    pub fn is_initialised(&self, id: TxnId, key: &str) -> bool {
        self.running.get(&id).is_some_and(|txn| txn.read_set.contains(key))
    }

    fn type_of(&self, key: &str) -> Result<DataType, Error> {
        self.types.get(key).copied().ok_or(Error::UnknownKey)
    }
}
