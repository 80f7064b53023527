//! dashmap: two shards, each a list behind a lock. Even integers are in one and odd ones in the other.
//!
//! Loom's own `try_read` and `try_write` will not do. It blocks a thread that is about to try a lock
//! when another takes it, and it never looks for the order in which the attempt fails. So an attempt
//! here consults a count of the holders, and races with both taking and releasing through a [`Contact`].

use std::hash::{Hash, Hasher};
use std::sync::Mutex;

use loom::sync::{RwLockReadGuard, RwLockWriteGuard};

use super::schedule::{Contact, without_switching};
use super::{RwLock, shard_count, unseen};
use crate::sync::{KeyHash, ShardId};

type Entries<K, V> = Vec<(KeyHash, K, V)>;

pub(crate) struct ShardedMap<K, V>(Vec<Shard<K, V>>);

struct Shard<K, V> {
    entries: RwLock<Entries<K, V>>,
    holders: Holders,
}

#[derive(Default)]
struct Holders {
    modes: Mutex<Vec<Mode>>,
    contact: Contact,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    Read,
    Write,
}

impl Holders {
    fn enter(&self, mode: Mode) -> Holder<'_> {
        self.contact.touch();
        unseen(&self.modes).push(mode);
        Holder(self)
    }

    fn would_admit(&self, mode: Mode) -> bool {
        self.contact.step();
        unseen(&self.modes).iter().all(|&held| (held, mode) == (Mode::Read, Mode::Read))
    }
}

/// It is declared before the lock's guard, so that the lock is still held during its step.
struct Holder<'a>(&'a Holders);

impl Drop for Holder<'_> {
    fn drop(&mut self) {
        self.0.contact.step();
        unseen(&self.0.modes).pop();
    }
}

struct ByteSum(u64);

impl Hasher for ByteSum {
    fn write(&mut self, bytes: &[u8]) {
        self.0 += bytes.iter().copied().map(u64::from).sum::<u64>();
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

impl<K, V> ShardedMap<K, V> {
    pub fn new(_seed: u64) -> Self {
        let shard = |_| Shard { entries: RwLock::new(Vec::new()), holders: Holders::default() };
        Self(ShardId::all().map(shard).collect())
    }

    pub fn hash<Q: Hash + ?Sized>(&self, key: &Q) -> KeyHash {
        let mut hasher = ByteSum(0);
        key.hash(&mut hasher);
        KeyHash(hasher.finish())
    }

    pub fn shard_of(&self, hash: KeyHash) -> ShardId {
        ShardId(hash.0 as usize % shard_count())
    }

    pub fn read(&self, shard: ShardId) -> ReadShard<'_, K, V> {
        let Shard { entries, holders } = &self.0[shard.0];
        ReadShard { entries: entries.read(), _holder: holders.enter(Mode::Read) }
    }

    pub fn try_read(&self, shard: ShardId) -> Option<ReadShard<'_, K, V>> {
        let is_free = self.0[shard.0].holders.would_admit(Mode::Read);
        is_free.then(|| without_switching(|| self.read(shard)))
    }

    pub fn write(&self, shard: ShardId) -> WriteShard<'_, K, V> {
        let Shard { entries, holders } = &self.0[shard.0];
        WriteShard { entries: entries.write(), _holder: holders.enter(Mode::Write) }
    }

    pub fn try_write(&self, shard: ShardId) -> Option<WriteShard<'_, K, V>> {
        let is_free = self.0[shard.0].holders.would_admit(Mode::Write);
        is_free.then(|| without_switching(|| self.write(shard)))
    }
}

fn place_of<K, V>(
    entries: &Entries<K, V>,
    hash: KeyHash,
    mut is: impl FnMut(&K, &V) -> bool,
) -> Option<usize> {
    entries.iter().position(|(stored, key, value)| *stored == hash && is(key, value))
}

pub(crate) struct ReadShard<'a, K, V> {
    _holder: Holder<'a>,
    entries: RwLockReadGuard<'a, Entries<K, V>>,
}

impl<K, V> ReadShard<'_, K, V> {
    pub fn find(&self, hash: KeyHash, is: impl FnMut(&K, &V) -> bool) -> Option<&V> {
        place_of(&self.entries, hash, is).map(|place| &self.entries[place].2)
    }
}

pub(crate) struct WriteShard<'a, K, V> {
    _holder: Holder<'a>,
    entries: RwLockWriteGuard<'a, Entries<K, V>>,
}

impl<K, V> WriteShard<'_, K, V> {
    pub fn find(&mut self, hash: KeyHash, is: impl FnMut(&K, &V) -> bool) -> Option<&mut V> {
        self.find_entry(hash, is).map(|(_, value)| value)
    }

    pub fn find_entry(
        &mut self,
        hash: KeyHash,
        is: impl FnMut(&K, &V) -> bool,
    ) -> Option<(&K, &mut V)> {
        let place = place_of(&self.entries, hash, is)?;
        let (_, key, value) = &mut self.entries[place];
        Some((key, value))
    }

    pub fn insert(&mut self, hash: KeyHash, key: K, value: V) {
        self.entries.push((hash, key, value));
    }

    pub fn remove(&mut self, hash: KeyHash, is: impl FnMut(&K, &V) -> bool) -> Option<K> {
        place_of(&self.entries, hash, is).map(|place| self.entries.remove(place).1)
    }

    pub fn reserve(&mut self, additional: usize) {
        self.entries.reserve(additional);
    }

    pub fn shrink_to_fit(&mut self) {}

    pub fn shrink_if_sparse(&mut self) {
        self.entries.shrink_to_fit();
    }

    pub fn clear(&mut self) {
        self.entries.clear();
    }

    pub fn for_each(&mut self, mut visit: impl FnMut(&K, &V)) {
        self.entries.iter().for_each(|(_, key, value)| visit(key, value));
    }
}
