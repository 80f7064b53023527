//! A transaction's written keys in order, for merging into its scans.
//!
//! Taking the first entry again and again would walk over all that was taken before. So a scan notes
//! each *gap*, a stretch between two of these keys in which the snapshot shows nothing, and a deleted
//! key between two gaps is forgotten. Writing inside a gap leaves a gap on each side.

use std::collections::BTreeMap;
use std::ops::Bound;

use super::buffer::Buffer;
use crate::Key;
use crate::store::Direction;
use crate::types::DataType;

pub(super) struct OwnOrder<K> {
    keys: BTreeMap<K, OwnKey>,
    is_gap_at_end: bool,
}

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

impl<K: Ord> OwnOrder<K> {
    /// Whether the stretch that ends with the first key from `start` on is a gap.
    fn gap_from(&mut self, start: Bound<&K>) -> &mut bool {
        let next = self.keys.range_mut((start, Bound::Unbounded)).next();
        next.map_or(&mut self.is_gap_at_end, |(_, key)| &mut key.is_gap_before)
    }

    fn insert(&mut self, key: K, place: usize) {
        let is_gap_before = *self.gap_from(Bound::Excluded(&key));
        self.keys.insert(key, OwnKey { place, is_gap_before });
    }

    fn first_from(&self, start: Bound<&K>) -> Step {
        match self.keys.range((start, Bound::Unbounded)).next() {
            Some((_, key)) => Step { place: Some(key.place), is_gap: key.is_gap_before },
            None => Step { place: None, is_gap: self.is_gap_at_end },
        }
    }

    fn last_until(&self, end: Bound<&K>) -> Step {
        let last = self.keys.range((Bound::Unbounded, end)).next_back();
        let after = last.map_or(Bound::Unbounded, |(key, _)| Bound::Excluded(key));
        Step { place: last.map(|(_, key)| key.place), is_gap: self.first_from(after).is_gap }
    }
}

impl<K: Key + Ord, D: DataType> Buffer<K, D> {
    /// Brings the order up to date. The methods below need this first.
    pub fn sort_writes(&mut self) {
        if self.order.is_none() {
            for (place, access) in self.accesses.iter_mut().enumerate() {
                access.is_in_order = access.effect.is_some();
                self.unordered.extend(access.is_in_order.then_some(place));
            }
            self.order =
                Some(Box::new(OwnOrder::<K> { keys: BTreeMap::new(), is_gap_at_end: false }));
        }
        // Popped last, so that a panic in the user's code loses no key.
        while let Some(&place) = self.unordered.last() {
            let key = self.accesses[place].key.clone();
            own_order(&mut self.order).insert(key, place);
            self.unordered.pop();
        }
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
        let key = &self.accesses[place].key;
        let start = match direction {
            Direction::Ascending => Bound::Included(key),
            Direction::Descending => Bound::Excluded(key),
        };
        *own_order(&mut self.order).gap_from(start) = true;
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
