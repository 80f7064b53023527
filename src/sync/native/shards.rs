//! dashmap, with its shards in the open: a commit holds several at once, and hashes a key only once.

use std::hash::{Hash, Hasher};
use std::mem;

use dashmap::{DashMap, RwLockReadGuard, RwLockWriteGuard, SharedValue};
use foldhash::SharedSeed;
use foldhash::quality::{FixedState, FoldHasher};
use hashbrown::raw::RawTable;

use super::{pacing, shard_count};
use crate::sync::{KeyHash, ShardId};

type Shard<K, V> = RawTable<(K, SharedValue<V>)>;
/// Keys are hashed by [`Seed`], and never by the map.
type Map<K, V> = DashMap<K, V, FixedState>;

pub(crate) struct ShardedMap<K, V> {
    map: Map<K, V>,
    seed: Seed,
}

struct Seed(u64, SharedSeed);

impl Seed {
    #[inline]
    fn hash_one<Q: Hash + ?Sized>(&self, key: &Q) -> u64 {
        let mut hasher = FoldHasher::with_seed(self.0, &self.1);
        key.hash(&mut hasher);
        hasher.finish()
    }
}

impl<K: Hash + Eq, V> ShardedMap<K, V> {
    /// `seed` must be unpredictable, because services take their keys from strangers.
    pub fn new(seed: u64) -> Self {
        let map = DashMap::with_hasher_and_shard_amount(FixedState::default(), shard_count());
        Self { map, seed: Seed(seed, SharedSeed::from_u64(seed)) }
    }

    #[inline]
    pub fn hash<Q: Hash + ?Sized>(&self, key: &Q) -> KeyHash {
        KeyHash(self.seed.hash_one(key))
    }

    #[inline]
    pub fn shard_of(&self, hash: KeyHash) -> ShardId {
        ShardId(self.map.determine_shard(hash.0 as usize))
    }

    #[inline]
    pub fn read(&self, shard: ShardId) -> ReadShard<'_, K, V> {
        ReadShard(self.map.shards()[shard.0].read())
    }

    #[inline]
    pub fn try_read(&self, shard: ShardId) -> Option<ReadShard<'_, K, V>> {
        self.map.shards()[shard.0].try_read().map(ReadShard)
    }

    #[inline]
    pub fn write(&self, shard: ShardId) -> WriteShard<'_, K, V> {
        let lock = &self.map.shards()[shard.0];
        let table = lock.try_write().unwrap_or_else(|| {
            // Standing aside for readers would help nobody.
            if lock.is_locked_exclusive() {
                pacing::note_wait();
            }
            lock.write()
        });
        WriteShard { table, hasher: &self.seed }
    }

    #[inline]
    pub fn try_write(&self, shard: ShardId) -> Option<WriteShard<'_, K, V>> {
        Some(WriteShard { table: self.map.shards()[shard.0].try_write()?, hasher: &self.seed })
    }
}

pub(crate) struct ReadShard<'a, K, V>(RwLockReadGuard<'a, Shard<K, V>>);

impl<K, V> ReadShard<'_, K, V> {
    #[inline]
    pub fn find(&self, hash: KeyHash, mut is: impl FnMut(&K, &V) -> bool) -> Option<&V> {
        self.0.get(hash.0, |(key, value)| is(key, value.get())).map(|(_, value)| value.get())
    }
}

pub(crate) struct WriteShard<'a, K, V> {
    table: RwLockWriteGuard<'a, Shard<K, V>>,
    hasher: &'a Seed,
}

impl<K: Hash + Eq, V> WriteShard<'_, K, V> {
    #[inline]
    pub fn find(&mut self, hash: KeyHash, is: impl FnMut(&K, &V) -> bool) -> Option<&mut V> {
        self.find_entry(hash, is).map(|(_, value)| value)
    }

    #[inline]
    pub fn find_entry(
        &mut self,
        hash: KeyHash,
        mut is: impl FnMut(&K, &V) -> bool,
    ) -> Option<(&K, &mut V)> {
        let found = self.table.get_mut(hash.0, |(key, value)| is(key, value.get()));
        found.map(|(key, value)| (&*key, value.get_mut()))
    }

    /// Adds a key that is not there.
    #[inline(always)]
    pub fn insert(&mut self, hash: KeyHash, key: K, value: V) {
        if self.table.len() == self.table.capacity() {
            self.reserve(1);
        }
        let entry = (key, SharedValue::new(value));
        self.table.insert(hash.0, entry, |(key, _)| self.hasher.hash_one(key));
    }

    pub fn remove(&mut self, hash: KeyHash, mut is: impl FnMut(&K, &V) -> bool) -> Option<K> {
        self.table.remove_entry(hash.0, |(key, value)| is(key, value.get())).map(|(key, _)| key)
    }

    pub fn reserve(&mut self, additional: usize) {
        let needed = self.table.len() + additional;
        if self.table.capacity() < needed {
            // Left alone, a half-empty table would rehash in place, which drops entries if the
            // user's `Hash` panics. Moving to a new allocation does not.
            self.table.shrink_to(needed, |(key, _)| self.hasher.hash_one(key));
            self.table.reserve(additional, |(key, _)| self.hasher.hash_one(key));
        }
    }

    pub fn shrink_to_fit(&mut self) {
        self.table.shrink_to(0, |(key, _)| self.hasher.hash_one(key));
    }

    pub fn shrink_if_sparse(&mut self) {
        let len = self.table.len();
        if len * 8 < self.table.buckets() {
            self.table.shrink_to(len * 2, |(key, _)| self.hasher.hash_one(key));
        }
    }

    pub fn clear(&mut self) {
        *self.table = RawTable::new();
    }

    pub fn for_each(&mut self, mut visit: impl FnMut(&K, &V)) {
        if self.table.is_empty() {
            return;
        }
        // dashmap iterates safely only over a whole map, so lend this shard to an empty one.
        let map = DashMap::with_hasher_and_shard_amount(FixedState::default(), 2);
        let mut loan = Loan { owner: &mut self.table, map };
        loan.exchange();
        loan.map.retain(|key, value| {
            visit(key, value);
            true
        });
    }
}

/// Hands a shard's entries back to it, even if the visitor panics.
struct Loan<'a, K: Hash + Eq, V> {
    owner: &'a mut Shard<K, V>,
    map: Map<K, V>,
}

impl<K: Hash + Eq, V> Loan<'_, K, V> {
    fn exchange(&mut self) {
        mem::swap(self.owner, self.map.shards_mut()[0].get_mut());
    }
}

impl<K: Hash + Eq, V> Drop for Loan<'_, K, V> {
    fn drop(&mut self) {
        self.exchange();
    }
}
