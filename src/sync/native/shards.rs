//! dashmap, with its shards in the open, so that a key is hashed only once.
//!
//! Its lock lets new readers pass a waiting writer for ever, so each has a [`Turnstile`].

use std::hash::Hash;
use std::mem;

use dashmap::{DashMap, RwLockReadGuard, RwLockWriteGuard, SharedValue};
use foldhash::quality::FixedState;
use hashbrown::raw::RawTable;
use smallvec::SmallVec;

use super::hash::{KeyHash, KeyHasher, shard_count};
use super::spin::spin_for;
use crate::prefetch::{prefetch, prefetch_bytes};
use crate::sync::shard::{PREFETCH_GROUP, ShardId};
use crate::sync::turnstile::Turnstile;

type Shard<K, V> = RawTable<(K, SharedValue<V>)>;
/// Keys are hashed by the [`KeyHasher`], and never by the map.
type Map<K, V> = DashMap<K, V, FixedState>;

pub(crate) struct ShardedMap<K, V> {
    map: Map<K, V>,
    turnstiles: Box<[Turnstile]>,
    hasher: KeyHasher,
}

fn new_turnstiles() -> Box<[Turnstile]> {
    ShardId::all().map(|_| Turnstile::default()).collect()
}

/// Returns once `try_lock` has succeeded, or else after running `lock` at the front of the queue.
#[cold]
fn lock_fairly(turnstile: &Turnstile, lock: &mut dyn FnMut(Wait) -> bool) {
    if spin_for(|| (turnstile.is_open() && lock(Wait::No)).then_some(())).is_none() {
        let _front = turnstile.claim(None);
        lock(Wait::Yes);
    }
}

#[derive(PartialEq, Eq)]
enum Wait {
    Yes,
    No,
}

impl<K: Hash + Eq, V> ShardedMap<K, V> {
    pub fn new(hasher: KeyHasher) -> Self {
        let map = DashMap::with_hasher_and_shard_amount(FixedState::default(), shard_count());
        Self { map, turnstiles: new_turnstiles(), hasher }
    }

    #[inline]
    pub fn hasher(&self) -> &KeyHasher {
        &self.hasher
    }

    #[inline]
    pub fn read(&self, shard: ShardId) -> ReadShard<'_, K, V> {
        if self.turnstiles[shard.index()].is_open()
            && let Some(table) = self.map.shards()[shard.index()].try_read()
        {
            return ReadShard(table);
        }
        self.read_contended(shard)
    }

    /// Starts bringing the places of the first [`PREFETCH_GROUP`] hashes into the cache. It never waits.
    pub fn prefetch(&self, hashes: impl Iterator<Item = KeyHash>) {
        let lock = |hash| &self.map.shards()[ShardId::of(hash).index()];
        // In three passes, since taking a lock waits for every prefetch before it to find its page.
        let hashes: SmallVec<[_; PREFETCH_GROUP]> = hashes.take(PREFETCH_GROUP).collect();
        hashes.iter().for_each(|hash| prefetch(&**lock(*hash)));
        let place = |hash: &KeyHash| Some(Place::of(&*lock(*hash).try_read()?, *hash));
        let places: SmallVec<[_; PREFETCH_GROUP]> = hashes.iter().filter_map(place).collect();
        for place in places {
            prefetch_bytes(place.control_bytes, GROUP_BYTES);
            place.prefetch_entries();
        }
    }

    #[cold]
    fn read_contended(&self, shard: ShardId) -> ReadShard<'_, K, V> {
        let (lock, mut table) = (&self.map.shards()[shard.index()], None);
        lock_fairly(&self.turnstiles[shard.index()], &mut |wait| {
            table = if wait == Wait::Yes { Some(lock.read()) } else { lock.try_read() };
            table.is_some()
        });
        ReadShard(table.expect("waiting for a lock ends with it"))
    }

    #[inline]
    pub fn write(&self, shard: ShardId) -> WriteShard<'_, K, V> {
        self.try_write(shard).unwrap_or_else(|| self.write_contended(shard))
    }

    #[inline]
    pub fn try_write(&self, shard: ShardId) -> Option<WriteShard<'_, K, V>> {
        if !self.turnstiles[shard.index()].is_open() {
            return None;
        }
        let table = self.map.shards()[shard.index()].try_write()?;
        Some(WriteShard { table, hasher: &self.hasher })
    }

    #[cold]
    fn write_contended(&self, shard: ShardId) -> WriteShard<'_, K, V> {
        let (lock, mut table) = (&self.map.shards()[shard.index()], None);
        lock_fairly(&self.turnstiles[shard.index()], &mut |wait| {
            table = if wait == Wait::Yes { Some(lock.write()) } else { lock.try_write() };
            table.is_some()
        });
        WriteShard { table: table.expect("waiting for a lock ends with it"), hasher: &self.hasher }
    }
}

/// The control bytes that hashbrown reads at once.
const GROUP_BYTES: usize = 16;

/// Of a larger entry, the rest is fetched as it is read.
const PREFETCHED_ENTRY_BYTES: usize = 512;
/// Up to this size it pays to ask for two.
const SMALL_ENTRY_BYTES: usize = 128;

/// The addresses where the search for a hash begins.
struct Place {
    control_bytes: usize,
    entries: usize,
    entry_bytes: usize,
}

impl Place {
    /// An entry is usually in the first bucket that its hash names, or the next. Buckets run down from the
    /// control bytes.
    #[inline]
    fn of<T>(table: &RawTable<T>, hash: KeyHash) -> Self {
        let (origin, home) = (table.data_end(), hash.0 as usize & (table.buckets() - 1));
        let buckets = if size_of::<T>() <= SMALL_ENTRY_BYTES { 2 } else { 1 };
        let entries = origin.as_ptr().wrapping_sub(home + buckets).addr();
        let entry_bytes = PREFETCHED_ENTRY_BYTES.min(buckets * size_of::<T>());
        Self { control_bytes: origin.addr().get() + home, entries, entry_bytes }
    }

    /// It spares waiting first for the control bytes and then for them.
    #[inline]
    fn prefetch_entries(&self) {
        prefetch_bytes(self.entries, self.entry_bytes);
    }
}

pub(crate) struct ReadShard<'a, K, V>(RwLockReadGuard<'a, Shard<K, V>>);

impl<K, V> ReadShard<'_, K, V> {
    #[inline]
    pub fn find(&self, hash: KeyHash, mut is: impl FnMut(&K, &V) -> bool) -> Option<(&K, &V)> {
        Place::of(&self.0, hash).prefetch_entries();
        let found = self.0.get(hash.0, |(key, value)| is(key, value.get()));
        found.map(|(key, value)| (key, value.get()))
    }
}

pub(crate) struct WriteShard<'a, K, V> {
    table: RwLockWriteGuard<'a, Shard<K, V>>,
    hasher: &'a KeyHasher,
}

impl<K: Hash + Eq, V> WriteShard<'_, K, V> {
    #[inline]
    pub fn find(
        &mut self,
        hash: KeyHash,
        mut is: impl FnMut(&K, &V) -> bool,
    ) -> Option<(&K, &mut V)> {
        Place::of(&self.table, hash).prefetch_entries();
        let found = self.table.get_mut(hash.0, |(key, value)| is(key, value.get()));
        found.map(|(key, value)| (&*key, value.get_mut()))
    }

    /// Adds an entry, without looking for an equal key.
    #[inline]
    pub fn insert(&mut self, hash: KeyHash, key: K, value: V) {
        if self.table.len() == self.table.capacity() {
            self.reserve(1);
        }
        self.table.insert(hash.0, (key, SharedValue::new(value)), rehash(self.hasher));
    }

    pub fn remove(&mut self, hash: KeyHash, mut is: impl FnMut(&K, &V) -> bool) -> Option<(K, V)> {
        let removed = self.table.remove_entry(hash.0, |(key, value)| is(key, value.get()));
        removed.map(|(key, value)| (key, value.into_inner()))
    }

    #[cold]
    pub fn reserve(&mut self, additional: usize) {
        let needed = self.table.len() + additional;
        if self.table.capacity() < needed {
            // Left alone, a half-empty table would rehash in place, which drops entries if the
            // user's `Hash` panics. Moving to a new allocation does not.
            self.shrink_to(needed);
            self.table.reserve(additional, rehash(self.hasher));
        }
    }

    pub fn shrink_to_fit(&mut self) {
        self.shrink_to(0);
    }

    pub fn shrink_if_sparse(&mut self) {
        if self.table.len() * 8 < self.table.buckets() {
            self.shrink_to(self.table.len() * 2);
        }
    }

    #[inline(never)]
    fn shrink_to(&mut self, capacity: usize) {
        self.table.shrink_to(capacity, rehash(self.hasher));
    }

    /// Empties the shard, and gives what it held, to be dropped after the lock.
    pub fn take(&mut self) -> impl Sized + use<K, V> {
        mem::take(&mut *self.table)
    }

    pub fn for_each(&mut self, visit: &mut dyn FnMut(&K, &V)) {
        if self.table.is_empty() {
            return;
        }
        // dashmap iterates safely only over a whole map, so move this shard into an empty one.
        let map = DashMap::with_hasher_and_shard_amount(FixedState::default(), 2);
        let mut moved = MovedShard { origin: &mut self.table, map };
        moved.exchange();
        moved.map.retain(|key, value| {
            visit(key, value);
            true
        });
    }
}

/// One closure type for every call, so that hashbrown's resizing is compiled once.
fn rehash<K: Hash, V>(hasher: &KeyHasher) -> impl Fn(&(K, V)) -> u64 {
    |(key, _)| hasher.hash(key).0
}

/// Hands a shard's entries back to it, even if the visitor panics.
struct MovedShard<'a, K: Hash + Eq, V> {
    origin: &'a mut Shard<K, V>,
    map: Map<K, V>,
}

impl<K: Hash + Eq, V> MovedShard<'_, K, V> {
    fn exchange(&mut self) {
        mem::swap(self.origin, self.map.shards_mut()[0].get_mut());
    }
}

impl<K: Hash + Eq, V> Drop for MovedShard<'_, K, V> {
    fn drop(&mut self) {
        self.exchange();
    }
}
