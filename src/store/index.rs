//! A table's keys: the sharded map that both stores are built on, and the optional order beside it.

use std::borrow::Borrow;
use std::hash::Hash;
use std::ops::{Bound, ControlFlow};

use smallvec::SmallVec;

use crate::sync::{KeyHash, OnceLock, OrderedSet, ShardId, ShardedMap, WriteShard};
use crate::{Key, Timestamp};

/// Up to this many latches are held without allocating, and ordered without sorting.
const FEW_SHARDS: usize = 4;

pub(crate) type KeyRange<'a, K> = (Bound<&'a K>, Bound<&'a K>);

/// What a store keeps for one key.
pub(crate) trait Slot: Send + Sync + 'static {
    /// The newest commit that wrote the key. `None` only after its first was revoked.
    fn last_write(&self) -> Option<Timestamp>;

    /// Takes back the newest version.
    fn revoke(&mut self);
}

/// An ordered set of keys, behind a trait so that only ordered tables need `K: Ord`.
///
/// A key is added and removed under its latch. It is added before the commit that writes it takes a
/// timestamp, and removed only with its slot; so a walk finds every key that a pinned snapshot shows.
pub(crate) trait KeyOrder<K>: Send + Sync {
    fn insert(&self, key: K);
    fn remove(&self, key: &K);
    fn clear(&self);
    fn walk(
        &self,
        range: KeyRange<'_, K>,
        backwards: bool,
        visit: &mut dyn FnMut(&K) -> ControlFlow<()>,
    );
}

impl<K: Key + Ord> KeyOrder<K> for OrderedSet<K> {
    fn insert(&self, key: K) {
        OrderedSet::insert(self, key);
    }

    fn remove(&self, key: &K) {
        OrderedSet::remove(self, key);
    }

    fn clear(&self) {
        OrderedSet::clear(self);
    }

    fn walk(
        &self,
        range: KeyRange<'_, K>,
        backwards: bool,
        visit: &mut dyn FnMut(&K) -> ControlFlow<()>,
    ) {
        OrderedSet::walk(self, range, backwards, visit);
    }
}

pub(crate) struct Index<K, S> {
    pub shards: ShardedMap<K, S>,
    /// Set only while every shard is latched.
    order: OnceLock<Box<dyn KeyOrder<K>>>,
}

impl<K: Key, S: Slot> Index<K, S> {
    pub fn new(hash_seed: u64) -> Self {
        Self { shards: ShardedMap::new(hash_seed), order: OnceLock::new() }
    }

    #[inline]
    pub fn hash<Q: Hash + ?Sized>(&self, key: &Q) -> KeyHash {
        self.shards.hash(key)
    }

    /// Gives `read` the key's slot, waiting for any commit that has it latched.
    #[inline]
    pub fn read<Q: Eq + ?Sized, R>(
        &self,
        hash: KeyHash,
        key: &Q,
        read: impl FnOnce(Option<&S>) -> R,
    ) -> R
    where
        K: Borrow<Q>,
    {
        let shard = self.shards.read(self.shards.shard_of(hash));
        read(shard.find(hash, |stored, _| stored.borrow() == key))
    }

    /// Gives `read` the equal key that the table holds.
    #[cold]
    pub fn read_key<Q: Eq + ?Sized, R>(
        &self,
        hash: KeyHash,
        key: &Q,
        read: impl FnOnce(Option<&K>) -> R,
    ) -> R
    where
        K: Borrow<Q>,
    {
        let mut shard = self.shards.write(self.shards.shard_of(hash));
        read(shard.find_entry(hash, |held, _| held.borrow() == key).map(|(held, _)| held))
    }

    /// A guard that holds nothing yet.
    #[inline]
    pub fn latches(&self) -> Latches<'_, K, S> {
        Latches { shards: &self.shards, held: SmallVec::new() }
    }

    #[inline]
    pub fn order(&self) -> Option<&dyn KeyOrder<K>> {
        self.order.get().map(|order| &**order)
    }

    /// Starts keeping the keys in order. Reads and commits of the table wait while they are sorted.
    pub fn keep_order(&self)
    where
        K: Ord,
    {
        if self.order.get().is_none() {
            let mut latches = self.latches();
            latches.take_all();
            self.order.get_or_init(|| {
                let mut keys = Vec::new();
                latches.for_each(|key, _| keys.push(key.clone()));
                // In order, so that neighbours in a scan are neighbours in memory.
                keys.sort_unstable();
                let order = OrderedSet::new();
                keys.into_iter().for_each(|key| order.insert(key));
                Box::new(order)
            });
        }
    }

    pub fn keys_in(&self, shard: ShardId) -> Vec<K> {
        let mut keys = Vec::new();
        self.shards.write(shard).for_each(|key, _| keys.push(key.clone()));
        keys
    }

    /// Returns once every commit to this table that already has a timestamp has finished.
    pub fn await_stamped_commits(&self) {
        ShardId::all().for_each(|shard| drop(self.shards.read(shard)));
    }

    /// Removes a slot from its latched shard.
    pub fn remove(
        &self,
        shard: &mut WriteShard<'_, K, S>,
        hash: KeyHash,
        is: impl FnMut(&K, &S) -> bool,
    ) {
        if let Some((key, order)) = shard.remove(hash, is).zip(self.order()) {
            order.remove(&key);
        }
        shard.shrink_if_sparse();
    }

    pub fn clear(&self) {
        ShardId::all().for_each(|shard| self.shards.write(shard).clear());
        self.order().inspect(|order| order.clear());
    }
}

/// Latched shards of one table. Dropping it releases them.
///
/// Latches are taken by table and then by shard, both ascending, so commits cannot deadlock.
pub(crate) struct Latches<'a, K, S> {
    shards: &'a ShardedMap<K, S>,
    held: SmallVec<[(ShardId, WriteShard<'a, K, S>); FEW_SHARDS]>,
}

impl<'a, K: Key, S: Slot> Latches<'a, K, S> {
    /// Latches the shards of these keys.
    #[inline]
    pub fn take(&mut self, hashes: impl ExactSizeIterator<Item = KeyHash> + Clone) {
        let map = self.shards;
        let shards = hashes.map(|hash| map.shard_of(hash));
        if shards.len() > FEW_SHARDS {
            let mut sorted: Vec<_> = shards.collect();
            sorted.sort_unstable();
            sorted.dedup();
            return sorted.into_iter().for_each(|shard| self.take_next(shard));
        }
        let mut last = None;
        while let Some(shard) = shards.clone().filter(|shard| Some(*shard) > last).min() {
            self.take_next(shard);
            last = Some(shard);
        }
    }

    pub fn take_all(&mut self) {
        ShardId::all().for_each(|shard| self.take_next(shard));
    }

    #[inline]
    fn take_next(&mut self, shard: ShardId) {
        self.held.push((shard, self.shards.write(shard)));
    }

    #[inline]
    pub fn try_shard(&mut self, hash: KeyHash) -> Option<&mut WriteShard<'a, K, S>> {
        let wanted = self.shards.shard_of(hash);
        let held = &mut self.held[..];
        let place = if held.len() > FEW_SHARDS {
            held.binary_search_by_key(&wanted, |(shard, _)| *shard).ok()
        } else {
            held.iter().position(|(shard, _)| *shard == wanted)
        };
        Some(&mut held[place?].1)
    }

    /// The shard of a key that was named when latching.
    #[inline]
    pub fn shard(&mut self, hash: KeyHash) -> &mut WriteShard<'a, K, S> {
        self.try_shard(hash).expect("a commit latches the shard of every key in its buffer")
    }

    /// The newest commit that wrote a key that was named when latching.
    #[inline]
    pub fn last_write(&mut self, hash: KeyHash, key: &K) -> Option<Timestamp> {
        self.shard(hash).find(hash, |stored, _| stored == key)?.last_write()
    }

    pub fn for_each(&mut self, mut visit: impl FnMut(&K, &S)) {
        self.held.iter_mut().for_each(|(_, shard)| shard.for_each(&mut visit));
    }

    #[inline]
    pub fn release(&mut self) {
        self.held.clear();
    }
}
