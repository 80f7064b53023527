//! The timestamps of a history file, and the clock that supplies those left out.

use std::fmt;
use std::str::FromStr;

use crate::model::{Timestamp, Vector};

/// The highest timestamp that the engine takes from a caller.
pub(super) const MAX_COMPONENT: u64 = crate::Timestamp::MAX_CHOSEN.get();

/// An integer is held as a vector of one component, which has the same order.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::tool) struct Stamp {
    vector: Vector,
    is_integer: bool,
}

impl Stamp {
    pub(super) fn integer(&self) -> Option<u64> {
        self.vector.0.first().copied().filter(|_| self.is_integer)
    }

    pub(super) fn has_shape_of(&self, other: &Self) -> bool {
        self.is_integer == other.is_integer && self.vector.0.len() == other.vector.0.len()
    }
}

impl Timestamp for Stamp {
    fn precedes(&self, other: &Self) -> bool {
        self.vector.precedes(&other.vector)
    }
}

#[derive(Debug, thiserror::Error)]
#[error("`{0}` is not a timestamp such as 7 or [1,0,2], with numbers up to {MAX_COMPONENT}")]
pub(in crate::tool) struct NotAStamp(String);

impl FromStr for Stamp {
    type Err = NotAStamp;

    fn from_str(text: &str) -> Result<Self, NotAStamp> {
        let component = |part: &str| part.trim().parse().ok().filter(|&n| n <= MAX_COMPONENT);
        let inner = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
        let components = match inner {
            Some(inner) => inner.split(',').map(component).collect(),
            None => component(text).map(|integer| vec![integer]),
        };
        let vector = Vector(components.ok_or_else(|| NotAStamp(text.to_owned()))?);
        Ok(Self { vector, is_integer: inner.is_none() })
    }
}

impl fmt::Display for Stamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.integer() {
            Some(integer) => integer.fmt(f),
            None => self.vector.fmt(f),
        }
    }
}

/// Keeps the next timestamp: at or above every `st` so far, and above every `ct` tried so far.
///
/// A refused commit counts too, so that a line gets the same timestamp on every store.
pub(super) struct Clock {
    next: Stamp,
}

impl Clock {
    /// Starts at zero, in the shape of `example` or else as an integer.
    pub(super) fn new(example: Option<&Stamp>) -> Self {
        let (sites, is_integer) = example.map_or((1, true), |e| (e.vector.0.len(), e.is_integer));
        Self { next: Stamp { vector: Vector(vec![0; sites]), is_integer } }
    }

    pub(super) fn snapshot(&mut self, given: Option<&Stamp>) -> Stamp {
        let st = given.unwrap_or(&self.next).clone();
        for (next, &used) in self.next.vector.0.iter_mut().zip(&st.vector.0) {
            *next = used.max(*next);
        }
        st
    }

    pub(super) fn commit(&mut self, given: Option<&Stamp>) -> Stamp {
        let ct = self.snapshot(given);
        if self.next == ct {
            self.next.vector.0[0] += 1;
        }
        ct
    }
}
