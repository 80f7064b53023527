//! Hashing a key, once for a transaction, and the shard that this gives.

use std::hash::{Hash, Hasher};
use std::num::NonZeroUsize;
use std::sync::LazyLock;
use std::thread;

use foldhash::SharedSeed;
use foldhash::quality::FoldHasher;

pub(crate) const MAX_SHARDS: usize = 1024;
/// A shard's own table uses the top seven bits and the bottom ones.
const SHARD_SHIFT: u32 = 40;

/// A key's hash under its table's seed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct KeyHash(pub u64);

impl KeyHash {
    #[inline]
    pub fn shard_index(self) -> usize {
        (self.0 >> SHARD_SHIFT) as usize % MAX_SHARDS
    }
}

#[derive(Clone)]
pub(crate) struct KeyHasher {
    seed: u64,
    shared_seed: SharedSeed,
    /// Clears the bits that would name a shard beyond this machine's number.
    mask: u64,
}

impl KeyHasher {
    /// `seed` must be unpredictable, because services take their keys from strangers.
    pub fn new(seed: u64) -> Self {
        let mask = !(((MAX_SHARDS - shard_count()) as u64) << SHARD_SHIFT);
        Self { seed, shared_seed: SharedSeed::from_u64(seed), mask }
    }

    #[inline]
    pub fn hash<Q: Hash + ?Sized>(&self, key: &Q) -> KeyHash {
        let mut hasher = FoldHasher::with_seed(self.seed, &self.shared_seed);
        key.hash(&mut hasher);
        KeyHash(hasher.finish() & self.mask)
    }
}

pub(crate) fn core_count() -> usize {
    static CORES: LazyLock<usize> =
        LazyLock::new(|| thread::available_parallelism().map_or(1, NonZeroUsize::get));
    *CORES
}

/// Commits to one shard take turns, and a resize blocks it, so there are many more than cores.
pub(crate) fn shard_count() -> usize {
    (core_count() * 16).next_power_of_two().clamp(256, MAX_SHARDS)
}
