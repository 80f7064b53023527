//! The data types, their updates and their values.

use std::collections::BTreeSet;

/// The type of a key, which decides what concurrent updates become.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum DataType {
    /// The latest live assignment plus every live increment.
    Counter,
    /// A counter that no commit may leave below zero.
    Balance,
    /// A word with no merge: the second of two concurrent writers is refused.
    Register,
    /// The word of the latest assignment.
    Lww,
    /// The words of all live assignments.
    Multi,
    /// The elements with a live add that no remove has seen.
    Set,
}

impl DataType {
    /// Whether a key of this type takes `update`.
    pub fn accepts(self, update: &Update) -> bool {
        match update {
            Update::AssignNumber(_) | Update::Incr(_) | Update::IncrUpTo { .. } => {
                matches!(self, Self::Counter | Self::Balance)
            }
            Update::AssignWord(_) => matches!(self, Self::Register | Self::Lww | Self::Multi),
            Update::Add(_) | Update::Remove(_) => self == Self::Set,
            Update::Delete
            | Update::Expire(_)
            | Update::ExpireAt(_)
            | Update::ExpireIfUnset(_)
            | Update::Persist => true,
        }
    }
}

/// One update of a key.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Update {
    /// Assigns a counter or a balance.
    AssignNumber(i64),
    /// Assigns a register, a last-writer-wins register or a multi-value register.
    AssignWord(String),
    /// Adds to a counter or a balance.
    Incr(i64),
    /// Adds an element to a set.
    Add(String),
    /// Removes an element from a set.
    Remove(String),
    /// Assigns "absent" to a key of any type.
    Delete,
    /// Adds to a counter or a balance, and limits how far the commit may raise it.
    IncrUpTo {
        /// What to add.
        amount: i64,
        /// The highest value that the commit may raise the key to.
        limit: i64,
    },
    /// Sets the deadline to this long after the commit.
    Expire(u64),
    /// Sets the deadline to this time.
    ExpireAt(u64),
    /// As `Expire`, unless the key has a deadline.
    ExpireIfUnset(u64),
    /// Clears the deadline.
    Persist,
}

/// The value of a key that is not absent.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Value {
    /// Of a counter or a balance.
    Number(i64),
    /// Of a register or a last-writer-wins register.
    Word(String),
    /// Of a set or a multi-value register. It is never empty.
    Words(BTreeSet<String>),
}
