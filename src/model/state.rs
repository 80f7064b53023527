//! A key's value together with the metadata that lets it merge.

use std::collections::BTreeSet;

use super::effect::{Assignment, Effect};
use super::{DataType, Error, Timestamp, Value};

/// A part of an effect that can contribute to a value.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Part {
    Assignment(Assignment),
    Increment(i128),
    Addition(String),
}

impl Part {
    fn all_of(effect: &Effect) -> impl Iterator<Item = Self> {
        let assignment = effect.assignment.clone().map(Self::Assignment);
        let increment = effect.increment.map(Self::Increment);
        let additions = effect.added.iter().cloned().map(Self::Addition);
        assignment.into_iter().chain(increment).chain(additions)
    }

    fn is_masked_by(&self, effect: &Effect) -> bool {
        effect.assignment.is_some()
            || matches!(self, Self::Addition(element) if effect.removed.contains(element))
    }
}

/// What a lookup returns: the paper's assignment, with its metadata.
///
/// Each part carries the `ct` of its commit, so one that is reached along two paths counts once.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct State<T> {
    /// Every commit that this state accounts for, masked or not.
    seen: BTreeSet<T>,
    live: BTreeSet<(T, Part)>,
}

impl<T: Timestamp> State<T> {
    /// The state of a key that was never written, and the identity of `merge`.
    pub(super) fn absent() -> Self {
        Self { seen: BTreeSet::new(), live: BTreeSet::new() }
    }

    /// The state after `effect`, committed at `ct` by a transaction that saw `self`.
    pub(super) fn apply(&self, effect: &Effect, ct: &T) -> Self {
        let mut next = self.clone();
        if *effect != Effect::default() {
            next.seen.insert(ct.clone());
            next.live.retain(|(_, part)| !part.is_masked_by(effect));
            next.live.extend(Part::all_of(effect).map(|part| (ct.clone(), part)));
        }
        next
    }

    /// A part stays live unless one side has seen it and masked it.
    pub(super) fn merge(&self, other: &Self) -> Self {
        let live =
            self.live.union(&other.live).filter(|part| !self.masks(part) && !other.masks(part));
        Self { seen: &self.seen | &other.seen, live: live.cloned().collect() }
    }

    pub(super) fn merge_all<'a>(states: impl IntoIterator<Item = &'a Self>) -> Self
    where
        T: 'a,
    {
        let mut states = states.into_iter();
        let first = states.next().cloned().unwrap_or_else(Self::absent);
        states.fold(first, |merged, state| merged.merge(state))
    }

    /// Without what the commits up to and including `ct` contributed.
    pub(super) fn after(mut self, ct: &T) -> Self {
        self.live.retain(|(stamp, _)| stamp > ct);
        self
    }

    fn masks(&self, stamped: &(T, Part)) -> bool {
        self.seen.contains(&stamped.0) && !self.live.contains(stamped)
    }

    pub(crate) fn value(&self, data_type: DataType) -> Result<Option<Value>, Error> {
        self.value_after(&Effect::default(), data_type)
    }

    /// The value once `effect`, which has no `ct` yet, is applied.
    pub(super) fn value_after(
        &self,
        effect: &Effect,
        data_type: DataType,
    ) -> Result<Option<Value>, Error> {
        let kept = self.live.iter().map(|(_, part)| part).filter(|part| !part.is_masked_by(effect));
        evaluate(kept.cloned().chain(Part::all_of(effect)), data_type)
    }
}

/// The value of live parts, given in ascending order of `ct`.
fn evaluate(live: impl Iterator<Item = Part>, data_type: DataType) -> Result<Option<Value>, Error> {
    let (mut assignments, mut increments, mut elements) = (Vec::new(), Vec::new(), BTreeSet::new());
    for part in live {
        match part {
            Part::Assignment(assignment) => assignments.push(assignment),
            Part::Increment(by) => increments.push(by),
            Part::Addition(element) => elements.extend([element]),
        }
    }
    let latest = assignments.last().unwrap_or(&Assignment::Absent);
    let word = |assignment: &Assignment| match assignment {
        Assignment::Word(word) => Some(word.clone()),
        Assignment::Absent | Assignment::Number(_) => None,
    };
    let unless_empty = |words: BTreeSet<_>| (!words.is_empty()).then_some(Value::Words(words));

    Ok(match data_type {
        DataType::Counter | DataType::Balance => {
            if increments.is_empty() && *latest == Assignment::Absent {
                return Ok(None);
            }
            let total = latest.number() + increments.iter().sum::<i128>();
            Some(Value::Number(total.try_into().map_err(|_| Error::Overflow)?))
        }
        DataType::Register | DataType::Lww => word(latest).map(Value::Word),
        DataType::Multi => unless_empty(assignments.iter().filter_map(word).collect()),
        DataType::Set => unless_empty(elements),
    })
}
