//! Which stored records still count, found without the tables' Rust types.
//!
//! A record is dead once a whole state or a deletion of its key lies between it and the *horizon*,
//! the oldest snapshot that can be asked for. One pass over the journal notes those, and a second
//! over all the files picks out the rest. Opening decodes only them, and a checkpoint copies them.

use std::hash::BuildHasher;
use std::hint::black_box;
use std::ops::Range;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use crate::Timestamp;
use crate::format::frame::{self, Change, Record, Update};
use crate::format::{FileName, Position};

/// Replacements are entered this many at a time, so that their cache misses overlap.
const GROUP: usize = 32;

pub(crate) struct LiveRecords {
    horizon: Timestamp,
    /// Each key that the journal replaces below the horizon.
    replaced: HashTable<Replacement>,
    hasher: RandomState,
    /// Those keys, each after its length.
    keys: Vec<u8>,
    /// A bit for each journal record below the horizon: whether it is its key's last replacement.
    is_last: Vec<u64>,
    /// Those that have been noted and not yet entered, each with its key's place in `waiting_keys`.
    waiting: Vec<(Replacement, Range<usize>)>,
    waiting_keys: Vec<u8>,
    /// Journal records met in each pass.
    noted: usize,
    picked: usize,
}

struct Replacement {
    /// Enough of the hash to grow the table by, without reading the keys.
    hash: u32,
    /// The table's id, above one bit for the kind of encoding.
    space: u32,
    key_offset: usize,
    /// The number of the record.
    last: usize,
}

impl LiveRecords {
    pub fn new(horizon: Timestamp) -> Self {
        Self {
            horizon,
            replaced: HashTable::new(),
            hasher: RandomState::default(),
            keys: Vec::new(),
            is_last: Vec::new(),
            waiting: Vec::new(),
            waiting_keys: Vec::new(),
            noted: 0,
            picked: 0,
        }
    }

    /// The first pass. It takes each of the journal's records, in order.
    #[inline]
    pub fn note(&mut self, record: &Record<'_>) {
        if record.stamps.ct >= self.horizon {
            return;
        }
        let number = self.noted;
        self.noted += 1;
        if record.update.change == Change::Effect {
            return;
        }
        let (hash, space, key) = self.identify(&record.update);
        let place = self.waiting_keys.len()..self.waiting_keys.len() + key.len();
        self.waiting_keys.extend_from_slice(key);
        self.waiting.push((Replacement { hash, space, key_offset: 0, last: number }, place));
        if self.waiting.len() == GROUP {
            self.enter_waiting();
        }
    }

    fn enter_waiting(&mut self) {
        self.is_last.resize(self.noted.div_ceil(64), 0);
        for (new, _) in &self.waiting {
            let found = self.replaced.find(spread(new.hash), |it| it.hash == new.hash);
            black_box(found.map(|it| self.keys[it.key_offset]));
        }
        for (new, place) in self.waiting.drain(..) {
            let key = &self.waiting_keys[place];
            self.is_last[new.last / 64] |= 1 << (new.last % 64);
            let is_key = |it: &Replacement| it.is(new.space, key, &self.keys);
            if let Some(old) = self.replaced.find_mut(spread(new.hash), is_key) {
                self.is_last[old.last / 64] &= !(1 << (old.last % 64));
                old.last = new.last;
            } else {
                let new = Replacement { key_offset: self.keys.len(), ..new };
                frame::push_number(&mut self.keys, key.len() as u64);
                self.keys.extend_from_slice(key);
                self.replaced.insert_unique(spread(new.hash), new, |it| spread(it.hash));
            }
        }
        self.waiting_keys.clear();
    }

    /// The second pass. It takes each of the checkpoint's records and then the journal's, in order.
    #[inline]
    pub fn picks(&mut self, record: &Record<'_>, batch: &Position) -> bool {
        if record.stamps.ct >= self.horizon {
            return true;
        }
        if !self.waiting.is_empty() {
            self.enter_waiting();
        }
        let update = &record.update;
        let counts = update.change != Change::Absent || update.is_format_1_deletion();
        if matches!(batch.file, FileName::Checkpoint(_)) {
            return counts && self.last_replacement(update).is_none();
        }
        let number = self.picked;
        self.picked += 1;
        if update.change == Change::Effect {
            return self.last_replacement(update).is_none_or(|last| last < number);
        }
        counts && self.is_last.get(number / 64).is_some_and(|bits| bits >> (number % 64) & 1 == 1)
    }

    /// Whether the second pass met all that the first did. If not, it has left out records on account
    /// of replacements that are not there.
    pub fn met_the_same_records(&self) -> bool {
        self.picked == self.noted
    }

    #[inline]
    fn last_replacement(&self, update: &Update<'_>) -> Option<usize> {
        if self.replaced.is_empty() {
            return None;
        }
        let (hash, space, key) = self.identify(update);
        self.replaced.find(spread(hash), |it| it.is(space, key, &self.keys)).map(|it| it.last)
    }

    #[inline]
    fn identify<'a>(&self, update: &Update<'a>) -> (u32, u32, &'a [u8]) {
        let (key, is_readable) = update.key.identity();
        let space = update.table.0.get() << 1 | u32::from(is_readable);
        ((self.hasher.hash_one((space, key)) >> 32) as u32, space, key)
    }
}

impl Replacement {
    #[inline]
    fn is(&self, space: u32, key: &[u8], keys: &[u8]) -> bool {
        let mut stored = &keys[self.key_offset..];
        self.space == space
            && frame::take_number(&mut stored) == Ok(key.len() as u64)
            && stored.starts_with(key)
    }
}

/// The table uses both ends of a hash.
#[inline]
fn spread(hash: u32) -> u64 {
    u64::from(hash).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}
