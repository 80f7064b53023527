//! Incompressible values for integer keys, and the account of which one each key must hold.

use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use anyhow::{Context, Result, ensure};

use crate::data::scatter;
use crate::engines::on_disk::DiskStore;

pub const LARGE_VALUE_BYTES: usize = 4 << 10;

/// Values are cut from this much noise, because making each afresh would take as long as reading
/// it. It is well beyond the window of the peers' compressors.
const NOISE_BYTES: usize = 256 << 10;

/// Wraps to zero at a key's first write. Not being zero, it makes the stamps resident at once.
const UNWRITTEN: u32 = u32::MAX;

/// Threads may share it, provided that a key being written is used by no other.
pub struct Records {
    value_bytes: usize,
    noise: Vec<u8>,
    /// How many times each key has been overwritten.
    stamps: Vec<AtomicU32>,
}

impl Records {
    pub fn new(keys: u64, value_bytes: usize) -> Self {
        let mut noise = vec![0; NOISE_BYTES + value_bytes];
        fastrand::Rng::with_seed(1).fill(&mut noise);
        Self { value_bytes, noise, stamps: (0..keys).map(|_| UNWRITTEN.into()).collect() }
    }

    pub fn keys(&self) -> u64 {
        self.stamps.len() as u64
    }

    /// Writes the next value of each key, in one transaction.
    pub fn write_all(&self, store: &impl DiskStore, keys: Range<u64>) -> Result<()> {
        store.put_all(keys.map(|key| {
            let mut value = Vec::new();
            self.advance(key, &mut value);
            (key, value)
        }))
    }

    /// Writes the next value of `key`, building it in `buffer`.
    #[inline]
    pub fn write(&self, store: &impl DiskStore, key: u64, buffer: &mut Vec<u8>) -> Result<()> {
        self.advance(key, buffer);
        store.put(key, buffer)
    }

    /// Reads `key` and compares every byte with what was last written.
    #[inline]
    pub fn check(&self, store: &impl DiskStore, key: u64) -> Result<()> {
        let (found, expected) = (self.read_stamp(store, key)?, self.stamp(key).load(Relaxed));
        ensure!(found == expected, "key {key} holds version {found}, not {expected}");
        Ok(())
    }

    pub fn check_all(&self, store: &impl DiskStore) -> Result<()> {
        (0..self.keys()).try_for_each(|key| self.check(store, key))
    }

    /// Sums up what the keys must hold, for a process that did not write them.
    pub fn digest(&self) -> u64 {
        (0..self.keys()).fold(0, |sum, key| add_to_digest(sum, key, self.stamp(key).load(Relaxed)))
    }

    /// The same of what they do hold.
    pub fn stored_digest(&self, store: &impl DiskStore) -> Result<u64> {
        (0..self.keys())
            .try_fold(0, |sum, key| Ok(add_to_digest(sum, key, self.read_stamp(store, key)?)))
    }

    fn stamp(&self, key: u64) -> &AtomicU32 {
        &self.stamps[key as usize]
    }

    #[inline]
    fn advance(&self, key: u64, value: &mut Vec<u8>) {
        let stamp = self.stamp(key).fetch_add(1, Relaxed).wrapping_add(1);
        value.clear();
        value.reserve(self.value_bytes);
        value.extend(key.to_le_bytes());
        value.extend(stamp.to_le_bytes());
        value.extend(self.body(key, stamp));
    }

    /// What follows the key and the stamp.
    #[inline]
    fn body(&self, key: u64, stamp: u32) -> &[u8] {
        let start = (scatter(scatter(key) ^ u64::from(stamp)) >> 32) as usize % NOISE_BYTES;
        &self.noise[start..][..self.value_bytes - size_of_val(&key) - size_of_val(&stamp)]
    }

    #[inline]
    fn read_stamp(&self, store: &impl DiskStore, key: u64) -> Result<u32> {
        store.get(key, |value| {
            self.stamp_of(key, value).with_context(|| format!("key {key} holds a wrong value"))
        })
    }

    #[inline]
    fn stamp_of(&self, key: u64, value: &[u8]) -> Option<u32> {
        let (stamp, body) = value.strip_prefix(&key.to_le_bytes())?.split_first_chunk()?;
        Some(u32::from_le_bytes(*stamp)).filter(|&stamp| body == self.body(key, stamp))
    }
}

fn add_to_digest(sum: u64, key: u64, stamp: u32) -> u64 {
    sum.wrapping_add(scatter(key).wrapping_mul(stamp.into()))
}

/// Divides `0..keys` into transactions of `size`.
pub fn batches(keys: u64, size: u64) -> impl Iterator<Item = Range<u64>> {
    (0..keys).step_by(size as usize).map(move |first| first..keys.min(first + size))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engines::on_disk::JournalStore;

    #[test]
    fn stale_misplaced_and_damaged_values_are_noticed() {
        let store = JournalStore::plain(anabranch::Database::in_memory()).unwrap();
        let records = Records::new(2, LARGE_VALUE_BYTES);
        let (mut stale, mut current) = (Vec::new(), Vec::new());
        records.write_all(&store, 0..2).unwrap();
        records.write(&store, 0, &mut stale).unwrap();
        records.write(&store, 0, &mut current).unwrap();
        records.check_all(&store).unwrap();
        assert_eq!(records.stored_digest(&store).unwrap(), records.digest());

        store.put(0, &stale).unwrap();
        assert!(records.check(&store, 0).is_err());
        assert_ne!(records.stored_digest(&store).unwrap(), records.digest());
        assert_eq!(records.stamp_of(1, &current), None);
        current[LARGE_VALUE_BYTES / 2] ^= 1;
        assert_eq!(records.stamp_of(0, &current), None);
    }
}
