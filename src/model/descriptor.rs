//! What the rules know of a transaction.

use std::collections::{BTreeMap, BTreeSet};

use super::deadline::Step;
use super::effect::Effect;
use super::state::State;
use super::{Key, Timestamp, Update};

/// A transaction's identifier, chosen by the caller.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TxnId(pub usize);

/// Which concurrent writes make a transaction's commit a conflict.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Isolation {
    /// Those to a register that it wrote. This is the paper's TCC+.
    #[default]
    Causal,
    /// Those to any key that it wrote.
    Snapshot,
    /// Those to a key that it read, or wrote other than by increments and adds alone.
    Serializable,
}

/// An entry of the effect buffer: the assignment that `init_key` looked up, then the updates.
///
/// The two stay apart until the commit supplies the `ct` that stamps the updates.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Buffered<T> {
    pub(super) initial: State<T>,
    pub(super) effect: Effect,
    /// The same updates, as the deadline sees them.
    pub(super) steps: Vec<Step>,
    /// The time of the last update to the deadline, if there was one.
    pub(super) deadline_updated_at: Option<u64>,
    /// The lowest limit given.
    pub(super) limit: Option<i64>,
}

impl<T: Timestamp> Buffered<T> {
    pub(super) fn new(initial: State<T>) -> Self {
        let (effect, steps) = Default::default();
        Self { initial, effect, steps, deadline_updated_at: None, limit: None }
    }

    pub(super) fn has_effect(&self) -> bool {
        self.effect != Effect::default()
    }

    pub(super) fn compose(&mut self, update: &Update) {
        self.effect = self.effect.compose(&update.clone().into());
    }

    pub(super) fn stamped(&self, ct: &T) -> State<T> {
        self.initial.apply(&self.effect, ct)
    }
}

/// The paper's transaction descriptor, followed by what isolation levels and deadlines need.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Descriptor<T> {
    pub(super) id: TxnId,
    pub(super) st: T,
    /// The keys that `init_key` has fired for, so the written ones too.
    pub(super) read_set: BTreeSet<Key>,
    /// The commit takes out the keys whose updates came to nothing.
    pub(super) write_set: BTreeSet<Key>,
    pub(super) buffer: BTreeMap<Key, Buffered<T>>,
    pub(super) ct: Option<T>,
    pub(super) isolation: Isolation,
    /// The keys that `read` has fired for.
    pub(super) explicit_reads: BTreeSet<Key>,
    /// The keys that it guards whatever its level.
    pub(super) guarded: BTreeSet<Key>,
    /// What its reads judge deadlines by. With `None`, no key is overdue.
    pub(super) time: Option<u64>,
    pub(super) commit_time: Option<u64>,
}

impl<T: Timestamp> Descriptor<T> {
    pub(super) fn new(id: TxnId, st: T, isolation: Isolation, time: Option<u64>) -> Self {
        Self {
            id,
            st,
            read_set: BTreeSet::new(),
            write_set: BTreeSet::new(),
            buffer: BTreeMap::new(),
            ct: None,
            isolation,
            explicit_reads: BTreeSet::new(),
            guarded: BTreeSet::new(),
            time,
            commit_time: None,
        }
    }

    /// The buffer's entry for each key that has an effect.
    pub(super) fn writes(&self) -> impl Iterator<Item = (&Key, &Buffered<T>)> {
        self.buffer.iter().filter(|(_, buffered)| buffered.has_effect())
    }
}
