//! Which leaf each key of a tree is in.
//!
//! A read has only `Hash + Eq` of a borrowed key, so it cannot descend. This leads it straight to
//! the leaf, which is quicker too. It holds 32 bits of each hash and no key, so keys may share an entry's hash.

use smallvec::SmallVec;

use super::branches::LeafId;
use crate::sync::{
    AtomicU64, CachePadded, KeyHash, KeyHasher, Ordering, PREFETCH_GROUP, ShardId, ShardedMap,
};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Fingerprint(u32);

impl Fingerprint {
    #[inline]
    pub fn of(hash: KeyHash) -> Self {
        Self(hash.0 as u32)
    }

    #[inline]
    pub fn tag(self) -> u8 {
        self.0 as u8
    }
}

/// It is changed only under the write locks of the leaves concerned.
pub(super) struct Locations {
    leaves: ShardedMap<Fingerprint, LeafId>,
    /// How often keys have moved between leaves.
    moves: CachePadded<AtomicU64>,
}

impl Locations {
    pub fn new(hasher: KeyHasher) -> Self {
        Self { leaves: ShardedMap::new(hasher), moves: CachePadded::default() }
    }

    /// Gives `look_in` each leaf that may have the key, until that returns `true` or the key is
    /// certain to be absent. No lock is held meanwhile.
    pub fn search(&self, fingerprint: Fingerprint, look_in: &mut dyn FnMut(LeafId) -> bool) {
        let mut moves_before = None;
        loop {
            let candidates = self.candidates(fingerprint);
            if candidates.is_empty() || candidates.iter().any(|leaf| look_in(*leaf)) {
                return;
            }
            // The key may have moved since. If so, the leaf's lock has shown us the new count.
            let moves = self.moves.load(Ordering::Acquire);
            if moves_before.replace(moves) == Some(moves) {
                return;
            }
        }
    }

    fn candidates(&self, fingerprint: Fingerprint) -> SmallVec<[LeafId; 4]> {
        let (hash, mut candidates) = (self.leaves.hasher().hash(&fingerprint), SmallVec::new());
        self.leaves.read(ShardId::of(hash)).find(hash, |held, leaf| {
            if *held == fingerprint && !candidates.contains(leaf) {
                candidates.push(*leaf);
            }
            false
        });
        candidates
    }

    pub fn prefetch(&self, fingerprints: &mut dyn Iterator<Item = Fingerprint>) {
        self.leaves.prefetch(fingerprints.map(|it| self.leaves.hasher().hash(&it)));
    }

    pub fn insert(&self, fingerprint: Fingerprint, leaf: LeafId) {
        let hash = self.leaves.hasher().hash(&fingerprint);
        self.leaves.write(ShardId::of(hash)).insert(hash, fingerprint, leaf);
    }

    pub fn remove(&self, fingerprint: Fingerprint, leaf: LeafId) {
        let hash = self.leaves.hasher().hash(&fingerprint);
        let mut shard = self.leaves.write(ShardId::of(hash));
        shard.remove(hash, |held, place| (*held, *place) == (fingerprint, leaf));
        shard.shrink_if_sparse();
    }

    pub fn relocate(&self, fingerprints: &[Fingerprint], from: LeafId, to: LeafId) {
        fingerprints
            .chunks(PREFETCH_GROUP)
            .for_each(|group| self.prefetch(&mut group.iter().copied()));
        for fingerprint in fingerprints {
            let hash = self.leaves.hasher().hash(fingerprint);
            let mut shard = self.leaves.write(ShardId::of(hash));
            if let Some((_, leaf)) =
                shard.find(hash, |held, leaf| held == fingerprint && *leaf == from)
            {
                *leaf = to;
            }
        }
        // Release: a search that reads this count must then find the new places.
        self.moves.fetch_add(1, Ordering::Release);
    }
}
