//! A compact map from a stored key to the number of the last record that replaced it.

use std::hash::BuildHasher;
use std::hint::black_box;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use crate::format::frame::{self, Update};

/// A table that grows is there twice for a moment, so it is kept in this many parts.
const PARTS: usize = 32;
/// Enough to number the records of some terabytes of files.
const NUMBER_BITS: u32 = 39;
/// Enough for seven bytes after a leading 1.
const KEY_BITS: u32 = 57;

#[derive(Default)]
pub(super) struct Replacements {
    parts: [Part; PARTS],
    hasher: RandomState,
}

#[derive(Default)]
struct Part {
    entries: HashTable<Entry>,
    /// Each after its length.
    long_keys: Vec<u8>,
}

/// A key, apart from its bytes if it is long.
#[derive(Clone, Copy)]
pub(super) struct KeyId {
    hash: u64,
    /// The table's id, above bits for a deadline alone, the kind of encoding and whether the key is long.
    space: u32,
    /// Held in the entry itself, which saves a cache miss.
    short_key: u64,
}

/// From the top: a space, a short key or the offset of a long one, and a number.
#[derive(Clone, Copy)]
struct Entry(u128);

impl Replacements {
    /// The update's key, and its bytes if it is long.
    #[inline]
    pub fn identify<'a>(&self, update: &Update<'a>, is_deadline: bool) -> (KeyId, &'a [u8]) {
        let (bytes, is_readable) = update.key.identity();
        let is_long = bytes.len() >= size_of::<u64>();
        let space = update.table.0.get() << 3
            | u32::from(is_deadline) << 2
            | u32::from(is_readable) << 1
            | u32::from(is_long);
        let (short_key, long_key) = if is_long {
            (0, bytes)
        } else {
            (bytes.iter().fold(1, |key, &byte| key << 8 | u64::from(byte)), &[][..])
        };
        (KeyId { hash: hash(&self.hasher, space, short_key, long_key), space, short_key }, long_key)
    }

    #[inline]
    pub fn prefetch(&self, key: KeyId) {
        black_box(self.parts[key.part()].entries.find(key.hash, |_| true).copied());
    }

    #[inline]
    pub fn get(&self, key: KeyId, long_key: &[u8]) -> Option<usize> {
        let Part { entries, long_keys } = &self.parts[key.part()];
        entries.find(key.hash, |it| it.is(key, long_key, long_keys)).map(|it| it.number())
    }

    /// Returns the number that the key had.
    #[inline]
    pub fn insert(&mut self, key: KeyId, long_key: &[u8], number: usize) -> Option<usize> {
        let Part { entries, long_keys } = &mut self.parts[key.part()];
        if let Some(entry) = entries.find_mut(key.hash, |it| it.is(key, long_key, long_keys)) {
            let old = entry.number();
            *entry = Entry::new(entry.space(), entry.key(), number);
            return Some(old);
        }
        let mut held = key.short_key;
        if !long_key.is_empty() {
            held = long_keys.len() as u64;
            frame::push_number(long_keys, long_key.len() as u64);
            long_keys.extend_from_slice(long_key);
        }
        let rehash = |it: &Entry| hash(&self.hasher, it.space(), it.key(), it.long_key(long_keys));
        entries.insert_unique(key.hash, Entry::new(key.space, held, number), rehash);
        None
    }
}

#[inline]
fn hash(hasher: &RandomState, space: u32, short_key: u64, long_key: &[u8]) -> u64 {
    if long_key.is_empty() {
        hasher.hash_one((space, short_key))
    } else {
        hasher.hash_one((space, long_key))
    }
}

impl KeyId {
    /// By middle bits, since a part's own table uses the top and the bottom.
    #[inline]
    fn part(self) -> usize {
        (self.hash >> 40) as usize % PARTS
    }
}

impl Entry {
    #[inline]
    fn new(space: u32, key: u64, number: usize) -> Self {
        Self((u128::from(space) << KEY_BITS | u128::from(key)) << NUMBER_BITS | number as u128)
    }

    #[inline]
    fn space(self) -> u32 {
        (self.0 >> (KEY_BITS + NUMBER_BITS)) as u32
    }

    #[inline]
    fn key(self) -> u64 {
        (self.0 >> NUMBER_BITS) as u64 & ((1 << KEY_BITS) - 1)
    }

    #[inline]
    fn number(self) -> usize {
        (self.0 & ((1 << NUMBER_BITS) - 1)) as usize
    }

    /// Empty if the key is short.
    #[inline]
    fn long_key(self, long_keys: &[u8]) -> &[u8] {
        if self.space() & 1 == 0 {
            return &[];
        }
        let mut stored = &long_keys[self.key() as usize..];
        let length = frame::take_number(&mut stored).unwrap_or_default();
        &stored[..length as usize]
    }

    #[inline]
    fn is(self, key: KeyId, long_key: &[u8], long_keys: &[u8]) -> bool {
        self.space() == key.space
            && if long_key.is_empty() {
                self.key() == key.short_key
            } else {
                self.long_key(long_keys) == long_key
            }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_keeps_the_largest_of_each_field_apart() {
        let largest = (u32::MAX, (1 << KEY_BITS) - 1, ((1_u64 << NUMBER_BITS) - 1) as usize);
        for fields in [(largest.0, 0, 0), (0, largest.1, 0), (0, 0, largest.2), largest] {
            let entry = Entry::new(fields.0, fields.1, fields.2);
            assert_eq!((entry.space(), entry.key(), entry.number()), fields);
        }
    }
}
