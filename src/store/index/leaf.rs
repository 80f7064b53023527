//! A run of neighbouring keys, each with its versions.

use std::ops::Range;

use super::branches::{LeafId, Link};
use super::locations::Fingerprint;
use super::ordered::Search;
use super::span::{KeyRange, is_after, is_before};
use crate::Timestamp;
use crate::prefetch::{prefetch, prefetch_pointees};
use crate::store::versions::{Outcome, Versions};

/// Small enough under loom for leaves to split and merge during a race.
pub(super) const MAX_KEYS: usize = if cfg!(anabranch_loom) { 2 } else { 64 };
/// Doubling would leave a third of the memory unused.
const GROWTH_KEYS: usize = 8;
/// The mark of a leaf with a key that is present.
const FOR_EVER: Timestamp = Timestamp::new(u64::MAX);

pub(super) struct Leaf<K, P> {
    entries: Vec<(K, Versions<P>)>,
    /// Of the entries, in the same order.
    fingerprints: Vec<Fingerprint>,
    /// A byte of each of the first of those, here to save a read a cache miss.
    tags: [u8; MAX_KEYS],
    /// How many of the keys are present in their newest version.
    present: usize,
    /// As in its link.
    shape: u32,
    visible_until: Timestamp,
    /// Changes whenever a key's place does.
    edits: u64,
    /// The place after the last insertion. It is only a hint.
    run_end: u8,
}

impl<K, P> Default for Leaf<K, P> {
    fn default() -> Self {
        Self {
            entries: Vec::new(),
            fingerprints: Vec::new(),
            tags: [0; MAX_KEYS],
            present: 0,
            shape: 0,
            visible_until: Timestamp::ZERO,
            edits: 0,
            run_end: 0,
        }
    }
}

impl<K: Ord, P> Leaf<K, P> {
    pub fn place_for(&self, key: &K) -> usize {
        match self.entries.last() {
            // Queues, logs and loads append.
            Some((last, _)) if last < key => self.entries.len(),
            _ => {
                prefetch(self.entries());
                self.entries.partition_point(|(held, _)| held < key)
            }
        }
    }

    pub fn places_in(&self, (start, end): KeyRange<'_, K>) -> Range<usize> {
        let entries = self.entries();
        // A binary search would wait for one line after another.
        prefetch(entries);
        let first = match entries.first() {
            Some((first, _)) if !is_before(first, start) => 0,
            _ => entries.partition_point(|(key, _)| is_before(key, start)),
        };
        match entries.last() {
            Some((last, _)) if !is_after(last, end) => first..entries.len(),
            _ => first..entries.partition_point(|(key, _)| !is_after(key, end)).max(first),
        }
    }
}

impl<K, P> Leaf<K, P> {
    pub fn entries(&self) -> &[(K, Versions<P>)] {
        &self.entries
    }

    pub fn fingerprints(&self) -> &[Fingerprint] {
        &self.fingerprints
    }

    pub fn edits(&self) -> u64 {
        self.edits
    }

    /// Whether no key has moved in or out since `link` was read.
    pub fn is_as_in(&self, link: Link) -> bool {
        self.shape == link.shape
    }

    pub fn link(&self, id: LeafId) -> Link {
        Link { child: id.0, shape: self.shape, visible_until: self.visible_until }
    }

    pub fn find(&self, search: &Search<'_, K, P>) -> Option<usize> {
        let wanted = Fingerprint::of(search.hash);
        let tag = wanted.tag();
        self.entries.iter().enumerate().position(|(place, (key, versions))| {
            self.tags.get(place).is_none_or(|held| *held == tag)
                && (search.is_match)(key, versions)
                && (search.is_by_key || self.fingerprints[place] == wanted)
        })
    }

    /// Does nothing if there is no such place.
    #[inline]
    pub fn prefetch(&self, place: usize) {
        if let Some((key, versions)) = self.entries.get(place) {
            prefetch_pointees(key);
            if let Some(state) = versions.newest() {
                prefetch_pointees(state);
            }
        }
    }

    /// Call it when the keys from place `first` on have changed.
    fn note_places_changed(&mut self, first: usize) {
        self.edits += 1;
        let changed = self.tags.iter_mut().zip(&self.fingerprints).skip(first);
        changed.for_each(|(tag, fingerprint)| *tag = fingerprint.tag());
    }

    pub fn edit(
        &mut self,
        place: usize,
        edit: &mut dyn FnMut(&K, &mut Versions<P>) -> Outcome,
    ) -> Outcome {
        let (key, versions) = &mut self.entries[place];
        let before = presence(versions);
        let outcome = edit(key, versions);
        self.present = self.present - before + presence(versions);
        outcome
    }

    /// Whether a key at `place` would come just after the one that was inserted last.
    pub fn continues_run(&self, place: usize) -> bool {
        place > 0 && place == usize::from(self.run_end)
    }

    pub fn insert(&mut self, place: usize, fingerprint: Fingerprint, entry: (K, Versions<P>)) {
        let keys = self.entries.len();
        if keys == self.entries.capacity() {
            let is_filling = keys > GROWTH_KEYS && place == keys && self.continues_run(place);
            self.reserve(if is_filling {
                (MAX_KEYS + 1).saturating_sub(keys)
            } else {
                GROWTH_KEYS
            });
        }
        self.run_end = (place + 1) as u8;
        self.present += presence(&entry.1);
        self.entries.insert(place, entry);
        self.fingerprints.insert(place, fingerprint);
        self.note_places_changed(place);
    }

    pub fn reserve(&mut self, keys: usize) {
        self.entries.reserve_exact(keys);
        self.fingerprints.reserve_exact(keys);
    }

    pub fn remove(&mut self, place: usize) -> (K, Versions<P>) {
        let entry = self.entries.remove(place);
        self.fingerprints.remove(place);
        self.present -= presence(&entry.1);
        self.note_places_changed(place);
        if self.entries.len() < self.entries.capacity() / 4 {
            self.shrink();
        }
        entry
    }

    fn shrink(&mut self) {
        self.entries.shrink_to_fit();
        self.fingerprints.shrink_to_fit();
    }

    /// Moves the entries from `first` on to the end of `other`.
    pub fn move_to(&mut self, first: usize, other: &mut Self) {
        other.reserve(self.entries.len() - first);
        other.entries.extend(self.entries.drain(first..));
        other.fingerprints.extend(self.fingerprints.drain(first..));
        self.shrink();
        self.reshape();
        other.reshape();
    }

    /// Turns away whoever is on the way here with an older link.
    pub fn reshape(&mut self) {
        self.shape = self.shape.wrapping_add(1);
        self.note_places_changed(0);
        self.present = self.entries.iter().map(|(_, versions)| presence(versions)).sum();
        self.visible_until = self.exact_mark();
    }

    /// Brings the mark up to date, and returns whether the link must follow.
    pub fn update_mark(&mut self) -> bool {
        let mark = self.exact_mark();
        // A mark that is a little late is harmless, and not worth the lock on the branches.
        let is_stale =
            mark > self.visible_until || (mark < FOR_EVER && self.visible_until == FOR_EVER);
        if is_stale {
            self.visible_until = mark;
        }
        is_stale
    }

    fn exact_mark(&self) -> Timestamp {
        if self.present > 0 {
            return FOR_EVER;
        }
        self.entries.iter().map(|(_, versions)| versions.last_write()).max().unwrap_or_default()
    }
}

fn presence<P>(versions: &Versions<P>) -> usize {
    versions.newest().is_some().into()
}
