//! The random entries, and a digest by which engines' results are compared.

use fastrand::Rng;

use crate::data::scatter;
use crate::engines::ordered::{KEY_BYTES, Key, VALUE_BYTES, Value};

fn random_bytes<const N: usize>(seed: u64) -> [u8; N] {
    let mut bytes = [0; N];
    Rng::with_seed(scatter(seed)).fill(&mut bytes);
    bytes
}

pub fn key(index: u64) -> Key {
    random_bytes::<KEY_BYTES>(2 * index)
}

pub fn entry(index: u64) -> (Key, Value) {
    (key(index), random_bytes::<VALUE_BYTES>(2 * index + 1))
}

/// Sums up a sequence of entries. It looks at the first word and the length of each key and value:
/// enough to tell random bytes apart, and too little to dominate a scan.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digest {
    pub entries: u64,
    hash: u64,
}

impl Digest {
    /// Of a phase that reads nothing. Later phases check what it wrote.
    pub fn of_writes(entries: u64) -> Self {
        Self { entries, hash: 0 }
    }

    #[inline]
    pub fn add(&mut self, key: &[u8], value: &[u8]) {
        let summary = |bytes: &[u8]| {
            bytes.first_chunk().map_or(0, |&word| u64::from_le_bytes(word)) ^ bytes.len() as u64
        };
        self.entries += 1;
        self.hash = self.hash.rotate_left(7).wrapping_add(summary(key)) ^ summary(value);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_digest_notices_order_and_misplaced_values() {
        let digest = |pairs: [(u64, u64); 2]| {
            let mut digest = Digest::default();
            pairs.into_iter().for_each(|(at, from)| digest.add(&key(at), &entry(from).1));
            digest
        };
        assert_ne!(digest([(0, 0), (1, 1)]), digest([(1, 1), (0, 0)]));
        assert_ne!(digest([(0, 0), (1, 1)]), digest([(0, 1), (1, 0)]));
    }
}
