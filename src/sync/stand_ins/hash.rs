//! Two shards, with even integers in one and odd ones in the other.

use std::hash::{Hash, Hasher};

pub(crate) const MAX_SHARDS: usize = 2;

pub(crate) fn shard_count() -> usize {
    MAX_SHARDS
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct KeyHash(pub u64);

impl KeyHash {
    pub fn shard_index(self) -> usize {
        self.0 as usize % MAX_SHARDS
    }
}

#[derive(Clone)]
pub(crate) struct KeyHasher;

impl KeyHasher {
    pub fn new(_seed: u64) -> Self {
        Self
    }

    pub fn hash<Q: Hash + ?Sized>(&self, key: &Q) -> KeyHash {
        let mut hasher = ByteSum(0);
        key.hash(&mut hasher);
        KeyHash(hasher.finish())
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
