//! The premises of the rule Commit: the paper's three, then isolation and the types' limits.

use super::deadline::is_overdue;
use super::descriptor::Descriptor;
use super::state::State;
use super::timestamp::visible;
use super::{DataType, Isolation, Key, Model, Premise, Refusal, Store, Timestamp, Value};

impl<T: Timestamp, S: Store<Timestamp = T>> Model<S> {
    /// The first reason why `txn` may not commit at `ct`.
    pub(super) fn refusal(&self, txn: &Descriptor<T>, ct: &T) -> Option<Refusal> {
        if !(txn.st == *ct || txn.st.precedes(ct)) {
            Some(Refusal::BeforeSnapshot)
        } else if self.committed.values().any(|other| other.ct.as_ref() == Some(ct)) {
            Some(Refusal::Duplicate)
        } else if self.inverts(txn, ct) || self.reorders(txn, ct) {
            Some(Refusal::Inversion)
        } else if self.conflicts(txn) {
            Some(Refusal::Conflict)
        } else {
            txn.writes().filter_map(|(key, _)| self.broken_limit(txn, key, ct)).min()
        }
    }

    fn inverts(&self, txn: &Descriptor<T>, ct: &T) -> bool {
        let (any_running, any_committed) = match self.premise {
            Premise::Strong => (true, true),
            Premise::Running => (false, true),
            Premise::Precise => (false, false),
        };
        let objects = |other: &Descriptor<T>, whatever_it_read: bool| {
            other.id != txn.id
                && visible(ct, &other.st)
                && (whatever_it_read || !other.read_set.is_disjoint(&txn.write_set))
        };
        self.running.values().any(|other| objects(other, any_running))
            || self.committed.values().any(|other| objects(other, any_committed))
            || self
                .lookups
                .iter()
                .any(|(st, key)| visible(ct, st) && (any_committed || txn.write_set.contains(key)))
    }

    /// Whether a key with deadlines has a commit that is not before `ct`.
    fn reorders(&self, txn: &Descriptor<T>, ct: &T) -> bool {
        txn.write_set.iter().filter(|key| self.is_timed(txn, key)).any(|key| {
            let mut writers = self.committed.values().filter(|it| it.write_set.contains(key));
            writers.any(|other| other.ct.iter().any(|theirs| !theirs.precedes(ct)))
        })
    }

    fn conflicts(&self, txn: &Descriptor<T>) -> bool {
        let is_unseen =
            |other: &&Descriptor<T>| other.ct.as_ref().is_some_and(|ct| !visible(ct, &txn.st));
        let has_changed = |key: &Key| {
            let mut unseen = self.committed.values().filter(is_unseen);
            unseen.any(|other| other.write_set.contains(key))
                || is_overdue(self.life_seen(key, &txn.st, txn.time).deadline, Some(self.now))
        };
        !txn.write_set.is_empty()
            && txn.read_set.iter().any(|key| self.guards(txn, key) && has_changed(key))
    }

    fn guards(&self, txn: &Descriptor<T>, key: &Key) -> bool {
        let own = &txn.buffer[key];
        txn.guarded.contains(key)
            || match txn.isolation {
                Isolation::Causal => own.has_effect() && self.types[key] == DataType::Register,
                Isolation::Snapshot => txn.write_set.contains(key),
                Isolation::Serializable => {
                    txn.explicit_reads.contains(key) || !own.effect.commutes()
                }
            }
    }

    /// The limit that the commit breaks on `key`, once it is merged with every commit so far.
    fn broken_limit(&self, txn: &Descriptor<T>, key: &Key, ct: &T) -> Option<Refusal> {
        let data_type = self.types[key];
        let number = |state: State<T>| match state.value(data_type) {
            Ok(Some(Value::Number(number))) => Some(number),
            Ok(_) => Some(0),
            Err(_) => None,
        };
        let [before, after] = self.before_and_after(txn, key, ct).map(number);
        let is_above_limit = txn.buffer[key].limit.is_some_and(|limit| after > Some(limit));
        match after {
            None => Some(Refusal::Overflow),
            Some(..0) if data_type == DataType::Balance => Some(Refusal::Insufficient),
            _ if after > before && is_above_limit => Some(Refusal::Exceeded),
            _ => None,
        }
    }
}
