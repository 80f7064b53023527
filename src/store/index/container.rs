//! One interface to a key's versions, whether they are in a shard or in a leaf.

use std::cmp::Ordering;
use std::ops::ControlFlow;
use std::{mem, ptr};

use super::disposable::Disposable;
use super::ordered::{Edited, Locking, Ordered, Read, Search, Visit};
use super::span::{Cursor, KeyRange, Span};
use super::tree::{APPENDED_KEYS, Tree};
use crate::store::discarded::Discarded;
use crate::store::versions::{Outcome, Versions};
use crate::sync::{KeyHash, KeyHasher, OnceLock, ShardId, ShardedMap, WriteShard};
use crate::{Key, Timestamp};

pub(crate) struct Index<K, P> {
    /// Empty once there is a tree.
    shards: ShardedMap<K, Versions<P>>,
    /// Set with every latch and every shard's lock held.
    tree: OnceLock<Box<dyn Ordered<K, P>>>,
}

type Upsert<'a, K, P> =
    dyn FnMut(&K, Option<&mut Versions<P>>, &mut Discarded) -> Option<Versions<P>> + 'a;
type Shard<'a, K, P> = WriteShard<'a, K, Versions<P>>;

impl<K: Key, P: Send + Sync + 'static> Index<K, P> {
    pub fn new(hasher: KeyHasher) -> Self {
        Self { shards: ShardedMap::new(hasher), tree: OnceLock::new() }
    }

    pub fn hash(&self, key: &K) -> KeyHash {
        self.shards.hasher().hash(key)
    }

    #[inline]
    pub fn is_ordered(&self) -> bool {
        self.tree.get().is_some()
    }

    /// Gives `read` the entry that has this hash and key, if there is one.
    #[inline]
    pub fn read(
        &self,
        hash: KeyHash,
        is_key: impl Fn(&K) -> bool,
        mut read: impl FnMut(&K, &Versions<P>),
    ) {
        if !self.is_ordered() {
            let shard = self.shards.read(ShardId::of(hash));
            if let Some((key, versions)) = shard.find(hash, |key, _| is_key(key)) {
                return read(key, versions);
            }
        }
        // Also if the keys have moved to the tree while we waited for the shard.
        if let Some(tree) = self.tree.get() {
            tree.read(
                &Search { hash, is_match: &|key, _| is_key(key), is_by_key: true },
                &mut read,
            );
        }
    }

    /// The same, compiled once for all but the hottest path.
    pub fn search(&self, search: &Search<'_, K, P>, read: &mut Read<'_, K, P>) {
        if !self.is_ordered() {
            let shard = self.shards.read(ShardId::of(search.hash));
            if let Some((key, versions)) = shard.find(search.hash, search.is_match) {
                return read(key, versions);
            }
        }
        if let Some(tree) = self.tree.get() {
            tree.read(search, read);
        }
    }

    /// Gives `write` the equal key that the table holds with its versions, or else `key` and nothing,
    /// and then adds what it returns. Hands `key` back if it was not added. The caller holds the latch.
    #[inline(always)]
    pub fn upsert(
        &self,
        hash: KeyHash,
        key: K,
        discarded: &mut Discarded,
        mut write: impl FnMut(&K, Option<&mut Versions<P>>, &mut Discarded) -> Option<Versions<P>>,
    ) -> Option<K> {
        if let Some(tree) = self.tree.get() {
            return Self::upsert_ordered(&**tree, hash, key, discarded, &mut write);
        }
        let mut shard = self.shards.write(ShardId::of(hash));
        let (held, versions) = shard.find(hash, |held, _| *held == key).unzip();
        let Some(new) = write(held.unwrap_or(&key), versions, discarded) else { return Some(key) };
        shard.insert(hash, key, new);
        None
    }

    #[inline(never)]
    fn upsert_ordered(
        tree: &dyn Ordered<K, P>,
        hash: KeyHash,
        key: K,
        discarded: &mut Discarded,
        write: &mut Upsert<'_, K, P>,
    ) -> Option<K> {
        let search = Search { hash, is_match: &|held, _| *held == key, is_by_key: true };
        let edited =
            tree.edit(&search, Locking::Wait, &mut Discarded::default(), &mut |held, versions| {
                write(held, Some(versions), discarded);
                Outcome::Keep
            });
        let new =
            if matches!(edited, Edited::Missing) { write(&key, None, discarded) } else { None };
        let Some(new) = new else { return Some(key) };
        tree.insert(hash, key, new);
        None
    }

    /// Edits an entry, and removes it if `edit` says so. It runs no user code of its own.
    pub fn edit(
        &self,
        search: &Search<'_, K, P>,
        locking: Locking,
        discarded: &mut Discarded,
        edit: &mut dyn FnMut(&K, &mut Versions<P>) -> Outcome,
    ) -> Edited<K, P> {
        if !self.is_ordered() {
            let Some(mut shard) = self.lock(ShardId::of(search.hash), locking) else {
                return Edited::Locked;
            };
            if let Some((key, versions)) = shard.find(search.hash, search.is_match) {
                if edit(key, versions) == Outcome::Keep {
                    return Edited::Kept;
                }
                let address = ptr::from_ref(versions);
                let removed = shard.remove(search.hash, is_at(address));
                return removed.map_or(Edited::Missing, Edited::Removed);
            }
        }
        self.tree.get().map_or(Edited::Missing, |tree| tree.edit(search, locking, discarded, edit))
    }

    pub fn prefetch(&self, hashes: &mut dyn Iterator<Item = KeyHash>) {
        match self.tree.get() {
            Some(tree) => tree.prefetch(hashes),
            None => self.shards.prefetch(hashes),
        }
    }

    /// A shard, which is empty if the table is ordered.
    pub fn lock(&self, shard: ShardId, locking: Locking) -> Option<Shard<'_, K, P>> {
        match locking {
            Locking::Wait => Some(self.shards.write(shard)),
            Locking::Try => self.shards.try_write(shard),
        }
    }

    /// Goes through a shard, and says whether that is where its keys are.
    pub fn for_each_in(&self, shard: ShardId, visit: &mut Read<'_, K, P>) -> bool {
        let mut shard = self.shards.write(shard);
        shard.for_each(visit);
        !self.is_ordered()
    }

    pub fn extent(&self, locate: &dyn Fn(&K) -> Ordering, st: Timestamp) -> Option<(K, K)> {
        self.tree.get()?.extent(locate, st)
    }

    /// Visits nothing unless the table is ordered. The same goes for [`walk_all`](Self::walk_all).
    pub fn walk(
        &self,
        span: &Span<'_, K>,
        cursor: &mut Cursor,
        visit: &mut Visit<'_, K, P>,
    ) -> ControlFlow<()> {
        self.tree.get().map_or(ControlFlow::Continue(()), |tree| tree.walk(span, cursor, visit))
    }

    pub fn walk_all(
        &self,
        ranges: Vec<KeyRange<'_, K>>,
        st: Timestamp,
        visit: &mut Visit<'_, K, P>,
    ) -> ControlFlow<()> {
        self.tree.get().map_or(ControlFlow::Continue(()), |tree| tree.walk_all(ranges, st, visit))
    }

    pub fn sort<'k>(&self, count: usize, key_at: &dyn Fn(usize) -> &'k K) -> Option<Vec<usize>> {
        self.tree.get().map(|tree| tree.sort(count, key_at))
    }

    /// Moves the keys from the shards to a tree. The caller holds every latch.
    pub fn order(&self)
    where
        K: Ord,
    {
        let shards = ShardId::all().map(|shard| self.shards.write(shard)).collect();
        let mut moving = Moving { shards, entries: Vec::new() };
        if self.is_ordered() {
            return;
        }
        ShardId::all().for_each(|shard| moving.take_from(shard, self.shards.hasher()));
        moving.entries.sort_unstable_by(|left, right| left.1.cmp(&right.1));
        let firsts = moving.entries.iter().step_by(APPENDED_KEYS).skip(1);
        let separators = firsts.map(|(_, key, _)| key.clone()).collect();

        // No more user code runs, so the entries will not have to go back.
        moving.shards.iter_mut().for_each(|shard| drop(shard.take()));
        let entries = mem::take(&mut moving.entries).into_iter();
        let tree = Tree::new(self.shards.hasher().clone(), entries, separators);
        self.tree.get_or_init(|| Box::new(Disposable::new(tree)));
    }

    pub fn clear(&self) {
        for shard in ShardId::all() {
            let entries = self.shards.write(shard).take();
            drop(entries);
        }
        if let Some(tree) = self.tree.get() {
            tree.clear();
        }
    }
}

/// Finds an entry again without running the user's `Eq`.
fn is_at<K, P>(address: *const Versions<P>) -> impl Fn(&K, &Versions<P>) -> bool {
    move |_, versions| ptr::eq(versions, address)
}

/// Entries on their way from the shards to a tree. If the user's code panics, they go back.
struct Moving<'a, K: Key, P> {
    shards: Vec<Shard<'a, K, P>>,
    entries: Vec<(KeyHash, K, Versions<P>)>,
}

impl<K: Key, P> Moving<'_, K, P> {
    fn take_from(&mut self, shard: ShardId, hasher: &KeyHasher) {
        let (shard, mut listed) = (&mut self.shards[shard.index()], Vec::new());
        shard.for_each(&mut |key, versions| {
            listed.push((hasher.hash(key), ptr::from_ref(versions)))
        });
        for (hash, address) in listed {
            if let Some((key, versions)) = shard.remove(hash, is_at(address)) {
                self.entries.push((hash, key, versions));
            }
        }
    }
}

impl<K: Key, P> Drop for Moving<'_, K, P> {
    fn drop(&mut self) {
        while let Some((hash, key, versions)) = self.entries.pop() {
            self.shards[ShardId::of(hash).index()].insert(hash, key, versions);
        }
    }
}
