//! A transaction's written keys in order, for merging into its scans.
//!
//! Taking the first entry again and again would walk over all that was taken before. So a scan notes
//! each *gap*, a stretch between two of these keys in which the snapshot shows nothing, and a deleted
//! key between two gaps is forgotten. Writing inside a gap leaves a gap on each side.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::ops::Bound;

use super::buffer::Buffer;
use crate::Key;
use crate::store::{Direction, Locate};
use crate::types::DataType;

pub(super) struct OwnOrder<K> {
    keys: BTreeMap<Position<K>, OwnKey>,
    is_gap_at_end: bool,
    /// A stored key that a scan came to across a gap. If it is written, that gap need not be scanned again.
    beyond_gap: Option<(K, Direction)>,
}

/// A key or, only to search by, a point beside the keys of a prefix.
enum Position<K> {
    Key(K),
    /// The ordering is that of the prefix's keys to this point.
    Beside(Locate<K>, Ordering),
}

impl<K> Borrow<K> for Position<K> {
    fn borrow(&self) -> &K {
        let Self::Key(key) = self else { unreachable!("the map holds only keys") };
        key
    }
}

impl<K: Ord + 'static> Ord for Position<K> {
    fn cmp(&self, other: &Self) -> Ordering {
        match (self, other) {
            (Self::Key(left), Self::Key(right)) => left.cmp(right),
            (Self::Key(key), Self::Beside(locate, inside)) => locate.locate(key).then(*inside),
            (Self::Beside(locate, inside), Self::Key(key)) => {
                locate.locate(key).then(*inside).reverse()
            }
            (Self::Beside(..), Self::Beside(..)) => unreachable!("a search has one point"),
        }
    }
}

impl<K: Ord + 'static> PartialOrd for Position<K> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<K: Ord + 'static> PartialEq for Position<K> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl<K: Ord + 'static> Eq for Position<K> {}

struct OwnKey {
    place: usize,
    is_gap_before: bool,
}

/// What comes next from some point.
#[derive(Clone, Copy, Default)]
pub(super) struct Step {
    /// Of the next written key in the buffer.
    pub place: Option<usize>,
    /// Whether the way there is a gap.
    pub is_gap: bool,
}

impl<K: Ord + 'static> OwnOrder<K> {
    /// Whether the stretch that ends with the first key from `start` on is a gap.
    fn gap_from(&mut self, start: Bound<&K>) -> &mut bool {
        let next = self.keys.range_mut::<K, _>((start, Bound::Unbounded)).next();
        next.map_or(&mut self.is_gap_at_end, |(_, key)| &mut key.is_gap_before)
    }

    fn insert(&mut self, key: K, place: usize) {
        let is_gap_before = *self.gap_from(Bound::Excluded(&key));
        let beyond_gap = self.beyond_gap.take_if(|(found, _)| *found == key);
        self.keys.insert(Position::Key(key), OwnKey { place, is_gap_before });
        if let Some((key, direction)) = beyond_gap {
            self.mark_gap(&key, direction);
        }
    }

    fn mark_gap(&mut self, key: &K, direction: Direction) {
        let start = match direction {
            Direction::Ascending => Bound::Included(key),
            Direction::Descending => Bound::Excluded(key),
        };
        *self.gap_from(start) = true;
    }

    fn first_from(&self, start: Bound<&K>) -> Step {
        match self.keys.range::<K, _>((start, Bound::Unbounded)).next() {
            Some((_, key)) => Step { place: Some(key.place), is_gap: key.is_gap_before },
            None => Step { place: None, is_gap: self.is_gap_at_end },
        }
    }

    fn last_until(&self, end: Bound<&K>) -> Step {
        let last = self.keys.range::<K, _>((Bound::Unbounded, end)).next_back();
        let after = last.map_or(Bound::Unbounded, |(key, _)| Bound::Excluded(key.borrow()));
        Step { place: last.map(|(_, key)| key.place), is_gap: self.first_from(after).is_gap }
    }
}

impl<K: Key + Ord, D: DataType> Buffer<K, D> {
    /// Brings the order up to date. The methods below need this first.
    pub fn sort_writes(&mut self) {
        if self.order.is_none() {
            for (place, access) in self.accesses.iter_mut().enumerate() {
                access.is_in_order = access.is_written();
                self.unordered.extend(access.is_in_order.then_some(place));
            }
            let order =
                OwnOrder::<K> { keys: BTreeMap::new(), is_gap_at_end: false, beyond_gap: None };
            self.order = Some(Box::new(order));
        }
        // Popped last, so that a panic in the user's code loses no key.
        while let Some(&place) = self.unordered.last() {
            let key = self.accesses[place].key.clone();
            own_order(&mut self.order).insert(key, place);
            self.unordered.pop();
        }
    }

    /// The first and last written key that `locate` finds equal.
    pub fn extent(&mut self, locate: &Locate<K>) -> Option<(K, K)> {
        let keys = &own_order::<K>(&mut self.order).keys;
        let beside = |inside| Position::Beside(Locate::clone(locate), inside);
        let first: &K =
            keys.range::<Position<K>, _>(beside(Ordering::Greater)..).next()?.0.borrow();
        let last: &K =
            keys.range::<Position<K>, _>(..beside(Ordering::Less)).next_back()?.0.borrow();
        (first <= last).then(|| (first.clone(), last.clone()))
    }

    pub fn step(&mut self, from: Bound<&K>, direction: Direction) -> Step {
        let order = own_order(&mut self.order);
        match direction {
            Direction::Ascending => order.first_from(from),
            Direction::Descending => order.last_until(from),
        }
    }

    /// Notes that the way to the key at `place`, from the written key before it, is a gap.
    pub fn mark_gap(&mut self, place: usize, direction: Direction) {
        own_order(&mut self.order).mark_gap(&self.accesses[place].key, direction);
    }

    /// The same for a stored key, should it be written next.
    pub fn mark_gap_to_stored(&mut self, key: K, direction: Direction) {
        own_order(&mut self.order).beyond_gap = Some((key, direction));
    }

    /// Forgets the key at `place`, which is absent, if it lies between two gaps.
    pub fn close_gaps_around(&mut self, place: usize) {
        let (order, access) = (own_order::<K>(&mut self.order), &mut self.accesses[place]);
        let sides = [Bound::Included(&access.key), Bound::Excluded(&access.key)];
        if sides.into_iter().all(|side| order.first_from(side).is_gap) {
            order.keys.remove(&access.key);
            access.is_in_order = false;
        }
    }
}

fn own_order<K: 'static>(
    order: &mut Option<Box<dyn std::any::Any + Send + Sync>>,
) -> &mut OwnOrder<K> {
    let order = order.as_mut().and_then(|order| order.downcast_mut());
    order.expect("a range sorts the writes before it begins")
}
