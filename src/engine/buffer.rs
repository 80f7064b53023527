//! A transaction's private read set, write set and effect buffer for one table.

use std::any::Any;
use std::borrow::{Borrow, Cow};
use std::mem;
use std::ops::Bound;
use std::vec::Drain;

use super::change_log::Published;
use super::table::TableState;
use crate::format::TableInfo;
use crate::journal::FrameWriter;
use crate::prefetch::prefetch_pointees;
use crate::store::{
    AnyVersions, Changes, Fetched, Install, KeyRange, Ledger, NewKey, Prepared, Recorder, Write,
    with_key,
};
use crate::sync::{Arc, KeyHash};
use crate::timestamp::Stamps;
use crate::types::{DataType, apply_effect};
use crate::{Error, Isolation, Key, Result, Timestamp, codec};

/// How far ahead of itself a large commit asks for memory.
const PREFETCHED_KEYS: usize = 8;

pub(super) struct Buffer<K, D: DataType> {
    pub table: Arc<TableState<K, D>>,
    /// The keys that were written, and those that a serializable transaction read.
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
    changes: Option<Changes<K, D>>,
    spare_keys: Vec<K>,
    uninstalled: Vec<Access<K, D>>,
}

pub(super) struct Access<K, D: DataType> {
    pub hash: KeyHash,
    pub key: K,
    /// The transaction's updates, composed.
    pub effect: Option<D::Effect>,
    /// Whether the key was touched by commuting updates alone, and not read.
    pub is_blind: bool,
    /// Whether it is in `Buffer::order`, or on its way there.
    pub is_in_order: bool,
    /// The key as the transaction last read it, if its type can keep that up to date.
    view: Option<Box<Option<D::State>>>,
    prepared: Prepared,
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

/// A range, and how much of it has been read from each end.
pub(super) struct RangeRead<K> {
    pub bounds: (Bound<K>, Bound<K>),
    pub front: Option<K>,
    pub back: Option<K>,
    pub is_exhausted: bool,
}

impl<K> RangeRead<K> {
    fn push_parts<'a>(&'a self, parts: &mut Vec<KeyRange<'a, K>>) {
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

/// Finds an access by its hash. It has its own copy of those, so that it is compiled only once.
#[derive(Default)]
struct Places {
    hashes: Vec<KeyHash>,
    /// Filled once there are too many to search one by one.
    table: hashbrown::HashTable<usize>,
}

impl Places {
    const SEARCHED: usize = 8;

    #[inline]
    fn find(&self, hash: KeyHash, is_key: impl Fn(usize) -> bool) -> Option<usize> {
        if self.hashes.len() > Self::SEARCHED {
            return self.find_hashed(hash, &is_key);
        }
        (0..self.hashes.len()).find(|&place| self.hashes[place] == hash && is_key(place))
    }

    fn find_hashed(&self, hash: KeyHash, is_key: &dyn Fn(usize) -> bool) -> Option<usize> {
        self.table.find(hash.0, |&place| self.hashes[place] == hash && is_key(place)).copied()
    }

    fn push(&mut self, hash: KeyHash) {
        self.hashes.push(hash);
        if self.hashes.len() > Self::SEARCHED {
            let hash_at = |&place: &usize| self.hashes[place].0;
            for place in self.table.len()..self.hashes.len() {
                self.table.insert_unique(hash_at(&place), place, hash_at);
            }
        }
    }

    fn clear(&mut self) {
        self.hashes.clear();
        self.table.clear();
    }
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
        self.place_of(hash, key).filter(|place| self.accesses[*place].effect.is_some())
    }

    /// Adds a key that is not there, and returns its place.
    #[inline]
    pub fn add(&mut self, hash: KeyHash, key: K) -> usize {
        self.accesses.push(Access {
            hash,
            key,
            effect: None,
            is_blind: true,
            is_in_order: false,
            view: None,
            prepared: Prepared::Nothing,
        });
        self.places.push(hash);
        self.accesses.len() - 1
    }

    /// The Update rule.
    #[inline]
    pub fn update(&mut self, place: usize, effect: D::Effect) {
        self.iter_start.place = self.iter_start.place.min(place);
        let access = &mut self.accesses[place];
        access.is_blind &= D::commutes(&effect);
        if self.order.is_some() && !mem::replace(&mut access.is_in_order, true) {
            self.unordered.push(place);
        }
        let Some(earlier) = &mut access.effect else {
            access.effect = Some(effect);
            return;
        };
        // Taken out meanwhile, so that a panic cannot leave it out of step.
        let mut view = access.view.take();
        if let (Some(view), Some(edit)) = (&mut view, D::EDIT_VIEW) {
            edit(view, &effect);
        }
        D::compose(earlier, effect);
        access.view = view;
    }

    /// The Read rule for a key that was written: its state at `st`, with the effect applied.
    #[inline(never)]
    pub fn own_state(
        &mut self,
        place: usize,
        st: Timestamp,
    ) -> (&K, Result<Option<Cow<'_, D::State>>>) {
        let Access { hash, key, effect, view, .. } = &mut self.accesses[place];
        let effect = effect.as_ref().expect("only a key that was written is read here");
        if let Some(state) = D::assigned(effect) {
            return (key, Ok(Some(Cow::Borrowed(state))));
        }
        if view.is_none() {
            let state = apply_at_snapshot(&self.table, *hash, key, effect, st);
            match state {
                Ok(state) if D::EDIT_VIEW.is_some() => *view = Some(Box::new(state)),
                state => return (key, state.map(|state| state.map(Cow::Owned))),
            }
        }
        (key, Ok(view.as_deref().and_then(Option::as_ref).map(Cow::Borrowed)))
    }
}

fn apply_at_snapshot<K: Key, D: DataType>(
    table: &TableState<K, D>,
    hash: KeyHash,
    key: &K,
    effect: &D::Effect,
    st: Timestamp,
) -> Result<Option<D::State>> {
    let apply = |state: Option<&D::State>| {
        apply_effect::<D>(state, effect.clone(), Stamps { st, ct: st }, state)
    };
    let mut applied = None;
    if !D::overwrites(effect) {
        table.lookup_key(hash, key, st, &mut |state| applied = Some(apply(Some(state))))?;
    }
    applied.unwrap_or_else(|| apply(None)).map_err(|refusal| refusal.in_table(&table.info.name))
}

/// Moves the items that were not taken to `rest`, even on a panic.
struct Drained<'a, T> {
    items: Drain<'a, T>,
    rest: &'a mut Vec<T>,
}

impl<T> Drop for Drained<'_, T> {
    fn drop(&mut self) {
        if self.items.len() > 0 {
            self.rest.extend(self.items.by_ref());
        }
    }
}

/// Swaps items until each place has the one that was at its entry of `sources`.
fn permute(mut sources: Vec<usize>, swap: &mut dyn FnMut(usize, usize)) {
    for first in 0..sources.len() {
        let mut place = first;
        while sources[place] != first {
            let source = mem::replace(&mut sources[place], place);
            swap(place, source);
            place = source;
        }
        sources[place] = place;
    }
}

/// What a buffer installs into, besides its table.
pub(super) struct Installing<'a> {
    pub stamps: Stamps,
    pub frame: &'a mut FrameWriter,
    pub fetched: &'a mut Fetched,
    pub installed: &'a mut Vec<KeyHash>,
    pub ledger: &'a mut Ledger,
    pub changes: &'a mut Option<Published>,
}

/// The steps of a commit that need the table's types, in their order.
pub(super) trait AnyBuffer: Any + Send + Sync {
    fn info(&self) -> &TableInfo;

    fn versions(&self) -> &dyn AnyVersions;

    /// In an ordered table, puts the keys in order. They can then no longer be looked up here.
    fn sort(&mut self);

    /// Encodes what does not depend on the table's contents.
    fn prepare(&mut self, frame: &mut FrameWriter) -> Result<()>;

    /// Whether a key that must be unchanged has been written since `st`.
    fn has_conflict(&self, isolation: Isolation, st: Timestamp) -> bool;

    fn gather(&self, st: Timestamp, fetched: &mut Fetched);

    /// Reads what gathering missed.
    fn fetch(&self, fetched: &mut Fetched) -> Result<()>;

    /// Whether a key in a scanned range has been written since `st`.
    fn has_phantom(&self, st: Timestamp) -> bool;

    /// Uses up the updates. An overdraft is reported last, since an overflow comes first.
    fn install(&mut self, installing: &mut Installing<'_>) -> Result<()>;

    fn clear(&mut self, kept_keys: usize);
}

impl<K: Key, D: DataType> AnyBuffer for Buffer<K, D> {
    fn info(&self) -> &TableInfo {
        &self.table.info
    }

    fn versions(&self) -> &dyn AnyVersions {
        self.table.store().versions()
    }

    fn sort(&mut self) {
        let key_at = |place: usize| &self.accesses[place].key;
        if let Some(order) = self.table.store().versions().sort(self.accesses.len(), &key_at) {
            permute(order, &mut |left, right| self.accesses.swap(left, right));
        }
    }

    fn prepare(&mut self, frame: &mut FrameWriter) -> Result<()> {
        for place in 0..self.accesses.len() {
            if let Some(later) = self.accesses.get(place + PREFETCHED_KEYS) {
                prefetch_pointees(&later.effect);
            }
            let access = &mut self.accesses[place];
            let Some(effect) = &access.effect else { continue };
            if place < PREFETCHED_KEYS && D::assigned(effect).is_some() {
                // Its place then arrives while it is encoded, and not under the latch.
                self.table.store().versions().prefetch(access.hash);
            }
            access.prepared = match self.table.core.journal() {
                Some(_) => Prepared::encode::<D>(&self.table.info, effect, frame)?,
                None => Prepared::measure::<D>(effect, frame),
            };
        }
        Ok(())
    }

    fn has_conflict(&self, isolation: Isolation, st: Timestamp) -> bool {
        self.accesses.iter().any(|access| {
            let must_be_unwritten = match isolation {
                Isolation::Causal => !D::MERGES,
                Isolation::Snapshot => true,
                Isolation::Serializable => !D::MERGES || !access.is_blind,
            };
            must_be_unwritten && self.table.last_write(access.hash, &access.key) >= Some(st)
        })
    }

    fn gather(&self, st: Timestamp, fetched: &mut Fetched) {
        for (place, Access { hash, key, effect, .. }) in self.accesses.iter().enumerate() {
            if let Some(effect) = effect {
                self.table.store().gather((place, *hash), key, effect, st, fetched);
            }
        }
    }

    fn fetch(&self, fetched: &mut Fetched) -> Result<()> {
        fetched
            .load()
            .map_err(|(place, error)| with_key(error, &codec::key(&self.accesses[place].key)))
    }

    fn has_phantom(&self, st: Timestamp) -> bool {
        let mut parts = Vec::new();
        for range in &self.ranges {
            range.push_parts(&mut parts);
        }
        self.table.store().versions().is_written_in(parts, st)
    }

    fn install(&mut self, installing: &mut Installing<'_>) -> Result<()> {
        let Installing { stamps, frame, fetched, installed, ledger, changes: published } =
            installing;
        let table = &*self.table;
        // After the stamp, so that a feed whose snapshot does not show this commit is known.
        if table.log.is_watched() {
            self.changes = Some(Changes { list: Vec::new(), bytes: 0 });
        }
        let recorder = Recorder {
            table: &table.info,
            stamps: *stamps,
            frame,
            is_journaled: table.core.journal().is_some(),
            opened_at: table.core.opened_at,
            spellings: table.spellings.as_ref(),
            changes: self.changes.as_mut(),
        };
        let mut install = Install { recorder, fetched, ledger, spare_keys: &mut self.spare_keys };
        let mut failure = None;
        let mut accesses = Drained { items: self.accesses.drain(..), rest: &mut self.uninstalled };
        while let Some(Access { hash, key, effect, view, prepared, .. }) = accesses.items.next() {
            if let Some(later) = accesses.items.as_slice().get(PREFETCHED_KEYS) {
                table.store().versions().prefetch(later.hash);
            }
            if view.is_some() {
                install.ledger.discarded.push(view);
            }
            let Some(effect) = effect else {
                install.spare_keys.push(key);
                continue;
            };
            let key = NewKey { hash, key, position: installed.len() as u32 };
            // Noted first: the user's code could still panic after the version is in.
            installed.push(hash);
            if let Err(error) = table.do_update(Write { key, effect, prepared }, &mut install) {
                let is_overdraft = matches!(error, Error::Insufficient { .. });
                failure = Some(Box::new(error));
                if !is_overdraft {
                    break;
                }
            }
        }
        if let Some(changes) = self.changes.take_if(|changes| !changes.list.is_empty()) {
            let (count, bytes) = (changes.list.len(), changes.bytes);
            **published = Some(Published { changes: Arc::new(changes), count, bytes });
        }
        failure.map_or(Ok(()), |error| Err(*error))
    }

    fn clear(&mut self, kept_keys: usize) {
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
