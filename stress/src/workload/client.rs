//! One thread's access to the database, which measures what it does.

use std::thread;
use std::time::{Duration, Instant};

use anabranch::{Committed, Database, Error, Transaction};
use fastrand::Rng;
use hdrhistogram::Histogram;

use super::Clock;
use crate::failure::{Failure, Result};
use crate::settings::{Level, rng_for};

const LONGEST_LATENCY: Duration = Duration::from_secs(600);
const LATENCY_DIGITS: u8 = 2;

pub struct Meter {
    /// Commits that were tried. Each retry counts.
    pub attempts: u64,
    /// Of each transaction that committed, from its first attempt on.
    pub latency_ns: Histogram<u64>,
}

impl Default for Meter {
    fn default() -> Self {
        let latency_ns = Histogram::new_with_max(LONGEST_LATENCY.as_nanos() as u64, LATENCY_DIGITS);
        Self { attempts: 0, latency_ns: latency_ns.expect("the bounds are constants") }
    }
}

impl Meter {
    pub fn commits(&self) -> u64 {
        self.latency_ns.len()
    }

    pub fn aborts(&self) -> u64 {
        self.attempts - self.commits()
    }

    pub fn count_commit(&mut self, began: Instant) {
        self.latency_ns.saturating_record(began.elapsed().as_nanos() as u64);
    }

    pub fn merged(mut self, other: Self) -> Self {
        self.attempts += other.attempts;
        self.latency_ns += other.latency_ns;
        self
    }
}

pub struct Client {
    pub db: Database,
    pub clock: Clock,
    pub level: Level,
    /// Workers count from zero, and the auditor comes last.
    pub id: u64,
    pub rng: Rng,
    pub meter: Meter,
}

impl Client {
    pub fn new(db: &Database, clock: &Clock, level: Level, seed: u64, id: usize) -> Self {
        let (db, clock, rng) = (db.clone(), clock.clone(), rng_for(seed, id));
        Self { db, clock, level, id: id as u64, rng, meter: Meter::default() }
    }

    /// Commits `body` with the database's own retries, or gives `None` if it was rightly refused.
    pub fn transact<T>(
        &mut self,
        body: impl FnMut(&mut Transaction, &mut Rng) -> Result<T>,
    ) -> Result<Option<Committed<T>>> {
        match self.try_transact(body) {
            Ok(committed) => Ok(Some(committed)),
            Err(Failure::Engine(Error::Conflict { .. } | Error::Insufficient { .. })) => Ok(None),
            Err(failure) => Err(failure),
        }
    }

    /// As [`transact`](Self::transact), for a caller that tells refusals apart.
    pub fn try_transact<T>(
        &mut self,
        mut body: impl FnMut(&mut Transaction, &mut Rng) -> Result<T>,
    ) -> Result<Committed<T>> {
        let began = Instant::now();
        let committed = self.db.try_transact(self.level.into(), |tx| {
            self.meter.attempts += 1;
            body(tx, &mut self.rng)
        })?;
        self.meter.count_commit(began);
        Ok(committed)
    }

    /// Two different numbers below `end`.
    pub fn pick_two(&mut self, end: u64) -> (u64, u64) {
        let first = self.rng.u64(..end);
        (first, (first + self.rng.u64(1..end)) % end)
    }
}

/// Now and then lets another thread run, so that transactions overlap even on one core.
pub fn dawdle(rng: &mut Rng) {
    if rng.u8(..16) == 0 {
        thread::yield_now();
    }
}
