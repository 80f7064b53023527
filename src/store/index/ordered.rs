//! The tree's interface. It is a trait so that only ordered tables need `K: Ord`, or compile a tree.

use std::cmp::Ordering;
use std::ops::ControlFlow;

use super::span::{Cursor, KeyRange, Span};
use crate::Timestamp;
use crate::store::discarded::Discarded;
use crate::store::versions::{Outcome, Versions};
use crate::sync::KeyHash;

/// Picks one entry among those with a hash: by its key or, to run no user code, by its versions.
pub(crate) struct Search<'a, K, P> {
    pub hash: KeyHash,
    pub is_match: &'a dyn Fn(&K, &Versions<P>) -> bool,
    /// Then a match needs no comparing of hashes.
    pub is_by_key: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Locking {
    Wait,
    Try,
}

pub(crate) enum Edited<K, P> {
    /// Only under [`Locking::Try`].
    Locked,
    Missing,
    Kept,
    /// The caller drops it, now that the lock is free.
    Removed((K, Versions<P>)),
}

pub(super) type Read<'a, K, P> = dyn FnMut(&K, &Versions<P>) + 'a;
pub(super) type Visit<'a, K, P> = dyn FnMut(&K, &Versions<P>) -> ControlFlow<()> + 'a;

pub(super) trait Ordered<K, P>: Send + Sync {
    /// Calls `read` if the entry is there.
    fn read(&self, search: &Search<'_, K, P>, read: &mut Read<'_, K, P>);

    fn edit(
        &self,
        search: &Search<'_, K, P>,
        locking: Locking,
        discarded: &mut Discarded,
        edit: &mut dyn FnMut(&K, &mut Versions<P>) -> Outcome,
    ) -> Edited<K, P>;

    fn prefetch(&self, hashes: &mut dyn Iterator<Item = KeyHash>);

    /// Adds a key that is not there. If the user's code panics, the key may have been added.
    fn insert(&self, hash: KeyHash, key: K, versions: Versions<P>);

    /// Visits the entries of `span` in order, under one leaf's lock at a time. It leaves out leaves
    /// whose keys were all deleted before the span's snapshot.
    fn walk(
        &self,
        span: &Span<'_, K>,
        cursor: &mut Cursor,
        visit: &mut Visit<'_, K, P>,
    ) -> ControlFlow<()>;

    /// Walks over each entry of `ranges` once, however they overlap.
    fn walk_all(
        &self,
        ranges: Vec<KeyRange<'_, K>>,
        st: Timestamp,
        visit: &mut Visit<'_, K, P>,
    ) -> ControlFlow<()>;

    /// The places of `count` keys, in the order of the keys.
    fn sort<'k>(&self, count: usize, key_at: &dyn Fn(usize) -> &'k K) -> Vec<usize>;

    /// Of the keys that `locate` finds equal, the first and the last that a walk at `st` would meet.
    fn extent(&self, locate: &dyn Fn(&K) -> Ordering, st: Timestamp) -> Option<(K, K)>;

    fn clear(&self);
}
