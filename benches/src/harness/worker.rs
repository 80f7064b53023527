//! One thread's transactions, and its record of what they should have left in the store.

use std::sync::LazyLock;

use anyhow::{Result, ensure};
use fastrand::Rng;

use super::workload::HOT_KEYS;
use crate::data::{self, KEYS, Key, ZIPF_RANKS, key, scatter};
use crate::engines::{Aborts, Engine};

/// Aligned so that neighbouring workers share no cache line.
#[repr(align(128))]
pub struct Worker {
    rng: Rng,
    ranks: &'static [u32],
    next_rank: usize,
    /// Inserts take indices from a range of the worker's own, so need no shared counter.
    pub inserted: std::ops::Range<u64>,
    /// What this run's writes carry.
    stamp: u64,
    last_written: Option<u64>,
    /// The wrapping sum of `scatter(index) * amount` over every committed addition. The same sum
    /// over the store differs if any was lost, repeated or misplaced.
    pub ledger: u64,
    pub aborts: Aborts,
}

impl Worker {
    pub fn new(number: u64) -> Self {
        // Not left to the first scan, which is timed.
        LazyLock::force(&GREATEST_KEY);
        let mut rng = Rng::with_seed(scatter(number));
        let first_insert = (number + 1) << 40;
        Self {
            next_rank: rng.usize(..ZIPF_RANKS.len()),
            rng,
            ranks: &ZIPF_RANKS,
            inserted: first_insert..first_insert,
            stamp: 0,
            last_written: None,
            ledger: 0,
            aborts: 0,
        }
    }

    pub fn start_run(&mut self, stamp: u64) {
        (self.stamp, self.last_written, self.aborts) = (stamp, None, 0);
    }

    /// Whoever wrote the record last, it must carry this run's stamp.
    pub fn check_last_write(&self, engine: &impl Engine) -> Result<()> {
        if let Some(index) = self.last_written {
            ensure!(engine.read_stamp(index)? == self.stamp, "a write of record {index} was lost");
        }
        Ok(())
    }

    /// A multiply and a shift, whose bias is negligible for bounds this small.
    #[inline]
    fn below(&mut self, bound: u64) -> u64 {
        (u64::from(self.rng.u32(..)) * bound) >> 32
    }

    #[inline]
    pub fn uniform(&mut self) -> u64 {
        self.below(KEYS)
    }

    #[inline]
    pub fn zipf(&mut self) -> u64 {
        self.next_rank += 1;
        if self.next_rank >= self.ranks.len() {
            self.next_rank = 0;
        }
        self.ranks[self.next_rank].into()
    }

    /// Zipf over this worker's inserts, newest first, and then the preloaded records.
    #[inline]
    pub fn latest(&mut self) -> u64 {
        let rank = self.zipf();
        match rank.checked_sub(self.inserted.end - self.inserted.start) {
            Some(older) => KEYS - 1 - older,
            None => self.inserted.end - 1 - rank,
        }
    }

    #[inline]
    pub fn chance(&mut self, percent: u64) -> bool {
        self.below(100) < percent
    }

    #[inline]
    fn distinct_pair(&mut self, bound: u64) -> (u64, u64) {
        let (first, second) = (self.below(bound), self.below(bound - 1));
        (first, second + u64::from(second >= first))
    }

    #[inline]
    pub fn read(&mut self, engine: &impl Engine, pick: impl Fn(&mut Self) -> u64) -> Result<()> {
        engine.read_stamp(pick(self)).map(drop)
    }

    #[inline]
    pub fn write(&mut self, engine: &impl Engine, pick: impl Fn(&mut Self) -> u64) -> Result<()> {
        let index = pick(self);
        self.aborts += engine.write(&key(index), &data::value(index, self.stamp))?;
        self.last_written = Some(index);
        Ok(())
    }

    #[inline]
    pub fn insert(&mut self, engine: &impl Engine) -> Result<()> {
        self.write(engine, |worker| worker.inserted.end)?;
        self.inserted.end += 1;
        Ok(())
    }

    #[inline]
    pub fn modify(&mut self, engine: &impl Engine) -> Result<()> {
        let index = self.zipf();
        self.aborts += engine.modify(&key(index), |old| data::successor(index, old))?;
        self.ledger = self.ledger.wrapping_add(scatter(index));
        Ok(())
    }

    #[inline]
    pub fn transfer(&mut self, engine: &impl Engine) -> Result<()> {
        let (from, to) = self.distinct_pair(KEYS);
        self.aborts += engine.transfer([&key(from), &key(to)])?;
        self.ledger = self.ledger.wrapping_sub(scatter(from)).wrapping_add(scatter(to));
        Ok(())
    }

    #[inline]
    pub fn increment(&mut self, engine: &impl Engine) -> Result<()> {
        let (first, second) = self.distinct_pair(HOT_KEYS);
        self.aborts += engine.increment([&key(first), &key(second)])?;
        self.ledger = self.ledger.wrapping_add(scatter(first)).wrapping_add(scatter(second));
        Ok(())
    }

    /// YCSB's scan: from a popular record, for a uniform length.
    pub fn scan_popular(&mut self, engine: &impl Engine) -> Result<()> {
        let limit = 1 + self.below(100) as usize;
        let (seen, last) = checked_scan(engine, &key(self.zipf()), limit)?;
        ensure!(seen == limit || Some(last) >= *GREATEST_KEY, "a scan stopped early");
        Ok(())
    }
}

/// Of the preloaded records.
static GREATEST_KEY: LazyLock<Option<Key>> = LazyLock::new(|| (0..KEYS).map(key).max());

/// Scans from an existing key, checking order and values. Returns the count and the last key.
fn checked_scan(engine: &impl Engine, from: &Key, limit: usize) -> Result<(usize, Key)> {
    let (mut seen, mut last, mut sound) = (0, u128::from_be_bytes(*from), true);
    engine.scan(from, limit, |key, value| {
        let key = key.try_into().map_or(0, u128::from_be_bytes);
        sound &= if seen == 0 { key == last } else { key > last };
        sound &= data::stamp_of(key as u64, value).is_ok();
        (seen, last) = (seen + 1, key);
    })?;
    ensure!(sound && seen > 0, "a scan gave a wrong entry, or entries out of order");
    Ok((seen, last.to_be_bytes()))
}
