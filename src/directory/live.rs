//! Which stored records still count, found without the tables' Rust types.
//!
//! A record is dead once a whole state or a deletion of its key lies between it and the *horizon*,
//! the oldest snapshot that can be asked for. One pass over the increments and the journal notes those, and a second
//! over all the files picks out the rest. Opening decodes only them, and a checkpoint copies them. A
//! record of a deadline alone is also dead once another has followed it.

use std::ops::Range;

use super::replacements::{KeyId, Replacements};
use crate::Timestamp;
use crate::format::frame::{Change, Record, Update};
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
    replaced: Replacements,
    /// Whether the records after the base need those too, as effects and deadlines do.
    has_partial_records: bool,
    /// A bit for each noted record below the horizon: whether it is its key's last replacement.
    is_last: Vec<u64>,
    /// Those that have been noted and not yet entered, each with its place in `waiting_keys` and its number.
    waiting: Vec<(KeyId, Range<usize>, usize)>,
    waiting_keys: Vec<u8>,
    /// Records after the base that were met in each pass.
    noted: usize,
    picked: usize,
}

impl LiveRecords {
    pub fn new(horizon: Timestamp, base: Option<Span>, keeps_deletions: bool) -> Self {
        Self {
            horizon,
            base: base.map(FileName::covering),
            keeps_deletions,
            replaced: Replacements::default(),
            has_partial_records: false,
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
        let number = self.noted;
        self.noted += 1;
        self.has_partial_records |= !record.update.change.replaces();
        if record.update.change == Change::Effect {
            return;
        }
        let (key, long_key) =
            self.replaced.identify(&record.update, record.update.change == Change::Deadline);
        let start = self.waiting_keys.len();
        self.waiting_keys.extend_from_slice(long_key);
        self.waiting.push((key, start..self.waiting_keys.len(), number));
        if self.waiting.len() == GROUP {
            self.enter_waiting();
        }
    }

    fn enter_waiting(&mut self) {
        self.is_last.resize(self.noted.div_ceil(64), 0);
        self.waiting.iter().for_each(|(key, ..)| self.replaced.prefetch(*key));
        for (key, place, number) in self.waiting.drain(..) {
            self.is_last[number / 64] |= 1 << (number % 64);
            if let Some(old) = self.replaced.insert(key, &self.waiting_keys[place], number) {
                self.is_last[old / 64] &= !(1 << (old % 64));
            }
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
        if number == 0 && !self.has_partial_records {
            self.replaced = Replacements::default();
        }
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
        if self.noted == 0 {
            return None;
        }
        let (key, long_key) = self.replaced.identify(update, is_deadline);
        self.replaced.get(key, long_key)
    }
}
