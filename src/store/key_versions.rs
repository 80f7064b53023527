//! What can be asked of a table's versions knowing only its key type. None of it reads a value.

use std::cmp::Ordering;
use std::ops::{Bound, ControlFlow};

use super::index::{Cursor, Direction, KeyRange, Search, Span};
use super::schedule::Due;
use super::version_map::{AnyVersions, VersionMap};
use super::versions::Versions;
use crate::sync::{KeyHash, ShardId};
use crate::time::{Moment, Time};
use crate::{Key, Timestamp};

/// Takes each key that a snapshot shows, with its deadline.
pub(crate) type VisitKey<'a, K> = dyn FnMut(&K, Time) -> ControlFlow<()> + 'a;

#[derive(Clone, Copy, Default)]
pub(crate) struct Standing {
    /// The newest commit that wrote the key. Without its latch, that may yet be taken back.
    pub last_write: Option<Timestamp>,
    /// Present if the snapshot shows the key.
    pub deadline: Option<Time>,
}

/// Whoever reads has waited at the latches for the commits below the snapshot.
pub(crate) trait KeyVersions<K>: AnyVersions {
    fn inspect(&self, hash: KeyHash, is_key: &dyn Fn(&K) -> bool, at: Moment) -> Standing;

    /// Whether the key has been written since the snapshot, or has expired by `now`. It leaves out a commit
    /// that is still installing.
    fn has_changed(&self, hash: KeyHash, key: &K, at: Moment, now: Time) -> bool;

    /// Goes through one shard under its lock. It gives `None`, having visited nothing, if the table is ordered.
    fn walk_shard(
        &self,
        shard: ShardId,
        at: Moment,
        visit: &mut VisitKey<'_, K>,
    ) -> Option<ControlFlow<()>>;

    /// Goes through a span of an ordered table.
    fn walk_keys(
        &self,
        span: &Span<'_, K>,
        cursor: &mut Cursor,
        visit: &mut VisitKey<'_, K>,
    ) -> ControlFlow<()>;

    /// Goes through the whole table, whichever kind it is or becomes meanwhile.
    fn for_each_key(&self, at: Moment, visit: &mut VisitKey<'_, K>) -> ControlFlow<()>;

    /// A key that is as the schedule has it.
    fn find_due(&self, due: Due) -> Option<K>;

    /// The places of `count` keys, in the order of the keys, or `None` unless the table is ordered.
    fn sort<'k>(&self, count: usize, key_at: &dyn Fn(usize) -> &'k K) -> Option<Vec<usize>>;

    /// Of the keys of an ordered table that `locate` finds equal, the first and last that may matter at `st`.
    fn extent(&self, locate: &dyn Fn(&K) -> Ordering, st: Timestamp) -> Option<(K, K)>;

    /// Finds a key in any of the ranges of an ordered table that has been written since the snapshot,
    /// or has expired by `now`. It leaves out commits that are still installing.
    fn find_change_in(
        &self,
        ranges: Vec<KeyRange<'_, K>>,
        at: Moment,
        now: Time,
        found: &mut dyn FnMut(&K),
    );
}

impl<K: Key, P: Send + Sync + 'static> KeyVersions<K> for VersionMap<K, P> {
    fn inspect(&self, hash: KeyHash, is_key: &dyn Fn(&K) -> bool, at: Moment) -> Standing {
        let mut standing = Standing::default();
        self.find(hash, is_key, &mut |_, versions| {
            standing = Standing {
                last_write: Some(versions.last_write()),
                deadline: versions.deadline_at(at),
            };
        });
        standing
    }

    fn has_changed(&self, hash: KeyHash, key: &K, at: Moment, now: Time) -> bool {
        let mut has_changed = false;
        self.find(hash, &|held| held == key, &mut |key, versions| {
            has_changed = self.is_changed(key, versions, at, now);
        });
        has_changed
    }

    fn walk_shard(
        &self,
        shard: ShardId,
        at: Moment,
        visit: &mut VisitKey<'_, K>,
    ) -> Option<ControlFlow<()>> {
        let mut flow = ControlFlow::Continue(());
        let is_plain = self.index.for_each_in(shard, &mut |key, versions| {
            if let Some(deadline) = versions.deadline_at(at).filter(|_| flow.is_continue()) {
                flow = visit(key, deadline);
            }
        });
        is_plain.then_some(flow)
    }

    fn walk_keys(
        &self,
        span: &Span<'_, K>,
        cursor: &mut Cursor,
        visit: &mut VisitKey<'_, K>,
    ) -> ControlFlow<()> {
        self.walk(span, cursor, &mut |key, versions| match versions.deadline_at(span.at) {
            Some(deadline) => visit(key, deadline),
            None => ControlFlow::Continue(()),
        })
    }

    fn for_each_key(&self, at: Moment, visit: &mut VisitKey<'_, K>) -> ControlFlow<()> {
        for shard in ShardId::all() {
            if let Some(flow) = self.walk_shard(shard, at, visit) {
                flow?;
                continue;
            }
            let range = (Bound::Unbounded, Bound::Unbounded);
            let whole = Span { range, direction: Direction::Ascending, at };
            return self.walk_keys(&whole, &mut Cursor::default(), &mut |key, deadline| {
                if shard.index() > 0 && ShardId::of(self.index.hash(key)) < shard {
                    return ControlFlow::Continue(());
                }
                visit(key, deadline)
            });
        }
        ControlFlow::Continue(())
    }

    fn find_due(&self, Due { deadline, hash }: Due) -> Option<K> {
        let is_match = &|key: &K, versions: &Versions<P>| {
            versions.deadline() == deadline && self.index.hash(key) == hash
        };
        let mut found = None;
        let search = Search { hash, is_match, is_by_key: true };
        self.index.search(&search, &mut |key, _| found = Some(key.clone()));
        found
    }

    fn sort<'k>(&self, count: usize, key_at: &dyn Fn(usize) -> &'k K) -> Option<Vec<usize>> {
        self.index.sort(count, key_at)
    }

    fn extent(&self, locate: &dyn Fn(&K) -> Ordering, st: Timestamp) -> Option<(K, K)> {
        self.index.extent(locate, st)
    }

    fn find_change_in(
        &self,
        ranges: Vec<KeyRange<'_, K>>,
        at: Moment,
        now: Time,
        found: &mut dyn FnMut(&K),
    ) {
        let _ = self.index.walk_all(ranges, at.st, &mut |key, versions| {
            if self.is_changed(key, versions, at, now) {
                found(key);
                return ControlFlow::Break(());
            }
            ControlFlow::Continue(())
        });
    }
}

impl<K: Key, P: Send + Sync + 'static> VersionMap<K, P> {
    fn is_changed(&self, key: &K, versions: &Versions<P>, at: Moment, now: Time) -> bool {
        let has_expired = now > at.time && versions.deadline_at(at).is_some_and(|it| it <= now);
        has_expired || self.is_committed_since(key, versions, at.st)
    }

    /// Whether a commit at or above `st` has written the key, and will not take that back.
    fn is_committed_since(&self, key: &K, versions: &Versions<P>, st: Timestamp) -> bool {
        let last_write = versions.last_write();
        if last_write < st {
            return false;
        }
        !self.latches.is_installing(ShardId::of(self.index.hash(key)), last_write)
            || versions.below(last_write).next().is_some_and(|(ct, _)| ct >= st)
    }
}
