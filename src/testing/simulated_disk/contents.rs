//! One file's bytes, in the cache and on the device.

use std::collections::BTreeMap;
use std::mem;

use super::survival::{Fate, Odds};

/// Not the format's constant, so that a change there is tested against the same device.
pub(super) const SECTOR_BYTES: usize = 512;

type Sector = [u8; SECTOR_BYTES];

#[derive(Clone, Default)]
pub(super) struct Contents {
    cached: Vec<u8>,
    /// By index. One that is missing reads as zeros.
    device: BTreeMap<usize, Sector>,
    device_length: usize,
    /// All that each sector has held since the last sync: any of it may have been written back.
    dirty: BTreeMap<usize, Vec<Sector>>,
}

impl Contents {
    pub fn bytes(&self) -> &[u8] {
        &self.cached
    }

    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        if bytes.is_empty() {
            return;
        }
        let end = offset + bytes.len();
        self.cached.resize(end.max(self.cached.len()), 0);
        self.cached[offset..end].copy_from_slice(bytes);
        for index in offset / SECTOR_BYTES..end.div_ceil(SECTOR_BYTES) {
            let held = &self.cached[index * SECTOR_BYTES..];
            let held = &held[..held.len().min(SECTOR_BYTES)];
            let mut sector = [0; SECTOR_BYTES];
            sector[..held.len()].copy_from_slice(held);
            self.dirty.entry(index).or_default().push(sector);
        }
    }

    /// Empties the file in place, which puts all that it held at risk.
    pub fn truncate(&mut self) {
        self.write(0, &vec![0; self.cached.len()]);
        self.cached.clear();
    }

    pub fn sync(&mut self) {
        let newest = |(index, mut versions): (usize, Vec<_>)| Some((index, versions.pop()?));
        self.device.extend(mem::take(&mut self.dirty).into_iter().filter_map(newest));
        self.device_length = self.cached.len();
    }

    /// Leaves each dirty sector to its fate and marks it clean, as Linux does when a sync fails. The
    /// cache still shows it, and no later sync writes it.
    pub fn abandon_dirty(&mut self, odds: &mut Odds<'_>) {
        for (index, versions) in mem::take(&mut self.dirty) {
            let mut sector = versions[odds.rng.usize(..versions.len())];
            match odds.fate() {
                Fate::Kept => {}
                Fate::Dropped => continue,
                Fate::Zeroed => sector.fill(0),
                // From any byte on, so that a header may survive in front of a ruined body.
                Fate::Garbled => {
                    let intact_bytes = odds.rng.usize(..SECTOR_BYTES) >> odds.rng.u8(..8);
                    odds.rng.fill(&mut sector[intact_bytes..]);
                }
            }
            self.device.insert(index, sector);
        }
    }

    pub fn fail_power(&mut self, odds: &mut Odds<'_>) {
        self.abandon_dirty(odds);
        let (old, new) = (self.device_length, self.cached.len());
        if odds.keeps() {
            self.device_length = new;
        } else if odds.keeps() {
            self.device_length = odds.rng.usize(old.min(new)..=old.max(new));
        }
        self.cached.resize(self.device_length, 0);
        self.evict();
        // What lay past the end must not come back when the file grows.
        let survived = mem::take(self).cached;
        self.write(0, &survived);
        self.sync();
    }

    pub fn evict(&mut self) {
        for (index, cached) in self.cached.chunks_mut(SECTOR_BYTES).enumerate() {
            if !self.dirty.contains_key(&index) {
                let sector = self.device.get(&index).unwrap_or(&[0; SECTOR_BYTES]);
                cached.copy_from_slice(&sector[..cached.len()]);
            }
        }
    }
}
