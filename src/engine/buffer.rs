//! A transaction's private read set, write set and effect buffer for one table.

use std::any::Any;
use std::borrow::{Borrow, Cow};
use std::mem;

use super::access::{Access, IterStart, Places, RangeRead};
use super::table::TableState;
use crate::store::Changes;
use crate::sync::{Arc, KeyHash};
use crate::time::{Moment, Time};
use crate::timestamp::Stamps;
use crate::types::{DataType, apply_effect};
use crate::{Key, Result, codec};

pub(super) struct Buffer<K, D: DataType> {
    pub table: Arc<TableState<K, D>>,
    /// The keys that were written or guarded.
    pub accesses: Vec<Access<K, D>>,
    places: Places,
    /// The ranges that a serializable transaction has scanned.
    pub ranges: Vec<RangeRead<K>>,
    /// The written keys in order, once a range has needed them. Only that has `K: Ord`.
    pub order: Option<Box<dyn Any + Send + Sync>>,
    /// The places of the written keys that `order` has yet to take in.
    pub unordered: Vec<usize>,
    pub iter_start: IterStart<K>,
    /// These three are what installing left over, to be dropped after the latches.
    pub changes: Option<Changes<K, D>>,
    pub spare_keys: Vec<K>,
    pub uninstalled: Vec<Access<K, D>>,
}

impl<K: Key, D: DataType> Buffer<K, D> {
    pub fn new(table: Arc<TableState<K, D>>) -> Self {
        Self {
            table,
            accesses: Vec::new(),
            places: Places::default(),
            ranges: Vec::new(),
            order: None,
            unordered: Vec::new(),
            iter_start: IterStart::default(),
            changes: None,
            spare_keys: Vec::new(),
            uninstalled: Vec::new(),
        }
    }

    #[inline]
    pub fn place_of<Q: Eq + ?Sized>(&self, hash: KeyHash, key: &Q) -> Option<usize>
    where
        K: Borrow<Q>,
    {
        self.places.find(hash, |place| self.accesses[place].key.borrow() == key)
    }

    /// The same, if the key was written.
    #[inline]
    pub fn place_of_write<Q: Eq + ?Sized>(&self, hash: KeyHash, key: &Q) -> Option<usize>
    where
        K: Borrow<Q>,
    {
        self.place_of(hash, key).filter(|place| self.accesses[*place].is_written())
    }

    /// Adds a key that is not there, and returns its place.
    #[inline]
    pub fn add(&mut self, hash: KeyHash, key: K) -> usize {
        self.accesses.push(Access::new(hash, key));
        self.places.push(hash);
        self.accesses.len() - 1
    }

    /// The access at `place`, which the caller is about to write.
    #[inline]
    pub fn for_writing(&mut self, place: usize) -> &mut Access<K, D> {
        self.iter_start.place = self.iter_start.place.min(place);
        let access = &mut self.accesses[place];
        if self.order.is_some() && !mem::replace(&mut access.is_in_order, true) {
            self.unordered.push(place);
        }
        access
    }

    /// The Read rule for a key that was written: its state at the snapshot, with the updates applied.
    #[inline(never)]
    pub fn own_state(
        &mut self,
        place: usize,
        at: Moment,
    ) -> (&K, Result<Option<Cow<'_, D::State>>>) {
        let own_time = self.accesses[place].expiry().map(|expiry| expiry.own_time);
        let is_overdue = own_time.is_some_and(|time| self.own_deadline(place, at) <= time);
        let Access { hash, key, effect, extras, .. } = &mut self.accesses[place];
        if is_overdue {
            return (key, Ok(None));
        }
        if let Some(state) = effect.as_ref().and_then(D::assigned) {
            return (key, Ok(Some(Cow::Borrowed(state))));
        }
        if extras.as_ref().is_none_or(|extras| extras.view.is_none()) {
            match apply_at_snapshot(&self.table, *hash, key, effect.as_ref(), at) {
                Ok(state) if D::EDIT_VIEW.is_some() && effect.is_some() => {
                    extras.get_or_insert_default().view = Some(state);
                }
                state => return (key, state.map(|state| state.map(Cow::Owned))),
            }
        }
        let view = extras.as_ref().and_then(|extras| extras.view.as_ref()?.as_ref());
        (key, Ok(view.map(Cow::Borrowed)))
    }

    /// The deadline that a written key has if it is present, were the transaction to commit at once.
    pub fn own_deadline(&self, place: usize, at: Moment) -> Time {
        let access = &self.accesses[place];
        let stored = self.table.deadline(access.hash, &|held| *held == access.key, at);
        let before = stored.map(|stored| if access.clears_deadline { Time::NEVER } else { stored });
        match access.expiry() {
            Some(expiry) => expiry.apply(before, expiry.own_time),
            None => before.unwrap_or(Time::NEVER),
        }
    }

    /// Forgets the transaction. The user's keys and values are dropped here.
    pub fn reset(&mut self, kept_keys: usize) {
        if self.accesses.capacity() > kept_keys || self.ranges.capacity() > kept_keys {
            *self = Self::new(Arc::clone(&self.table));
        }
        self.accesses.clear();
        self.places.clear();
        self.ranges.clear();
        self.order = None;
        self.unordered.clear();
        self.iter_start = IterStart::default();
        self.changes = None;
        self.spare_keys.clear();
        self.uninstalled.clear();
    }
}

fn apply_at_snapshot<K: Key, D: DataType>(
    table: &TableState<K, D>,
    hash: KeyHash,
    key: &K,
    effect: Option<&D::Effect>,
    at: Moment,
) -> Result<Option<D::State>> {
    let apply = |state: Option<&D::State>| match effect {
        Some(effect) => {
            apply_effect::<D>(state, effect.clone(), Stamps { st: at.st, ct: at.st }, state)
        }
        None => Ok(state.cloned()),
    };
    let mut applied = None;
    if !effect.is_some_and(D::overwrites) {
        table.lookup_key(hash, key, at, &mut |state| applied = Some(apply(Some(state))))?;
    }
    let applied = applied.unwrap_or_else(|| apply(None));
    applied.map_err(|refusal| refusal.in_table(&table.info.name).with_key(&codec::key(key)))
}
