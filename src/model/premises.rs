//! The premises of the rule Commit: the paper's three, then isolation and the types' limits.

use super::descriptor::Descriptor;
use super::state::State;
use super::timestamp::{latest, visible};
use super::{DataType, Isolation, Key, Model, Premise, Refusal, Store, Timestamp, Value};

impl<T: Timestamp, S: Store<Timestamp = T>> Model<S> {
    /// The first reason why `txn` may not commit at `ct`.
    pub(super) fn refusal(&self, txn: &Descriptor<T>, ct: &T) -> Option<Refusal> {
        if !(txn.st == *ct || txn.st.precedes(ct)) {
            Some(Refusal::BeforeSnapshot)
        } else if self.committed.values().any(|other| other.ct.as_ref() == Some(ct)) {
            Some(Refusal::Duplicate)
        } else if self.inverts(txn, ct) {
            Some(Refusal::Inversion)
        } else if self.conflicts(txn) {
            Some(Refusal::Conflict)
        } else {
            txn.writes().filter_map(|(key, new)| self.broken_limit(key, &new.stamped(ct))).min()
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

    fn conflicts(&self, txn: &Descriptor<T>) -> bool {
        let guards = |key: &Key| {
            let written = txn.write_set.contains(key);
            match txn.isolation {
                Isolation::Causal => written && self.types[key] == DataType::Register,
                Isolation::Snapshot => written,
                Isolation::Serializable => {
                    txn.explicit_reads.contains(key)
                        || (written && !txn.buffer[key].effect.commutes())
                }
            }
        };
        let is_unseen =
            |other: &&Descriptor<T>| other.ct.as_ref().is_some_and(|ct| !visible(ct, &txn.st));
        let mut unseen = self.committed.values().filter(is_unseen);
        !txn.write_set.is_empty() && unseen.any(|other| other.write_set.iter().any(guards))
    }

    /// The limit that `new` breaks once it is merged with every commit so far.
    fn broken_limit(&self, key: &Key, new: &State<T>) -> Option<Refusal> {
        let data_type = self.types[key];
        match self.merge_of_all_commits(key).merge(new).value(data_type) {
            Err(_) => Some(Refusal::Overflow),
            Ok(Some(Value::Number(..0))) if data_type == DataType::Balance => {
                Some(Refusal::Insufficient)
            }
            Ok(_) => None,
        }
    }

    fn merge_of_all_commits(&self, key: &Key) -> State<T> {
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
