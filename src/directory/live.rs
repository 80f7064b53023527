//! Which stored records still count, found without the tables' Rust types.
//!
//! A record is dead once a whole state or a deletion of its key lies between it and the *horizon*,
//! the oldest snapshot that can be asked for. One pass over the increments and the journal notes those, and a second
//! over all the files picks out the rest. Opening decodes only them, and a checkpoint copies them. A
//! record of a deadline alone is also dead once another has followed it.

use std::hash::BuildHasher;
use std::hint::black_box;
use std::ops::Range;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use crate::Timestamp;
use crate::format::frame::{self, Change, Record, Update};
use crate::format::{FileName, Position};
use crate::timestamp::Span;

/// Replacements are entered this many at a time, so that their cache misses overlap.
const GROUP: usize = 32;

pub(crate) struct LiveRecords {
    horizon: Timestamp,
    /// The oldest layer, which the first pass leaves out.
    base: Option<FileName>,
    /// Whether there are older layers than that, whose rows a deletion must go on hiding.
    keeps_deletions: bool,
    /// Each key that a later file replaces below the horizon.
    replaced: HashTable<Replacement>,
    hasher: RandomState,
    /// The long ones among those keys, each after its length.
    long_keys: Vec<u8>,
    /// A bit for each noted record below the horizon: whether it is its key's last replacement.
    is_last: Vec<u64>,
    /// Those that have been noted and not yet entered, each with its place in `waiting_keys`.
    waiting: Vec<(Replacement, Range<usize>)>,
    waiting_keys: Vec<u8>,
    /// Records after the base that were met in each pass.
    noted: usize,
    picked: usize,
}

#[derive(Clone, Copy)]
struct Replacement {
    /// Enough of the hash to grow the table by, without reading the keys.
    hash: u32,
    /// The table's id, above bits for a deadline alone, the kind of encoding and whether the key is long.
    space: u32,
    /// A short key after a leading 1, which saves a cache miss. For a long one, its offset.
    key: u64,
    /// The number of the record.
    last: usize,
}

impl LiveRecords {
    pub fn new(horizon: Timestamp, base: Option<Span>, keeps_deletions: bool) -> Self {
        Self {
            horizon,
            base: base.map(FileName::covering),
            keeps_deletions,
            replaced: HashTable::new(),
            hasher: RandomState::default(),
            long_keys: Vec::new(),
            is_last: Vec::new(),
            waiting: Vec::new(),
            waiting_keys: Vec::new(),
            noted: 0,
            picked: 0,
        }
    }

    /// The first pass. It takes each record after the base, in order.
    #[inline]
    pub fn note(&mut self, record: &Record<'_>) {
        if record.stamps.ct >= self.horizon {
            return;
        }
        let last = self.noted;
        self.noted += 1;
        if record.update.change == Change::Effect {
            return;
        }
        let (new, long_key) =
            self.describe(&record.update, record.update.change == Change::Deadline);
        let start = self.waiting_keys.len();
        self.waiting_keys.extend_from_slice(long_key);
        self.waiting.push((Replacement { last, ..new }, start..self.waiting_keys.len()));
        if self.waiting.len() == GROUP {
            self.enter_waiting();
        }
    }

    fn enter_waiting(&mut self) {
        self.is_last.resize(self.noted.div_ceil(64), 0);
        for (new, _) in &self.waiting {
            let found = self.replaced.find(new.spread_hash(), |_| true);
            black_box(found.map(|old| old.key));
        }
        for (mut new, place) in self.waiting.drain(..) {
            let long_key = &self.waiting_keys[place];
            self.is_last[new.last / 64] |= 1 << (new.last % 64);
            let is_key = |old: &Replacement| old.is(&new, long_key, &self.long_keys);
            if let Some(old) = self.replaced.find_mut(new.spread_hash(), is_key) {
                self.is_last[old.last / 64] &= !(1 << (old.last % 64));
                old.last = new.last;
                continue;
            }
            if !long_key.is_empty() {
                new.key = self.long_keys.len() as u64;
                frame::push_number(&mut self.long_keys, long_key.len() as u64);
                self.long_keys.extend_from_slice(long_key);
            }
            self.replaced.insert_unique(new.spread_hash(), new, Replacement::spread_hash);
        }
        self.waiting_keys.clear();
    }

    /// The second pass. It takes every record, in order.
    #[inline]
    pub fn picks(&mut self, record: &Record<'_>, batch: &Position) -> bool {
        if record.stamps.ct >= self.horizon {
            return true;
        }
        if !self.waiting.is_empty() {
            self.enter_waiting();
        }
        let update = &record.update;
        let counts = update.change != Change::Absent
            || self.keeps_deletions
            || update.is_format_1_deletion();
        if self.base == Some(batch.file) {
            let is_renewed =
                update.change == Change::Deadline && self.last_of(update, true).is_some();
            return counts && !is_renewed && self.last_of(update, false).is_none();
        }
        let number = self.picked;
        self.picked += 1;
        let is_last =
            self.is_last.get(number / 64).is_some_and(|bits| bits >> (number % 64) & 1 == 1);
        let is_unreplaced = || self.last_of(update, false).is_none_or(|last| last < number);
        match update.change {
            Change::Absent | Change::State => counts && is_last,
            Change::Effect => is_unreplaced(),
            Change::Deadline => is_last && is_unreplaced(),
        }
    }

    /// Whether the second pass met all that the first did. If not, it has left out records on account
    /// of replacements that are not there.
    pub fn met_the_same_records(&self) -> bool {
        self.picked == self.noted
    }

    /// The key's last replacement after the base, or its last record of a deadline alone.
    #[inline]
    fn last_of(&self, update: &Update<'_>, is_deadline: bool) -> Option<usize> {
        if self.replaced.is_empty() {
            return None;
        }
        let (wanted, long_key) = self.describe(update, is_deadline);
        let is_key = |old: &Replacement| old.is(&wanted, long_key, &self.long_keys);
        self.replaced.find(wanted.spread_hash(), is_key).map(|found| found.last)
    }

    /// The update's key as an entry, and its bytes if they are too long for that.
    #[inline]
    fn describe<'a>(&self, update: &Update<'a>, is_deadline: bool) -> (Replacement, &'a [u8]) {
        let (bytes, is_readable) = update.key.identity();
        let is_long = bytes.len() >= size_of::<u64>();
        let space = update.table.0.get() << 3
            | u32::from(is_deadline) << 2
            | u32::from(is_readable) << 1
            | u32::from(is_long);
        let (hash, key, long_key) = if is_long {
            (self.hasher.hash_one((space, bytes)), 0, bytes)
        } else {
            let key = bytes.iter().fold(1, |key, &byte| key << 8 | u64::from(byte));
            (self.hasher.hash_one((space, key)), key, &[][..])
        };
        (Replacement { hash: (hash >> 32) as u32, space, key, last: 0 }, long_key)
    }
}

impl Replacement {
    #[inline]
    fn is(&self, other: &Self, its_long_key: &[u8], long_keys: &[u8]) -> bool {
        if (self.hash, self.space) != (other.hash, other.space) {
            return false;
        }
        if its_long_key.is_empty() {
            return self.key == other.key;
        }
        let mut stored = &long_keys[self.key as usize..];
        frame::take_number(&mut stored) == Ok(its_long_key.len() as u64)
            && stored.starts_with(its_long_key)
    }

    /// The table uses both ends of a hash.
    #[inline]
    fn spread_hash(&self) -> u64 {
        u64::from(self.hash).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }
}
