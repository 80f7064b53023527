//! Every key's versions, whatever a version holds: a state in the map store, and a record's place in
//! the journal store.
//!
//! A commit installs under the key's latch, so each key's versions come in `ct` order, and a version
//! can hold the already merged state. Only the newest may still be taken back.

use std::ops::{Bound, ControlFlow};

use super::discarded::Discarded;
use super::garbage::{Effort, Garbage, Task};
use super::index::{Cursor, Edited, Index, Locking, Search, Span};
use super::latch_set::AllLatched;
use super::latches::Latches;
use super::recycled::Recycled;
use super::schedule::Rescheduled;
use super::versions::{Draft, Outcome, Past, Ticket, Versions};
use crate::clock::{Registry, View};
use crate::stats::{Counters, Growth};
use crate::sync::{Arc, KeyHash, KeyHasher, ShardId, surviving_panics};
use crate::time::Time;
use crate::{Key, Result, Timestamp};

pub(crate) struct VersionMap<K, P> {
    pub(super) index: Index<K, P>,
    pub(super) latches: Arc<Latches>,
    garbage: Garbage,
    recycled: Recycled<Past<P>>,
    collection: Collection,
}

/// What collecting old versions needs from the database.
pub(crate) struct Collection {
    pub registry: Arc<Registry>,
    pub counters: Arc<Counters>,
    /// No snapshot of this run is below this, so recovery need keep no older version.
    pub first_horizon: Timestamp,
}

/// The key of a new version.
pub(crate) struct NewKey<K> {
    pub hash: KeyHash,
    pub key: K,
    /// Tells it from the other keys of its commit.
    pub position: u32,
}

/// What installing versions leaves for the committer to do afterwards.
#[derive(Default)]
pub(crate) struct Ledger {
    pub growth: Growth,
    pub upkeep: Upkeep,
    pub discarded: Discarded,
    pub rescheduled: Vec<Rescheduled>,
    /// Of the numbers that the commit has left, in any order.
    #[cfg(feature = "replica")]
    pub checksum: u32,
}

/// From least to most. Committers collect, so that it keeps pace with them however many they are.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Upkeep {
    #[default]
    Nothing,
    /// Publish a fresh view, with which a hot key can prune itself.
    Refresh,
    Collect,
}

/// Computes a key's next version, into its last argument, from the key as the table holds it and
/// the versions so far.
pub(super) type Next<'a, K, P> =
    dyn FnMut(&K, Option<&Versions<P>>, &mut Discarded, &mut Draft<P>) -> Result<()> + 'a;

impl<K: Key, P: Send + Sync + 'static> VersionMap<K, P> {
    pub fn new(hasher: KeyHasher, latches: Arc<Latches>, collection: Collection) -> Self {
        Self {
            index: Index::new(hasher),
            latches,
            garbage: Garbage::default(),
            recycled: Recycled::new(),
            collection,
        }
    }

    /// Gives `read` the key's versions, if it has any. The caller has waited at the latch, or holds it.
    #[inline]
    pub(super) fn read(
        &self,
        hash: KeyHash,
        is_key: impl Fn(&K) -> bool,
        read: impl FnMut(&K, &Versions<P>),
    ) {
        self.index.read(hash, is_key, read);
    }

    /// The same, compiled once for all but the hottest path.
    #[inline(never)]
    pub(super) fn find(
        &self,
        hash: KeyHash,
        is_key: &dyn Fn(&K) -> bool,
        read: &mut dyn FnMut(&K, &Versions<P>),
    ) {
        self.index.search(&Search { hash, is_match: &|key, _| is_key(key), is_by_key: true }, read);
    }

    pub(super) fn walk(
        &self,
        span: &Span<'_, K>,
        cursor: &mut Cursor,
        visit: &mut dyn FnMut(&K, &Versions<P>) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        self.index.walk(span, cursor, visit)
    }

    /// Goes through every key. If the table becomes ordered meanwhile, some come twice.
    pub(super) fn for_each(&self, visit: &mut dyn FnMut(&K, &Versions<P>)) {
        for shard in ShardId::all() {
            self.index.for_each_in(shard, visit);
        }
        let everything = vec![(Bound::Unbounded, Bound::Unbounded)];
        let _ = self.index.walk_all(everything, Timestamp::ZERO, &mut |key, versions| {
            visit(key, versions);
            ControlFlow::Continue(())
        });
    }

    /// Adds the version that `next` computes, unless that fails, and says whether there was one. An
    /// unused key goes to `spare_keys`.
    #[inline(always)]
    pub(super) fn push(
        &self,
        NewKey { hash, key, position }: NewKey<K>,
        ct: Timestamp,
        Ledger { growth, upkeep, discarded, rescheduled, .. }: &mut Ledger,
        spare_keys: &mut Vec<K>,
        mut next: impl FnMut(&K, Option<&Versions<P>>, &mut Discarded, &mut Draft<P>) -> Result<()>,
    ) -> Result<bool> {
        let (ticket, mut failure, mut queued) = (Ticket { hash, ct, position }, None, None);
        let mut is_written = false;
        let spare = self.index.upsert(
            hash,
            key,
            discarded,
            #[inline(always)]
            |held, versions, discarded| {
                // Results are left in `draft` and `failure`: copying a `Result` stalls the processor.
                let mut draft = Draft::default();
                if let Err(error) = next(held, versions.as_deref(), discarded, &mut draft) {
                    discarded.push(draft.state);
                    failure = Some(Box::new(error));
                    return None;
                }
                let Draft { state, deadline, is_void: false } = draft else { return None };
                is_written = true;
                note_deadline(hash, versions.as_deref(), deadline, rescheduled);
                let Some(versions) = versions else {
                    growth.add_version(false, state.is_some());
                    let first;
                    (first, queued) = Versions::first(ticket, state, deadline);
                    return Some(first);
                };
                if versions.is_crowded() {
                    self.collection.prune(versions, discarded);
                    *upkeep = Upkeep::Refresh.max(*upkeep);
                }
                growth.add_version(versions.newest().is_some(), state.is_some());
                queued = versions.push(ticket, state, deadline, &self.recycled);
                None
            },
        );
        if let Some(key) = spare.filter(|_| std::mem::needs_drop::<K>()) {
            spare_keys.push(key);
        }
        if let Some(ticket) = queued
            && self.garbage.enqueue(ticket, ct)
        {
            *upkeep = Upkeep::Collect;
        }
        failure.map_or(Ok(is_written), |error| Err(*error))
    }

    /// The same, compiled once for all but the hottest path.
    #[inline(never)]
    pub(super) fn push_any(
        &self,
        key: NewKey<K>,
        ct: Timestamp,
        ledger: &mut Ledger,
        spare_keys: &mut Vec<K>,
        next: &mut Next<'_, K, P>,
    ) -> Result<bool> {
        self.push(key, ct, ledger, spare_keys, next)
    }

    /// Changes how the key's newest version is held, but not what it reads as.
    #[cfg(feature = "replica")]
    pub(super) fn repack(&self, hash: KeyHash, key: &K, repack: fn(&mut P)) {
        let search = Search { hash, is_match: &|held, _| held == key, is_by_key: true };
        self.index.edit(&search, Locking::Wait, &mut Discarded::default(), &mut |_, versions| {
            versions.newest_mut().map(repack);
            Outcome::Keep
        });
    }

    /// As [`push`](Self::push), for a recovered version. One that no snapshot can have before it
    /// takes the place of the others.
    pub(super) fn restore(
        &self,
        key: NewKey<K>,
        ct: Timestamp,
        ledger: &mut Ledger,
        next: &mut Next<'_, K, P>,
    ) -> Result<()> {
        let NewKey { hash, position, .. } = key;
        self.latches.note_recovered(ShardId::of(hash), ct);
        if ct >= self.collection.first_horizon {
            return self.push_any(key, ct, ledger, &mut Vec::new(), next).map(drop);
        }
        let Ledger { growth, discarded, rescheduled, .. } = ledger;
        let (mut outcome, mut is_deleted) = (Ok(()), false);
        let spare = self.index.upsert(hash, key.key, discarded, |held, versions, discarded| {
            let mut draft = Draft::default();
            outcome = next(held, versions.as_deref(), discarded, &mut draft);
            let Draft { state, deadline, .. } = draft;
            note_deadline(hash, versions.as_deref(), deadline, rescheduled);
            let change = i64::from(state.is_some()) - i64::from(versions.is_some());
            (growth.keys, growth.versions) = (growth.keys + change, growth.versions + change);
            is_deleted = state.is_none();
            let (only, _) = Versions::first(Ticket { hash, ct, position }, Some(state?), deadline);
            match versions {
                Some(versions) => discarded.push(std::mem::replace(versions, only)),
                None => return Some(only),
            }
            None
        });
        if let Some(key) = spare.filter(|_| is_deleted) {
            let search = Search { hash, is_match: &|held, _| *held == key, is_by_key: true };
            self.index.edit(&search, Locking::Wait, discarded, &mut |_, _| Outcome::Remove);
        }
        outcome
    }

    /// Starts keeping the keys in order. Reads and commits of the table wait while they are sorted.
    pub fn order(&self)
    where
        K: Ord,
    {
        if !self.index.is_ordered() {
            let _latched = AllLatched::new(&self.latches);
            self.latches.set_ordered();
            self.index.order();
        }
    }
}

#[inline(always)]
fn note_deadline<P>(
    hash: KeyHash,
    before: Option<&Versions<P>>,
    to: Time,
    rescheduled: &mut Vec<Rescheduled>,
) {
    let from = before.map_or(Time::NEVER, Versions::deadline);
    if from != to {
        rescheduled.push(Rescheduled { hash, from, to });
    }
}

impl Collection {
    /// Lets a hot key shed versions as it is written, without waiting for a visit.
    #[cold]
    fn prune<P: Send + Sync + 'static>(
        &self,
        versions: &mut Versions<P>,
        discarded: &mut Discarded,
    ) {
        let (before, mut dropped) = (versions.count(), Vec::new());
        versions.make_room(&self.registry.view(), &mut dropped);
        self.count_dropped(before - versions.count());
        if !dropped.is_empty() {
            discarded.push(dropped);
        }
    }

    fn count_dropped(&self, versions: usize) {
        self.counters.count_growth(Growth { keys: 0, versions: -(versions as i64) });
    }
}

/// What can be done with a table's versions without knowing its types.
pub(crate) trait AnyVersions: Send + Sync {
    /// The paper's `do_abort`: takes back the versions at `ct` of the keys with this hash. It finds
    /// them by timestamp, because it must not run user code that may panic again.
    fn do_abort(&self, hash: KeyHash, ct: Timestamp, discarded: &mut Discarded);

    /// Drops versions that no snapshot in `view` can read. It never waits for a commit.
    fn collect(&self, view: &View, effort: Effort);

    fn resize(&self, shard: ShardId, resize: Resize);

    /// Starts bringing the places of a group of keys into the cache. It never waits.
    fn prefetch(&self, hashes: &mut dyn Iterator<Item = KeyHash>);

    /// Ends collection, and counts the versions that are left. No commit may come any more.
    fn final_count(&self) -> usize;

    /// Frees the contents.
    fn clear(&self);
}

#[derive(Clone, Copy)]
pub(crate) enum Resize {
    Reserve(usize),
    ToFit,
    /// Unless the shard is in use.
    IfSparse,
}

impl<K: Key, P: Send + Sync + 'static> AnyVersions for VersionMap<K, P> {
    fn do_abort(&self, hash: KeyHash, ct: Timestamp, discarded: &mut Discarded) {
        let search =
            Search { hash, is_match: &|_, versions| versions.last_write() == ct, is_by_key: false };
        let mut dropped = Vec::new();
        loop {
            let revoke = &mut |_: &K, versions: &mut Versions<P>| versions.revoke(&mut dropped);
            match self.index.edit(&search, Locking::Wait, discarded, revoke) {
                Edited::Removed(entry) => discarded.push(entry),
                Edited::Kept => {}
                Edited::Missing | Edited::Locked => break,
            }
        }
        if !dropped.is_empty() {
            discarded.push(dropped);
        }
    }

    fn collect(&self, view: &View, effort: Effort) {
        let (mut count, mut dropped, mut discarded) = (0, Vec::new(), Discarded::default());
        let mut emptied = Vec::new();
        let prefetch = &|tasks: &[Task]| self.prefetch(&mut tasks.iter().map(|it| it.ticket.hash));
        self.garbage.work(view, effort, prefetch, &mut |task, follow_ups| {
            let (hash, shard) = (task.ticket.hash, ShardId::of(task.ticket.hash));
            let search = Search {
                hash,
                is_match: &|_, versions| versions.has_ticket(task.ticket),
                is_by_key: false,
            };
            let edited =
                self.index.edit(&search, Locking::Try, &mut discarded, &mut |_, versions| {
                    // The version before one that may be taken back must stay. A commit holds its
                    // snapshot until it has released its latches, so the view can usually spare us
                    // the latch's cache line.
                    let ct = versions.last_write();
                    if view.writer_concurrent_with(ct).is_some()
                        && self.latches.is_installing(shard, ct)
                    {
                        follow_ups.push(task);
                        return Outcome::Keep;
                    }
                    let before = versions.count();
                    let follow_up = &mut |at, reason| follow_ups.push(Task { at, reason, ..task });
                    let outcome = versions.visit(
                        (task.reason, task.at),
                        view,
                        (&mut dropped, &mut emptied),
                        follow_up,
                    );
                    count += before - if outcome == Outcome::Keep { versions.count() } else { 0 };
                    outcome
                });
            match edited {
                Edited::Locked => follow_ups.push(task),
                Edited::Removed(_) => self.resize(shard, Resize::IfSparse),
                Edited::Missing | Edited::Kept => {}
            }
            dropped.clear();
            if effort == Effort::All {
                emptied.clear();
            }
        });
        self.recycled.keep(&mut emptied);
        if effort == Effort::All && self.garbage.is_used() {
            self.recycled.clear();
        }
        self.collection.count_dropped(count);
        // The caller may be a commit that has happened, and must be able to say so.
        surviving_panics("collection", || drop((dropped, discarded)));
    }

    fn resize(&self, shard: ShardId, resize: Resize) {
        let locking = if matches!(resize, Resize::IfSparse) { Locking::Try } else { Locking::Wait };
        let Some(mut shard) = self.index.lock(shard, locking) else { return };
        match resize {
            Resize::Reserve(keys) => shard.reserve(keys),
            Resize::ToFit => shard.shrink_to_fit(),
            Resize::IfSparse => shard.shrink_if_sparse(),
        }
    }

    fn prefetch(&self, hashes: &mut dyn Iterator<Item = KeyHash>) {
        self.index.prefetch(hashes);
    }

    fn final_count(&self) -> usize {
        self.garbage.stop();
        // Or the keys could move to a tree half way through.
        let _latched = AllLatched::new(&self.latches);
        let mut count = 0;
        self.for_each(&mut |_, versions| count += versions.count());
        count
    }

    fn clear(&self) {
        self.index.clear();
        self.garbage.clear();
        self.recycled.clear();
    }
}
