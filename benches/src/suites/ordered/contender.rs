//! One store on its way through the phases.

use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use fastrand::Rng;
use tempfile::TempDir;

use super::entries::{Digest, entry, key};
use super::phase::{Access, BATCH_ENTRIES, BATCHES, Length, POPS, Phase, SINGLE_WRITES};
use crate::engines::ordered::{KEY_BYTES, Key, OrderedStore};
use crate::engines::{Config, Product, Setup, anabranch, fjall, lmdb, redb};
use crate::harness::{Latencies, Sampler, settle};

const LEAST_KEY: Key = [0; KEY_BYTES];

pub struct Outcome {
    pub entries_a_second: f64,
    pub latencies: Latencies,
    /// What one pass read, or how many entries it wrote.
    pub digest: Digest,
}

/// Erases the store's type outside the timed loops.
pub trait Contender {
    /// A phase that only reads repeats the same pass until `duration` is over.
    fn run(&self, phase: Phase, duration: Duration) -> Result<Outcome>;

    /// What is left after the last phase.
    fn remainder(&self) -> Result<Digest>;
}

type Open = fn(Setup, u64, TempDir) -> Result<Box<dyn Contender>>;

fn opener(product: Product) -> Option<Open> {
    match product {
        Product::Anabranch => Some(Store::<anabranch::OrderedAnabranch>::open),
        #[cfg(feature = "baseline")]
        Product::Baseline => Some(Store::<crate::engines::baseline::OrderedAnabranch>::open),
        Product::Lmdb => Some(Store::<lmdb::Lmdb>::open),
        Product::Fjall => Some(Store::<fjall::Fjall>::open),
        Product::Redb => Some(Store::<redb::Redb>::open),
        _ => None,
    }
}

pub fn can_enter(product: Product) -> bool {
    opener(product).is_some()
}

/// Opens an empty store in `dir`, whose bulk load will be of `keys` entries.
pub fn enter(setup: Setup, keys: u64, dir: TempDir) -> Result<Box<dyn Contender>> {
    let Some(open) = opener(setup.product) else { bail!("{} cannot run `ordered`", setup.name) };
    open(setup, keys, dir)
}

struct Store<S> {
    store: S,
    bulk_entries: u64,
    /// Last, so that it is removed after the store has closed.
    _dir: TempDir,
}

impl<S: OrderedStore> Store<S> {
    fn open(setup: Setup, bulk_entries: u64, dir: TempDir) -> Result<Box<dyn Contender>> {
        let store = S::open_ordered(Config::new(setup, dir.path()))?;
        Ok(Box::new(Self { store, bulk_entries, _dir: dir }))
    }

    /// How many entries the three phases that insert leave.
    fn total(&self) -> u64 {
        self.bulk_entries + SINGLE_WRITES + BATCHES * BATCH_ENTRIES
    }

    /// The same keys for every store.
    fn random_keys(&self, count: u64) -> impl Iterator<Item = Key> {
        let (mut rng, total) = (Rng::with_seed(count), self.total());
        (0..count).map(move |_| key(rng.u64(..total)))
    }

    fn pass(&self, phase: Phase, sampler: &mut Sampler) -> Result<Digest> {
        let bulk = self.bulk_entries;
        match phase {
            Phase::BulkLoad => self.insert(0..bulk, bulk, sampler),
            Phase::SingleWrites => self.insert(bulk..bulk + SINGLE_WRITES, 1, sampler),
            Phase::Batches => {
                self.insert(bulk + SINGLE_WRITES..self.total(), BATCH_ENTRIES, sampler)
            }
            Phase::Reads => self.read(sampler),
            Phase::Scans(access, Length::Entries(length)) => {
                let starts = self.random_keys(self.total() / length);
                self.scan(access, starts, length as usize, sampler)
            }
            Phase::Scans(access, Length::All) => self.scan_all(access, self.total(), sampler),
            Phase::RemoveHalf => {
                let half = self.total() / 2;
                sampler.run(|| self.store.remove((0..half).map(key)))?;
                Ok(Digest::of_writes(half))
            }
            Phase::Pops => {
                let mut digest = Digest::default();
                sampler.run(|| self.store.pop_first(POPS, |key, value| digest.add(key, value)))?;
                Ok(digest)
            }
        }
    }

    fn insert(&self, indices: Range<u64>, batch: u64, sampler: &mut Sampler) -> Result<Digest> {
        for first in indices.clone().step_by(batch as usize) {
            sampler.run(|| self.store.insert((first..first + batch).map(entry)))?;
        }
        Ok(Digest::of_writes(indices.end - indices.start))
    }

    fn read(&self, sampler: &mut Sampler) -> Result<Digest> {
        let (reader, mut digest) = (self.store.reader()?, Digest::default());
        for key in self.random_keys(self.total()) {
            sampler.run(|| self.store.lookup(&reader, &key, |value| digest.add(&key, value)))?;
        }
        Ok(digest)
    }

    fn scan(
        &self,
        access: Access,
        starts: impl Iterator<Item = Key>,
        limit: usize,
        sampler: &mut Sampler,
    ) -> Result<Digest> {
        let (reader, mut digest) = (self.store.reader()?, Digest::default());
        for from in starts {
            let visit = |key: &[u8], value: &[u8]| digest.add(key, value);
            sampler.run(|| match access {
                Access::Lending => self.store.scan_lending(&reader, &from, limit, visit),
                Access::Cloning => self.store.scan_cloning(&reader, &from, limit, visit),
            })?;
        }
        Ok(digest)
    }

    fn scan_all(&self, access: Access, expected: u64, sampler: &mut Sampler) -> Result<Digest> {
        let digest = self.scan(access, std::iter::once(LEAST_KEY), usize::MAX, sampler)?;
        ensure!(digest.entries == expected, "{} entries, not {expected}", digest.entries);
        Ok(digest)
    }
}

impl<S: OrderedStore> Contender for Store<S> {
    fn run(&self, phase: Phase, duration: Duration) -> Result<Outcome> {
        let mut sampler = Sampler::default();
        let start = Instant::now();
        let digest = self.pass(phase, &mut sampler)?;
        let mut entries = digest.entries;
        while phase.only_reads() && start.elapsed() < duration {
            ensure!(self.pass(phase, &mut sampler)? == digest, "two passes read different entries");
            entries += digest.entries;
        }
        let entries_a_second = entries as f64 / start.elapsed().as_secs_f64();
        self.store.finish_phase()?;
        settle();
        Ok(Outcome { entries_a_second, latencies: sampler.latencies, digest })
    }

    fn remainder(&self) -> Result<Digest> {
        let expected = self.total() - self.total() / 2 - POPS;
        self.scan_all(Access::Lending, expected, &mut Sampler::default())
    }
}
