//! What a transaction has done with one key, or one range.

use std::ops::Bound;

use crate::store::{Conditions, Expiry, KeyRange, Locate, Prepared};
use crate::sync::KeyHash;
use crate::types::DataType;

pub(super) struct Access<K, D: DataType> {
    pub hash: KeyHash,
    pub key: K,
    /// The transaction's updates, composed.
    pub effect: Option<D::Effect>,
    /// Whether a concurrent write to the key, or its expiry, is a conflict.
    pub is_guarded: bool,
    /// Whether it is in `Buffer::order`, or on its way there.
    pub is_in_order: bool,
    pub clears_deadline: bool,
    /// Whether the last update was a `delete`, after which there is no key to give a deadline.
    pub is_deleted: bool,
    pub extras: Option<Box<Extras<D::State>>>,
    pub prepared: Prepared,
}

/// What most accesses do without.
pub(super) struct Extras<S> {
    /// The key as the transaction last read it, if its type can keep that up to date.
    pub view: Option<Option<S>>,
    pub conditions: Conditions<S>,
}

impl<S> Default for Extras<S> {
    fn default() -> Self {
        Self { view: None, conditions: Conditions::default() }
    }
}

/// What an update does to the key's deadline.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum UpdateKind {
    Merge,
    Put,
    Delete,
}

impl<K, D: DataType> Access<K, D> {
    #[inline]
    pub fn new(hash: KeyHash, key: K) -> Self {
        Self {
            hash,
            key,
            effect: None,
            is_guarded: false,
            is_in_order: false,
            clears_deadline: false,
            is_deleted: false,
            extras: None,
            prepared: Prepared::Nothing,
        }
    }

    #[inline]
    pub fn is_written(&self) -> bool {
        self.effect.is_some() || self.expiry().is_some()
    }

    #[inline]
    pub fn expiry(&self) -> Option<&Expiry> {
        self.extras.as_ref()?.conditions.expiry.as_ref()
    }

    pub fn conditions(&mut self) -> &mut Conditions<D::State> {
        &mut self.extras.get_or_insert_default().conditions
    }

    /// The Update rule.
    #[inline]
    pub fn update(&mut self, effect: D::Effect, kind: UpdateKind) {
        self.is_deleted = kind == UpdateKind::Delete;
        if kind != UpdateKind::Merge {
            self.clears_deadline = true;
            if let Some(extras) = &mut self.extras {
                extras.conditions.expiry = None;
            }
        }
        let Some(earlier) = &mut self.effect else {
            self.effect = Some(effect);
            return;
        };
        let (Some(extras), Some(edit)) = (&mut self.extras, D::EDIT_VIEW) else {
            return D::compose(earlier, effect);
        };
        // Taken out meanwhile, so that a panic cannot leave it out of step.
        let mut view = extras.view.take();
        if let Some(view) = &mut view {
            edit(view, &effect);
        }
        D::compose(earlier, effect);
        extras.view = view;
    }
}

/// How much a serializable transaction has scanned, from least to most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Scanned {
    Nothing,
    Ranges,
    WholeTable,
}

/// A range, and how much of it has been read from each end.
pub(super) struct RangeRead<K> {
    pub bounds: (Bound<K>, Bound<K>),
    /// Present if it is a prefix, which has no bounds but the first and last key that it has just now.
    pub prefix: Option<Locate<K>>,
    pub front: Option<K>,
    pub back: Option<K>,
    pub is_exhausted: bool,
}

impl<K> RangeRead<K> {
    pub fn push_parts<'a>(&'a self, parts: &mut Vec<KeyRange<'a, K>>) {
        let (start, end) = (self.bounds.0.as_ref(), self.bounds.1.as_ref());
        if self.is_exhausted {
            return parts.push((start, end));
        }
        if let Some(last) = &self.front {
            parts.push((start, Bound::Included(last)));
        }
        if let Some(first) = &self.back {
            parts.push((Bound::Included(first), end));
        }
    }
}

/// What an iteration can skip, so that taking the first entry again and again is not quadratic.
pub(super) struct IterStart<K> {
    /// No access before this place has left its key present.
    pub place: usize,
    /// The transaction has written every stored key in this many shards.
    pub shards: usize,
    /// And in the tree, every one before this.
    pub key: Option<K>,
}

impl<K> Default for IterStart<K> {
    fn default() -> Self {
        Self { place: 0, shards: 0, key: None }
    }
}

/// Finds an access by its hash. It has its own copy of those, so that it is compiled only once.
#[derive(Default)]
pub(super) struct Places {
    hashes: Vec<KeyHash>,
    /// Filled once there are too many to search one by one.
    table: hashbrown::HashTable<usize>,
}

impl Places {
    const SEARCHED: usize = 8;

    #[inline]
    pub fn find(&self, hash: KeyHash, is_key: impl Fn(usize) -> bool) -> Option<usize> {
        if self.hashes.len() > Self::SEARCHED {
            return self.find_hashed(hash, &is_key);
        }
        (0..self.hashes.len()).find(|&place| self.hashes[place] == hash && is_key(place))
    }

    fn find_hashed(&self, hash: KeyHash, is_key: &dyn Fn(usize) -> bool) -> Option<usize> {
        self.table.find(hash.0, |&place| self.hashes[place] == hash && is_key(place)).copied()
    }

    #[inline]
    pub fn push(&mut self, hash: KeyHash) {
        self.hashes.push(hash);
        if self.hashes.len() > Self::SEARCHED {
            self.fill_table();
        }
    }

    fn fill_table(&mut self) {
        let hash_at = |&place: &usize| self.hashes[place].0;
        for place in self.table.len()..self.hashes.len() {
            self.table.insert_unique(hash_at(&place), place, hash_at);
        }
    }

    pub fn clear(&mut self) {
        self.hashes.clear();
        self.table.clear();
    }
}
