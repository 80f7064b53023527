//! The B+-tree of an ordered table, whose leaves hold the versions.
//!
//! Locks are taken in one order: leaves, then the branches or a shard of the locations. So a search
//! lets go of those before it locks the leaf that it found, and then checks that nothing has moved.
//! A second leaf is locked only if it is unused, or by trying.
//!
//! A deleted key stays in its leaf while an old snapshot or a conflict needs it. A leaf with none
//! but those is marked with its last deletion, and later snapshots pass over it, and over whole
//! branches of the like.

use std::cmp::Ordering;
use std::ops::{Bound, ControlFlow, Range};

use super::branches::{Branches, Found, LeafId};
use super::leaf::{Leaf, MAX_KEYS};
use super::locations::{Fingerprint, Locations};
use super::ordered::{Edited, Locking, Read, Search, Visit};
use super::span::{self, Cursor, Direction, KeyRange, Span, Unvisited};
use crate::prefetch::prefetch;
use crate::store::discarded::Discarded;
use crate::store::versions::{Outcome, Versions};
use crate::sync::{KeyHash, KeyHasher, Mutex, RwLock, RwLockWriteGuard};
use crate::{Key, Timestamp};

/// How full a leaf is left when keys come in ascending order. Were it full, a descending run after
/// it would make a leaf for each key.
pub(super) const APPENDED_KEYS: usize = MAX_KEYS - MAX_KEYS / 8;
/// A leaf with this many keys or fewer joins a neighbour, if together they are not nearly full.
const SPARSE_KEYS: usize = MAX_KEYS.div_ceil(4);
const MERGED_KEYS: usize = MAX_KEYS - MAX_KEYS / 4;
/// How far ahead of itself a scan asks for the memory that keys and values own.
const PREFETCHED_KEYS: usize = 12;

pub(super) struct Tree<K, P> {
    /// By number. A leaf never moves, so reaching one counts no reference.
    leaves: boxcar::Vec<RwLock<Leaf<K, P>>>,
    unused: Mutex<Vec<LeafId>>,
    branches: RwLock<Branches<K>>,
    locations: Locations,
}

type LockedLeaf<'a, K, P> = RwLockWriteGuard<'a, Leaf<K, P>>;

impl<K: Key + Ord, P> Tree<K, P> {
    /// A tree of `entries`, which ascend. There is a separator for every [`APPENDED_KEYS`] of them
    /// after the first, so that no user code runs here.
    pub fn new(
        hasher: KeyHasher,
        mut entries: impl ExactSizeIterator<Item = (KeyHash, K, Versions<P>)>,
        separators: Vec<K>,
    ) -> Self {
        let (leaves, locations) = (boxcar::Vec::new(), Locations::new(hasher));
        let mut next_leaf = || {
            let (id, mut leaf) = (LeafId(leaves.count() as u32), Leaf::default());
            leaf.reserve(entries.len().min(APPENDED_KEYS));
            for (place, (hash, key, versions)) in entries.by_ref().take(APPENDED_KEYS).enumerate() {
                leaf.insert(place, Fingerprint::of(hash), (key, versions));
                locations.insert(Fingerprint::of(hash), id);
            }
            leaf.reshape();
            let link = leaf.link(id);
            leaves.push(RwLock::new(leaf));
            link
        };
        let mut last = next_leaf();
        let mut branches = Branches::new(last);
        for separator in separators {
            let next = next_leaf();
            branches.split(last, separator, next);
            last = next;
        }
        Self { leaves, unused: Mutex::default(), branches: RwLock::new(branches), locations }
    }

    fn leaf(&self, id: LeafId) -> &RwLock<Leaf<K, P>> {
        let leaf = &self.leaves[id.0 as usize];
        // Or the rest of it would be read only after the lock had been taken.
        prefetch(leaf);
        leaf
    }

    fn lock_leaf_for(&self, key: &K) -> (LeafId, LockedLeaf<'_, K, P>) {
        loop {
            let branches = self.branches.read();
            let found = branches.first_from(Bound::Included(key), Timestamp::ZERO);
            let (link, _) = found.expect("no leaf is hidden from the first timestamp");
            drop(branches);
            let leaf = self.leaf(link.leaf()).write();
            if leaf.is_as_in(link) {
                return (link.leaf(), leaf);
            }
        }
    }

    fn update_mark(&self, id: LeafId, leaf: &mut Leaf<K, P>) {
        if leaf.update_mark() {
            self.branches.write().relink(leaf.link(id));
        }
    }

    fn split(&self, id: LeafId, leaf: &mut Leaf<K, P>, kept: usize) {
        let separator = leaf.entries()[kept].0.clone();
        let unused = self.unused.lock().pop();
        let new_id =
            unused.unwrap_or_else(|| LeafId(self.leaves.push(RwLock::new(Leaf::default())) as u32));
        let mut new = self.leaf(new_id).write();
        leaf.move_to(kept, &mut new);
        self.locations.relocate(new.fingerprints(), id, new_id);
        self.branches.write().split(leaf.link(id), separator, new.link(new_id));
    }

    /// Removes a leaf that is empty, or joins a sparse one to a neighbour. Returns the separator
    /// that this made needless.
    fn shrink(&self, id: LeafId, leaf: &mut Leaf<K, P>) -> Option<K> {
        if leaf.entries().is_empty() {
            let separator = self.branches.write().remove(id)?;
            leaf.reshape();
            self.unused.lock().push(id);
            return Some(separator);
        }
        if leaf.entries().len() > SPARSE_KEYS {
            return None;
        }
        let pair @ [left_id, right_id] = self.branches.read().pair_with(id)?;
        let neighbour =
            &mut *self.leaf(if id == left_id { right_id } else { left_id }).try_write()?;
        let (left, right) = if id == left_id { (leaf, neighbour) } else { (neighbour, leaf) };
        let kept = left.entries().len();
        if kept + right.entries().len() > MERGED_KEYS {
            return None;
        }
        let mut branches = self.branches.write();
        // The neighbour may have split, or been removed, before we had it locked.
        if branches.pair_with(id) != Some(pair) {
            return None;
        }
        right.move_to(0, left);
        branches.relink(left.link(left_id));
        let separator = branches.remove(right_id);
        drop(branches);
        self.locations.relocate(&left.fingerprints()[kept..], right_id, left_id);
        self.unused.lock().push(right_id);
        separator
    }

    fn seek<'a>(
        branches: &'a Branches<K>,
        range: KeyRange<'_, K>,
        span: &Span<'_, K>,
    ) -> Found<'a, K> {
        match span.direction {
            Direction::Ascending => {
                let (link, edge) = branches.first_from(range.0, span.at.st)?;
                Some((link, edge.filter(|edge| !span::is_after(*edge, range.1))))
            }
            Direction::Descending => {
                let (link, edge) = branches.last_until(range.1, span.at.st)?;
                Some((link, edge.filter(|edge| !span::is_before(*edge, range.0))))
            }
        }
    }

    /// Goes on in the leaf where the last walk stopped. Gives the last key there, if it gets past it.
    fn resume(
        &self,
        direction: Direction,
        cursor: &mut Cursor,
        visit: &mut Visit<'_, K, P>,
    ) -> ControlFlow<(), Option<K>> {
        let Some(Unvisited { leaf: id, edits, places }) = cursor.0.take() else {
            return ControlFlow::Continue(None);
        };
        let leaf = self.leaf(id).read();
        if leaf.edits() != edits || places.is_empty() {
            return ControlFlow::Continue(None);
        }
        let last = if direction == Direction::Ascending { places.end - 1 } else { places.start };
        visit_places(id, &leaf, places, direction, cursor, visit)?;
        ControlFlow::Continue(Some(leaf.entries()[last].0.clone()))
    }
}

fn visit_places<K, P>(
    id: LeafId,
    leaf: &Leaf<K, P>,
    mut places: Range<usize>,
    direction: Direction,
    cursor: &mut Cursor,
    visit: &mut Visit<'_, K, P>,
) -> ControlFlow<()> {
    let mut visit_at = |place: usize, ahead: usize| {
        leaf.prefetch(ahead);
        let (key, versions) = &leaf.entries()[place];
        visit(key, versions)
    };
    let flow = match direction {
        Direction::Ascending => {
            places.try_for_each(|place| visit_at(place, place + PREFETCHED_KEYS))
        }
        Direction::Descending => {
            let mut places = places.by_ref().rev();
            places.try_for_each(|place| visit_at(place, place.wrapping_sub(PREFETCHED_KEYS)))
        }
    };
    if flow.is_break() {
        cursor.0 = Some(Unvisited { leaf: id, edits: leaf.edits(), places });
    }
    flow
}

/// As in [`Ordered`](super::ordered::Ordered).
impl<K: Key + Ord, P> Tree<K, P> {
    pub fn read(&self, search: &Search<'_, K, P>, read: &mut Read<'_, K, P>) {
        self.locations.search(Fingerprint::of(search.hash), &mut |id| {
            let leaf = self.leaf(id).read();
            let Some(place) = leaf.find(search) else { return false };
            let (key, versions) = &leaf.entries()[place];
            read(key, versions);
            true
        });
    }

    pub fn edit(
        &self,
        search: &Search<'_, K, P>,
        locking: Locking,
        discarded: &mut Discarded,
        edit: &mut dyn FnMut(&K, &mut Versions<P>) -> Outcome,
    ) -> Edited<K, P> {
        let (fingerprint, mut edited) = (Fingerprint::of(search.hash), Edited::Missing);
        self.locations.search(fingerprint, &mut |id| {
            let locked = match locking {
                Locking::Wait => Some(self.leaf(id).write()),
                Locking::Try => self.leaf(id).try_write(),
            };
            let Some(mut leaf) = locked else {
                edited = Edited::Locked;
                return true;
            };
            let Some(place) = leaf.find(search) else { return false };
            if leaf.edit(place, edit) == Outcome::Keep {
                edited = Edited::Kept;
                self.update_mark(id, &mut leaf);
                return true;
            }
            edited = Edited::Removed(leaf.remove(place));
            self.locations.remove(fingerprint, id);
            self.update_mark(id, &mut leaf);
            if let Some(separator) = self.shrink(id, &mut leaf) {
                discarded.push(separator);
            }
            true
        });
        edited
    }

    /// Bounds that hold all the keys which `locate` finds equal, and at most a leaf of others on each side.
    pub fn bounds_around(&self, locate: &dyn Fn(&K) -> Ordering) -> (Bound<K>, Bound<K>) {
        let branches = self.branches.read();
        let (before, _) = branches.separators_around(&|key| locate(key).is_lt());
        let (_, after) = branches.separators_around(&|key| locate(key).is_le());
        let bound = |key: Option<&K>| key.cloned().map_or(Bound::Unbounded, Bound::Excluded);
        (bound(before), bound(after))
    }

    pub fn prefetch(&self, hashes: &mut dyn Iterator<Item = KeyHash>) {
        self.locations.prefetch(&mut hashes.map(Fingerprint::of));
    }

    pub fn insert(&self, hash: KeyHash, key: K, versions: Versions<P>) {
        let (id, mut leaf) = self.lock_leaf_for(&key);
        let place = leaf.place_for(&key);
        let is_run = leaf.continues_run(place);
        leaf.insert(place, Fingerprint::of(hash), (key, versions));
        self.locations.insert(Fingerprint::of(hash), id);
        self.update_mark(id, &mut leaf);
        let keys = leaf.entries().len();
        if keys > MAX_KEYS {
            let kept = match place + 1 {
                end if end == keys => APPENDED_KEYS,
                // From then on the run appends, and so fills its leaves.
                end if is_run => end.max(keys / 2),
                _ => keys / 2,
            };
            self.split(id, &mut leaf, kept);
        }
    }

    pub fn walk(
        &self,
        span: &Span<'_, K>,
        cursor: &mut Cursor,
        visit: &mut Visit<'_, K, P>,
    ) -> ControlFlow<()> {
        let resumed = self.resume(span.direction, cursor, visit)?;
        let mut passed = resumed.map(Bound::Excluded);
        loop {
            let range = span.starting_at(passed.as_ref().map(Bound::as_ref)).range;
            let found = Self::seek(&self.branches.read(), range, span)
                .map(|(link, edge)| (link, edge.cloned()));
            let Some((link, edge)) = found else { return ControlFlow::Continue(()) };
            let leaf = self.leaf(link.leaf()).read();
            if !leaf.is_as_in(link) {
                continue;
            }
            let places = leaf.places_in(range);
            let first = match span.direction {
                Direction::Ascending => places.start,
                Direction::Descending => places.end.saturating_sub(PREFETCHED_KEYS),
            };
            (first..first + PREFETCHED_KEYS).for_each(|place| leaf.prefetch(place));
            visit_places(link.leaf(), &leaf, places, span.direction, cursor, visit)?;
            drop(leaf);
            // A separator belongs to the leaf after it.
            passed = Some(match (edge, span.direction) {
                (Some(edge), Direction::Ascending) => Bound::Included(edge),
                (Some(edge), Direction::Descending) => Bound::Excluded(edge),
                (None, _) => return ControlFlow::Continue(()),
            });
        }
    }
}
