//! A tree that can be freed whole while idle transactions still refer to its table.

use std::cmp::Ordering;
use std::ops::ControlFlow;

use super::ordered::{Edited, Locking, Ordered, Read, Search, Visit};
use super::span::{self, Cursor, Direction, KeyRange, Span};
use super::tree::Tree;
use crate::store::discarded::Discarded;
use crate::store::versions::{Outcome, Versions};
use crate::sync::{Arc, ArcSwap, KeyHash};
use crate::time::Moment;
use crate::{Key, Timestamp};

const MAX_COPIED_KEY_BYTES: usize = 64;

/// Once cleared it is empty for good. Only a commit that outlives its database can notice.
pub(super) struct Disposable<K, P>(ArcSwap<Option<Tree<K, P>>>);

impl<K, P> Disposable<K, P> {
    pub fn new(tree: Tree<K, P>) -> Self {
        Self(ArcSwap::from_pointee(Some(tree)))
    }

    fn with<R>(&self, if_cleared: R, work: impl FnOnce(&Tree<K, P>) -> R) -> R {
        Option::as_ref(&self.0.load()).map_or(if_cleared, work)
    }
}

impl<K: Key + Ord, P: Send + Sync> Ordered<K, P> for Disposable<K, P> {
    fn read(&self, search: &Search<'_, K, P>, read: &mut Read<'_, K, P>) {
        self.with((), |tree| tree.read(search, read));
    }

    fn edit(
        &self,
        search: &Search<'_, K, P>,
        locking: Locking,
        discarded: &mut Discarded,
        edit: &mut dyn FnMut(&K, &mut Versions<P>) -> Outcome,
    ) -> Edited<K, P> {
        self.with(Edited::Missing, |tree| tree.edit(search, locking, discarded, edit))
    }

    fn prefetch(&self, hashes: &mut dyn Iterator<Item = KeyHash>) {
        self.with((), |tree| tree.prefetch(hashes));
    }

    fn insert(&self, hash: KeyHash, key: K, versions: Versions<P>) {
        self.with((), |tree| tree.insert(hash, key, versions));
    }

    fn walk(
        &self,
        span: &Span<'_, K>,
        cursor: &mut Cursor,
        visit: &mut Visit<'_, K, P>,
    ) -> ControlFlow<()> {
        self.with(ControlFlow::Continue(()), |tree| tree.walk(span, cursor, visit))
    }

    fn walk_all(
        &self,
        mut ranges: Vec<KeyRange<'_, K>>,
        st: Timestamp,
        visit: &mut Visit<'_, K, P>,
    ) -> ControlFlow<()> {
        span::coalesce(&mut ranges);
        ranges.into_iter().try_for_each(|range| {
            let span = Span { range, direction: Direction::Ascending, at: Moment::timeless(st) };
            self.walk(&span, &mut Cursor::default(), visit)
        })
    }

    fn sort<'k>(&self, count: usize, key_at: &dyn Fn(usize) -> &'k K) -> Vec<usize> {
        let keys = (0..count).map(key_at);
        // A key that owns no memory is cheap to copy, and copies compare with no cache miss.
        if const { std::mem::needs_drop::<K>() || size_of::<K>() > MAX_COPIED_KEY_BYTES } {
            sorted_places(keys)
        } else {
            sorted_places(keys.cloned())
        }
    }

    fn extent(&self, locate: &dyn Fn(&K) -> Ordering, st: Timestamp) -> Option<(K, K)> {
        let (start, end) = self.with(None, |tree| Some(tree.bounds_around(locate)))?;
        let first_from = |direction, passed| {
            let range = (start.as_ref(), end.as_ref());
            let (span, mut first) = (Span { range, direction, at: Moment::timeless(st) }, None);
            let _ = self.walk(&span, &mut Cursor::default(), &mut |key, _| match locate(key) {
                side if side == passed => ControlFlow::Continue(()),
                side => {
                    first = side.is_eq().then(|| key.clone());
                    ControlFlow::Break(())
                }
            });
            first
        };
        Some((
            first_from(Direction::Ascending, Ordering::Less)?,
            first_from(Direction::Descending, Ordering::Greater)?,
        ))
    }

    fn clear(&self) {
        self.0.store(Arc::new(None));
    }
}

fn sorted_places<K: Ord>(keys: impl Iterator<Item = K>) -> Vec<usize> {
    let mut keys: Vec<_> = keys.zip(0..).collect();
    keys.sort_unstable_by(|left, right| left.0.cmp(&right.0));
    keys.into_iter().map(|(_, place)| place).collect()
}
