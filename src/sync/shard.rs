//! The parts into which hashes divide a table's keys.

use super::primitives::{KeyHash, shard_count};

/// About as many cache misses as a core can have under way.
pub(crate) const PREFETCH_GROUP: usize = 16;

/// A shard of a table. Latches are taken in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ShardId(u16);

impl ShardId {
    #[inline]
    pub fn of(hash: KeyHash) -> Self {
        Self::nth(hash.shard_index())
    }

    #[inline]
    pub fn nth(index: usize) -> Self {
        Self(index as u16)
    }

    #[inline]
    pub fn index(self) -> usize {
        self.0.into()
    }

    /// Every shard, in order. All tables have the same number.
    pub fn all() -> impl ExactSizeIterator<Item = Self> {
        (0..shard_count()).map(Self::nth)
    }
}
