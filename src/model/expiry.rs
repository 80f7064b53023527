//! What reads and commits find once deadlines are taken into account.

use super::deadline::{Life, deadline_after, is_overdue};
use super::descriptor::Descriptor;
use super::state::State;
use super::timestamp::{latest, visible};
use super::{Error, Model, Store, Timestamp, Value};

impl<T: Timestamp, S: Store<Timestamp = T>> Model<S> {
    /// The latest time that a snapshot at `st` may have.
    pub(super) fn latest_time(&self, st: &T) -> u64 {
        let is_unseen = |other: &&Descriptor<T>| other.ct.iter().any(|ct| !visible(ct, st));
        let unseen = self.committed.values().filter(is_unseen);
        unseen.filter_map(|other| other.commit_time).fold(self.now, u64::min)
    }

    /// The life of `key` in a snapshot at `st` that has this time.
    pub(super) fn life_seen(&self, key: &str, st: &T, time: Option<u64>) -> Life<T> {
        let mut lives = self.lives.get(key).into_iter().flatten();
        let last = lives.rfind(|life| life.ct.iter().all(|ct| visible(ct, st)));
        last.cloned().unwrap_or_else(Life::unlimited).at(time)
    }

    /// The value and the deadline that `txn` reads for a key in its read set.
    pub(super) fn view(
        &self,
        txn: &Descriptor<T>,
        key: &str,
    ) -> Result<Option<(Value, Option<u64>)>, Error> {
        let (own, life) = (&txn.buffer[key], self.life_seen(key, &txn.st, txn.time));
        let state = life.remains_of(own.initial.clone());
        let (time, was_present) = (txn.time.or(own.deadline_updated_at), self.has(key, &state));
        let deadline = deadline_after(&own.steps, was_present, life.deadline, time.unwrap_or(0));
        if is_overdue(deadline, time) {
            return Ok(None);
        }
        Ok(state.value_after(&own.effect, self.types[key])?.map(|value| (value, deadline)))
    }

    /// Whether the commits of `key` must come in order, since each decides on the last one's deadline.
    pub(super) fn is_timed(&self, txn: &Descriptor<T>, key: &str) -> bool {
        self.lives.contains_key(key) || txn.buffer[key].deadline_updated_at.is_some()
    }

    /// The state of `key` that a commit of `txn` finds now, and its merge with the new one.
    pub(super) fn before_and_after(&self, txn: &Descriptor<T>, key: &str, ct: &T) -> [State<T>; 2] {
        let (life, before) = (self.life_now(key), self.merge_of_all_commits(key));
        let after = before.merge(&txn.buffer[key].stamped(ct));
        [before, after].map(|state| life.remains_of(state))
    }

    /// What a commit of `txn` leaves of `key`, or `None` if its updates come to nothing.
    pub(super) fn next_life(&self, txn: &Descriptor<T>, key: &str, ct: &T) -> Option<Life<T>> {
        let (own, found) = (&txn.buffer[key], self.life_now(key));
        let [was_present, is_present] =
            self.before_and_after(txn, key, ct).map(|state| self.has(key, &state));
        let deadline = deadline_after(&own.steps, was_present, found.deadline, self.now);
        if !own.has_effect() && deadline == found.deadline {
            return None;
        }
        let deadline = deadline.filter(|_| is_present);
        Some(Life { ct: Some(ct.clone()), deadline, ..found }.at(Some(self.now)))
    }

    fn life_now(&self, key: &str) -> Life<T> {
        let last = self.lives.get(key).and_then(|lives| lives.last());
        last.cloned().unwrap_or_else(Life::unlimited).at(Some(self.now))
    }

    fn has(&self, key: &str, state: &State<T>) -> bool {
        state.value(self.types[key]) != Ok(None)
    }

    fn merge_of_all_commits(&self, key: &str) -> State<T> {
        let mut writers: Vec<_> = self
            .committed
            .values()
            .filter(|writer| writer.write_set.contains(key))
            .filter_map(|writer| Some((&writer.st, writer.ct.as_ref()?, &writer.buffer[key])))
            .collect();
        writers.sort_by_key(|(_, ct, _)| *ct);
        let writers = writers.into_iter().map(|(st, ct, buffered)| (st, ct, (ct, buffered)));
        let states: Vec<_> =
            latest(writers).into_iter().map(|(ct, buffered)| buffered.stamped(ct)).collect();
        State::merge_all(&states)
    }
}
