//! The state on which the rules act.

use std::collections::{BTreeMap, BTreeSet};

use super::deadline::Life;
use super::descriptor::Descriptor;
use super::{DataType, Key, Store, TxnId};

/// A store, and the sets of running, committed and aborted transactions.
///
/// The keys are fixed, so a scan is modelled as a read of every key in its range.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Model<S: Store> {
    pub(crate) store: S,
    pub(super) running: BTreeMap<TxnId, Descriptor<S::Timestamp>>,
    pub(super) committed: BTreeMap<TxnId, Descriptor<S::Timestamp>>,
    pub(super) aborted: BTreeMap<TxnId, Descriptor<S::Timestamp>>,
    /// The `st` and key of each [`Model::lookup`]: committed readers that took no id and no `ct`.
    pub(super) lookups: BTreeSet<(S::Timestamp, Key)>,
    /// The present, in no particular unit.
    pub(super) now: u64,
    /// What each commit of a key has left, in order, from the first that updated its deadline. They
    /// are kept here so that the stores stay the paper's.
    pub(super) lives: BTreeMap<Key, Vec<Life<S::Timestamp>>>,
    pub(super) premise: Premise,
    pub(super) types: BTreeMap<Key, DataType>,
}

/// The strength of "no inversion": whose snapshot a commit may not land inside.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Premise {
    /// That of any running or committed transaction. The paper adopts this one.
    #[default]
    Strong,
    /// That of a committed transaction, or of a running one whose read set has a written key.
    Running,
    /// That of a running or committed transaction whose read set has a written key.
    Precise,
}
