//! What a scan is to go through, and where it left off.

use std::cmp::Ordering;
use std::ops::{Bound, Range};

use super::branches::LeafId;
use crate::TuplePrefix;
use crate::sync::Arc;
use crate::time::Moment;

pub(crate) type KeyRange<'a, K> = (Bound<&'a K>, Bound<&'a K>);

/// Says whether a key is before a run of neighbouring keys, in it, or after it.
pub(crate) type Locate<K> = Arc<dyn TuplePrefix<K>>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Direction {
    Ascending,
    Descending,
}

/// The keys in `range` that may matter to a snapshot.
pub(crate) struct Span<'a, K> {
    pub range: KeyRange<'a, K>,
    pub direction: Direction,
    pub at: Moment,
}

impl<'a, K> Span<'a, K> {
    /// What is left of it once `key` has been passed.
    pub fn after(&self, key: Option<&'a K>) -> Self {
        self.starting_at(key.map(Bound::Excluded))
    }

    /// What is left of it from `start` on.
    pub fn starting_at(&self, start: Option<Bound<&'a K>>) -> Self {
        let range = match (start, self.direction) {
            (Some(start), Direction::Ascending) => (start, self.range.1),
            (Some(start), Direction::Descending) => (self.range.0, start),
            (None, _) => self.range,
        };
        Self { range, ..*self }
    }

    /// The part of it that is passed before `key`.
    pub fn before(&self, key: Option<&'a K>) -> Self {
        let range = match (key, self.direction) {
            (Some(key), Direction::Ascending) => (self.range.0, Bound::Excluded(key)),
            (Some(key), Direction::Descending) => (Bound::Excluded(key), self.range.1),
            (None, _) => self.range,
        };
        Self { range, ..*self }
    }
}

/// Saves a search when a scan goes on just after the key at which it stopped, toward the same end.
/// For any other span, begin with a new one.
#[derive(Default)]
pub(crate) struct Cursor(pub(super) Option<Unvisited>);

/// The places in a leaf that a scan has yet to visit. They hold until the leaf's keys next change.
pub(super) struct Unvisited {
    pub leaf: LeafId,
    pub edits: u64,
    pub places: Range<usize>,
}

pub(super) fn is_before<K: Ord>(key: &K, start: Bound<&K>) -> bool {
    match start {
        Bound::Included(start) => key < start,
        Bound::Excluded(start) => key <= start,
        Bound::Unbounded => false,
    }
}

pub(super) fn is_after<K: Ord>(key: &K, end: Bound<&K>) -> bool {
    match end {
        Bound::Included(end) => key > end,
        Bound::Excluded(end) => key >= end,
        Bound::Unbounded => false,
    }
}

/// Joins the ranges that overlap, so that no key is in two.
pub(super) fn coalesce<K: Ord>(ranges: &mut Vec<KeyRange<'_, K>>) {
    ranges.sort_unstable_by(|left, right| Cut::of_start(left.0).cmp(&Cut::of_start(right.0)));
    ranges.dedup_by(|later, earlier| {
        let overlaps = Cut::of_start(later.0).cmp(&Cut::of_end(earlier.1)) != Ordering::Greater;
        if overlaps && Cut::of_end(later.1) > Cut::of_end(earlier.1) {
            earlier.1 = later.1;
        }
        overlaps
    });
}

/// A point between keys.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Cut<'a, K> {
    First,
    Beside { key: &'a K, is_after: bool },
    Last,
}

impl<'a, K> Cut<'a, K> {
    fn of_start(start: Bound<&'a K>) -> Self {
        match start {
            Bound::Included(key) => Self::Beside { key, is_after: false },
            Bound::Excluded(key) => Self::Beside { key, is_after: true },
            Bound::Unbounded => Self::First,
        }
    }

    fn of_end(end: Bound<&'a K>) -> Self {
        match end {
            Bound::Included(key) => Self::Beside { key, is_after: true },
            Bound::Excluded(key) => Self::Beside { key, is_after: false },
            Bound::Unbounded => Self::Last,
        }
    }
}
