//! Effects and their composition.

use std::collections::BTreeSet;

use super::Update;

/// What an assignment leaves. Numbers are wide, because only reads and commits must fit an `i64`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Assignment {
    Absent,
    Number(i128),
    Word(String),
}

impl Assignment {
    /// An absent counter starts from zero, which makes every sequence of effects proper.
    pub(super) fn number(&self) -> i128 {
        match self {
            Self::Number(number) => *number,
            Self::Absent | Self::Word(_) => 0,
        }
    }
}

/// Any sequence of updates, composed. The parts apply in the order of the fields, and the default
/// is "no effect".
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Effect {
    pub(super) assignment: Option<Assignment>,
    /// `Some(0)` is not `None`: increments that cancel still outlive a concurrent deletion.
    pub(super) increment: Option<i128>,
    pub(super) removed: BTreeSet<String>,
    pub(super) added: BTreeSet<String>,
}

impl Effect {
    /// `self`, then `next`.
    pub(super) fn compose(&self, next: &Self) -> Self {
        if next.assignment.is_some() {
            return next.clone();
        }
        let (assignment, increment) = match (&self.assignment, next.increment) {
            (_, None) => (self.assignment.clone(), self.increment),
            (Some(base), Some(by)) => (Some(Assignment::Number(base.number() + by)), None),
            (None, Some(by)) => (None, Some(self.increment.unwrap_or(0) + by)),
        };
        let removed = &self.removed | &next.removed;
        let added = &(&self.added - &next.removed) | &next.added;
        Self { assignment, increment, removed, added }
    }

    /// Whether it is made of increments and adds alone.
    pub(super) fn commutes(&self) -> bool {
        self.assignment.is_none() && self.removed.is_empty()
    }
}

impl From<Update> for Effect {
    fn from(update: Update) -> Self {
        let mut effect = Self::default();
        match update {
            Update::AssignNumber(to) => effect.assignment = Some(Assignment::Number(to.into())),
            Update::AssignWord(to) => effect.assignment = Some(Assignment::Word(to)),
            Update::Delete => effect.assignment = Some(Assignment::Absent),
            Update::Incr(by) | Update::IncrUpTo { amount: by, .. } => {
                effect.increment = Some(by.into());
            }
            Update::Add(element) => effect.added = [element].into(),
            Update::Remove(element) => effect.removed = [element].into(),
            Update::Expire(_)
            | Update::ExpireAt(_)
            | Update::ExpireIfUnset(_)
            | Update::Persist => {}
        }
        effect
    }
}
