//! One key's deadline: what updates do to it, and what it does to the key.

use super::state::State;
use super::{Timestamp, Update};

/// An update, as a key's deadline sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Step {
    /// An effect that keeps the deadline.
    Keep,
    Put,
    Delete,
    Expire(u64),
    ExpireAt(u64),
    ExpireIfUnset(u64),
    Persist,
}

impl Step {
    pub(super) fn of(update: &Update) -> Self {
        match *update {
            Update::AssignNumber(_) | Update::AssignWord(_) => Self::Put,
            Update::Delete => Self::Delete,
            Update::Incr(_) | Update::IncrUpTo { .. } | Update::Add(_) | Update::Remove(_) => {
                Self::Keep
            }
            Update::Expire(lifetime) => Self::Expire(lifetime),
            Update::ExpireAt(time) => Self::ExpireAt(time),
            Update::ExpireIfUnset(lifetime) => Self::ExpireIfUnset(lifetime),
            Update::Persist => Self::Persist,
        }
    }

    pub(super) fn is_effect(self) -> bool {
        matches!(self, Self::Keep | Self::Put | Self::Delete)
    }
}

/// The deadline once `steps` are taken in turn at the time `now`.
pub(super) fn deadline_after(
    steps: &[Step],
    mut is_present: bool,
    mut deadline: Option<u64>,
    now: u64,
) -> Option<u64> {
    for step in steps {
        match *step {
            Step::Keep => is_present = true,
            Step::Put => (is_present, deadline) = (true, None),
            Step::Delete => (is_present, deadline) = (false, None),
            _ if !is_present => {}
            Step::Expire(lifetime) => deadline = Some(now.saturating_add(lifetime)),
            Step::ExpireAt(time) => deadline = Some(time),
            Step::ExpireIfUnset(lifetime) => {
                deadline = deadline.or(Some(now.saturating_add(lifetime)));
            }
            Step::Persist => deadline = None,
        }
    }
    deadline
}

pub(super) fn is_overdue(deadline: Option<u64>, time: Option<u64>) -> bool {
    deadline.zip(time).is_some_and(|(deadline, time)| deadline <= time)
}

/// What a commit left of a key, besides the state in the store.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Life<T> {
    /// That commit, or `None` before the key's first deadline.
    pub(super) ct: Option<T>,
    /// An absent key has none.
    pub(super) deadline: Option<u64>,
    /// The effects of the commits up to and including this one have expired.
    pub(super) expired_through: Option<T>,
}

impl<T: Timestamp> Life<T> {
    pub(super) fn unlimited() -> Self {
        Self { ct: None, deadline: None, expired_through: None }
    }

    /// As it is at `time`: every effect on an overdue key has expired.
    pub(super) fn at(self, time: Option<u64>) -> Self {
        if is_overdue(self.deadline, time) {
            Self { deadline: None, expired_through: self.ct.clone(), ..self }
        } else {
            self
        }
    }

    /// The part of `state` that has not expired.
    pub(super) fn remains_of(&self, state: State<T>) -> State<T> {
        match &self.expired_through {
            Some(ct) => state.after(ct),
            None => state,
        }
    }
}
