//! One thread's share of each job.

use std::time::{Duration, Instant};

use anyhow::Result;
use fastrand::Rng;

use super::protocol::Job;
use crate::data::scatter;
use crate::engines::on_disk::DiskStore;
use crate::harness::records::{Records, batches};
use crate::harness::{Latencies, Sampler};

pub const LOAD_BATCH: u64 = 100;

pub struct Share {
    pub operations: u64,
    pub latencies: Latencies,
}

pub struct Worker<'a, S> {
    store: &'a S,
    records: &'a Records,
    number: u64,
    threads: u64,
    rng: Rng,
    buffer: Vec<u8>,
}

impl<'a, S: DiskStore> Worker<'a, S> {
    pub fn new(store: &'a S, records: &'a Records, number: u64, threads: u64) -> Self {
        let rng = Rng::with_seed(scatter(number));
        Self { store, records, number, threads, rng, buffer: Vec::new() }
    }

    pub fn run(&mut self, job: Job) -> Result<Share> {
        let (store, records, keys) = (self.store, self.records, self.records.keys());
        let mut sampler = Sampler::default();
        let operations = match job {
            Job::Load => self.own(batches(keys, LOAD_BATCH)).try_fold(0, |loaded, batch| {
                let size = batch.end - batch.start;
                sampler.run(|| records.write_all(store, batch)).map(|()| loaded + size)
            }),
            Job::CheckAll => count(self.own(0..keys), |key| records.check(store, key)),
            Job::Read(duration) => count(during(duration), |()| {
                sampler.run(|| records.check(store, self.rng.u64(..keys)))
            }),
            Job::Overwrite(duration) => {
                count(during(duration), |()| sampler.run(|| self.overwrite()))
            }
            Job::Sustain(total) => count(self.own(0..total), |_| sampler.run(|| self.overwrite())),
        }?;
        Ok(Share { operations, latencies: sampler.latencies })
    }

    fn own<I: Iterator>(&self, all: I) -> impl Iterator<Item = I::Item> + use<I, S> {
        all.skip(self.number as usize).step_by(self.threads as usize)
    }

    /// Each key has one writer, so that what it must hold is never in doubt.
    #[inline]
    fn overwrite(&mut self) -> Result<()> {
        let own_keys = (self.records.keys() - self.number).div_ceil(self.threads);
        let key = self.number + self.threads * self.rng.u64(..own_keys);
        self.records.write(self.store, key, &mut self.buffer)
    }
}

fn count<T>(
    mut items: impl Iterator<Item = T>,
    mut step: impl FnMut(T) -> Result<()>,
) -> Result<u64> {
    items.try_fold(0, |done, item| step(item).map(|()| done + 1))
}

/// Yields until `duration` is over, and reads the clock too seldom to slow the steps.
fn during(duration: Duration) -> impl Iterator<Item = ()> {
    const STEPS_A_READING: u64 = 16;
    let end = Instant::now() + duration;
    (1..).take_while(move |step| step % STEPS_A_READING != 0 || Instant::now() < end).map(drop)
}
