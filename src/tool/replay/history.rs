//! A parsed history file.

use std::collections::BTreeMap;

use super::stamp::Stamp;
use crate::model::{DataType, Isolation, TxnId, Update};

/// Every step is well formed: its key is declared, and its transaction is running.
#[derive(Default)]
pub(super) struct History {
    pub(super) keys: BTreeMap<String, DataType>,
    /// The transactions' names, indexed by id.
    pub(super) names: Vec<String>,
    /// Each with its line number.
    pub(super) steps: Vec<(usize, Step)>,
    /// The first timestamp written out, and its line. All the others have its shape.
    pub(super) first_stamp: Option<(Stamp, usize)>,
}

impl History {
    pub(super) fn name(&self, id: TxnId) -> &str {
        &self.names[id.0]
    }
}

/// A timestamp is `None` where the file leaves it out.
pub(super) enum Step {
    Txn(TxnId, Action),
    Lookup { key: String, at: Option<Stamp> },
    Time(u64),
}

pub(super) enum Action {
    Begin { st: Option<Stamp>, isolation: Isolation },
    Update { key: String, update: Update },
    Read { key: String },
    Commit { ct: Option<Stamp> },
    Abort,
}

/// The verb of an update, and its operands if it has any.
pub(super) fn spell(update: &Update) -> (&'static str, Option<String>) {
    match update {
        Update::AssignNumber(number) => ("assign", Some(number.to_string())),
        Update::AssignWord(word) => ("assign", Some(word.clone())),
        Update::Incr(by) => ("incr", Some(by.to_string())),
        Update::Add(element) => ("add", Some(element.clone())),
        Update::Remove(element) => ("remove", Some(element.clone())),
        Update::Delete => ("delete", None),
        Update::IncrUpTo { amount, limit } => ("incr-up-to", Some(format!("{amount} {limit}"))),
        Update::Expire(lifetime) => ("expire", Some(lifetime.to_string())),
        Update::ExpireAt(time) => ("expire-at", Some(time.to_string())),
        Update::ExpireIfUnset(lifetime) => ("expire-if-unset", Some(lifetime.to_string())),
        Update::Persist => ("persist", None),
    }
}
