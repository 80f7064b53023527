//! The six rules, and what deadlines and guards add to them.

use std::collections::{BTreeMap, BTreeSet};

use super::deadline::Step;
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
            now: 0,
            lives: BTreeMap::new(),
            premise,
            types: keys.into_iter().map(|(key, data_type)| (key.into(), data_type)).collect(),
        }
    }

    /// The rule Begin: starts a transaction with a fresh id, whose snapshot is at `st`.
    ///
    /// Its time is the latest that [`begin_timed`](Self::begin_timed) allows.
    pub fn begin(
        &mut self,
        id: TxnId,
        st: S::Timestamp,
        isolation: Isolation,
    ) -> Result<(), Error> {
        let time = self.latest_time(&st);
        self.begin_timed(id, st, isolation, Some(time))
    }

    /// The rule Begin, for a transaction that judges deadlines by `time`, or ignores them for `None`.
    ///
    /// The time may not be later than the present, or than a commit that is not visible at `st`.
    pub fn begin_timed(
        &mut self,
        id: TxnId,
        st: S::Timestamp,
        isolation: Isolation,
        time: Option<u64>,
    ) -> Result<(), Error> {
        if [&self.running, &self.committed, &self.aborted].iter().any(|set| set.contains_key(&id)) {
            return Err(Error::IdNotFresh);
        }
        if time.is_some_and(|time| time > self.latest_time(&st)) {
            return Err(Error::TimeTooLate);
        }
        self.store.do_begin(id, &st);
        self.running.insert(id, Descriptor::new(id, st, isolation, time));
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
        self.user_of(id, key)?.explicit_reads.insert(key.to_owned());
        Ok(self.view(&self.running[&id], key)?.map(|(value, _)| value))
    }

    /// The rule Read, for the deadline of `key`. An absent key has none.
    pub fn deadline(&mut self, id: TxnId, key: &str) -> Result<Option<u64>, Error> {
        self.user_of(id, key)?.explicit_reads.insert(key.to_owned());
        Ok(self.view(&self.running[&id], key)?.and_then(|(_, deadline)| deadline))
    }

    /// Guards a key of the read set at any level, as the engine's `insert`, `modify` and pops do.
    pub fn guard(&mut self, id: TxnId, key: &str) -> Result<(), Error> {
        self.user_of(id, key)?.guarded.insert(key.to_owned());
        Ok(())
    }

    /// The rule Update: composes `update` onto the buffer, and puts `key` in the write set.
    ///
    /// An assignment or a deletion clears the deadline, as the engine's `put` and `delete` do.
    pub fn update(&mut self, id: TxnId, key: &str, update: Update) -> Result<(), Error> {
        self.buffer_update(id, key, &update, Step::of(&update))
    }

    /// The rule Update as the engine's `update` has it: no effect clears the deadline.
    pub fn update_keeping_deadline(
        &mut self,
        id: TxnId,
        key: &str,
        update: Update,
    ) -> Result<(), Error> {
        let step = Step::of(&update);
        self.buffer_update(id, key, &update, if step.is_effect() { Step::Keep } else { step })
    }

    fn buffer_update(
        &mut self,
        id: TxnId,
        key: &str,
        update: &Update,
        step: Step,
    ) -> Result<(), Error> {
        if !self.type_of(key)?.accepts(update) {
            return Err(Error::WrongType);
        }
        let txn = self.running.get_mut(&id).ok_or(Error::NotRunning)?;
        let buffered = txn.buffer.get_mut(key).ok_or(Error::NotInitialised)?;
        self.store.do_update(id, key, update);
        buffered.compose(update);
        buffered.steps.push(step);
        if !step.is_effect() {
            buffered.deadline_updated_at = Some(self.now);
        }
        if let Update::IncrUpTo { limit, .. } = *update {
            buffered.limit = Some(buffered.limit.map_or(limit, |lowest| lowest.min(limit)));
        }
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
        let mut txn = self.running.remove(&id).ok_or(Error::NotRunning)?;
        let timed: Vec<_> =
            txn.write_set.iter().filter(|key| self.is_timed(&txn, key)).cloned().collect();
        for key in timed {
            match self.next_life(&txn, &key, &ct) {
                Some(life) => self.lives.entry(key).or_default().push(life),
                None => _ = txn.write_set.remove(&key),
            }
        }
        self.store.do_commit(&txn, &ct);
        self.committed.insert(id, Descriptor { ct: Some(ct), commit_time: Some(self.now), ..txn });
        Ok(())
    }

    /// Moves the present to `time`, unless that would be backwards.
    pub fn advance_to(&mut self, time: u64) {
        self.now = self.now.max(time);
    }

    /// A whole read-only transaction, which begins and commits at `t` and takes no `ct`.
    ///
    /// Like any other reader, it can make a later commit below `t` an inversion.
    pub fn lookup(&mut self, key: &str, t: S::Timestamp) -> Result<Option<Value>, Error> {
        let data_type = self.type_of(key)?;
        let life = self.life_seen(key, &t, Some(self.latest_time(&t)));
        let state = life.remains_of(self.store.lookup(key, &t));
        self.lookups.insert((t, key.to_owned()));
        state.value(data_type)
    }

    /// Whether transaction `id` is running and has `key` in its read set.
    pub fn is_initialised(&self, id: TxnId, key: &str) -> bool {
        self.running.get(&id).is_some_and(|txn| txn.read_set.contains(key))
    }

    /// The running transaction `id`, if `key` is in its read set.
    fn user_of(&mut self, id: TxnId, key: &str) -> Result<&mut Descriptor<S::Timestamp>, Error> {
        self.type_of(key)?;
        let txn = self.running.get_mut(&id).ok_or(Error::NotRunning)?;
        if txn.read_set.contains(key) { Ok(txn) } else { Err(Error::NotInitialised) }
    }

    fn type_of(&self, key: &str) -> Result<DataType, Error> {
        self.types.get(key).copied().ok_or(Error::UnknownKey)
    }
}
