//! dashmap: each shard is a list behind a lock.

use std::mem;

use super::locks::{RwLock, RwLockReadGuard, RwLockWriteGuard};
use super::{KeyHash, KeyHasher};
use crate::sync::ShardId;

/// Each is boxed, because the index knows an entry by its address while others are removed.
type Entries<K, V> = Vec<Box<(KeyHash, K, V)>>;

pub(crate) struct ShardedMap<K, V> {
    shards: Vec<RwLock<Entries<K, V>>>,
    hasher: KeyHasher,
}

impl<K, V> ShardedMap<K, V> {
    pub fn new(hasher: KeyHasher) -> Self {
        Self { shards: ShardId::all().map(|_| RwLock::new(Vec::new())).collect(), hasher }
    }

    pub fn hasher(&self) -> &KeyHasher {
        &self.hasher
    }

    pub fn read(&self, shard: ShardId) -> ReadShard<'_, K, V> {
        ReadShard(self.shards[shard.index()].read())
    }

    pub fn prefetch(&self, _: impl Iterator<Item = KeyHash>) {}

    pub fn write(&self, shard: ShardId) -> WriteShard<'_, K, V> {
        WriteShard(self.shards[shard.index()].write())
    }

    pub fn try_write(&self, shard: ShardId) -> Option<WriteShard<'_, K, V>> {
        self.shards[shard.index()].try_write().map(WriteShard)
    }
}

fn place_of<K, V>(
    entries: &Entries<K, V>,
    hash: KeyHash,
    mut is: impl FnMut(&K, &V) -> bool,
) -> Option<usize> {
    entries.iter().position(|entry| entry.0 == hash && is(&entry.1, &entry.2))
}

pub(crate) struct ReadShard<'a, K, V>(RwLockReadGuard<'a, Entries<K, V>>);

impl<K, V> ReadShard<'_, K, V> {
    pub fn find(&self, hash: KeyHash, is: impl FnMut(&K, &V) -> bool) -> Option<(&K, &V)> {
        let (_, key, value) = &*self.0[place_of(&self.0, hash, is)?];
        Some((key, value))
    }
}

pub(crate) struct WriteShard<'a, K, V>(RwLockWriteGuard<'a, Entries<K, V>>);

impl<K, V> WriteShard<'_, K, V> {
    pub fn find(&mut self, hash: KeyHash, is: impl FnMut(&K, &V) -> bool) -> Option<(&K, &mut V)> {
        let place = place_of(&self.0, hash, is)?;
        let (_, key, value) = &mut *self.0[place];
        Some((key, value))
    }

    pub fn insert(&mut self, hash: KeyHash, key: K, value: V) {
        self.0.push(Box::new((hash, key, value)));
    }

    pub fn remove(&mut self, hash: KeyHash, is: impl FnMut(&K, &V) -> bool) -> Option<(K, V)> {
        let place = place_of(&self.0, hash, is)?;
        let (_, key, value) = *self.0.remove(place);
        Some((key, value))
    }

    pub fn reserve(&mut self, additional: usize) {
        self.0.reserve(additional);
    }

    pub fn shrink_to_fit(&mut self) {}

    pub fn shrink_if_sparse(&mut self) {}

    pub fn take(&mut self) -> impl Sized + use<K, V> {
        mem::take(&mut *self.0)
    }

    pub fn for_each(&mut self, visit: &mut dyn FnMut(&K, &V)) {
        self.0.iter().for_each(|entry| visit(&entry.1, &entry.2));
    }
}
