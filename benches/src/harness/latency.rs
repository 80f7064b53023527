//! Latency percentiles, from so few of the operations that timing them leaves the rate alone.

use std::time::{Duration, Instant};

use fastrand::Rng;
use hdrhistogram::Histogram;
use serde::{Serialize, Serializer};

pub const PERCENTILES: [(&str, f64); 3] = [("p50", 0.5), ("p99", 0.99), ("p99.9", 0.999)];

/// The least work between two samples, on average. A sample costs well under a hundredth of it.
const WORK_BETWEEN_SAMPLES: Duration = Duration::from_micros(10);

/// How long some operations took, to two significant digits.
#[derive(Clone, Debug)]
pub struct Latencies(Histogram<u64>);

impl Default for Latencies {
    fn default() -> Self {
        const HOUR_IN_NANOS: u64 = 3_600_000_000_000;
        // Sized in advance, so that recording never allocates.
        Self(Histogram::new_with_max(HOUR_IN_NANOS, 2).expect("the bounds are valid"))
    }
}

impl Latencies {
    pub fn record(&mut self, latency: Duration) {
        self.0.saturating_record(latency.as_nanos() as u64);
    }

    pub fn merge(&mut self, other: &Self) {
        self.0.add(&other.0).expect("all histograms have the same bounds");
    }

    /// Each recorded number of nanoseconds with its count, to pass to another process.
    pub fn counts(&self) -> Vec<(u64, u64)> {
        self.0
            .iter_recorded()
            .map(|step| (step.value_iterated_to(), step.count_at_value()))
            .collect()
    }

    pub fn add_counts(&mut self, counts: &[(u64, u64)]) {
        counts.iter().for_each(|&(nanos, count)| self.0.saturating_record_n(nanos, count));
    }

    /// In microseconds, or `None` if the samples are too few to reach that far into the tail.
    pub fn micros_at(&self, quantile: f64) -> Option<f64> {
        let needed = (quantile / (1.0 - quantile)).round() as u64;
        (self.0.len() >= needed).then(|| self.0.value_at_quantile(quantile) as f64 / 1e3)
    }
}

impl<'a> FromIterator<&'a Self> for Latencies {
    fn from_iter<I: IntoIterator<Item = &'a Self>>(parts: I) -> Self {
        let mut all = Self::default();
        parts.into_iter().for_each(|part| all.merge(part));
        all
    }
}

impl Serialize for Latencies {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(PERCENTILES.map(|(name, at)| (name, self.micros_at(at))))
    }
}

/// Times a random subset of one thread's operations, which is smaller the faster they can be.
#[derive(Debug)]
pub struct Sampler {
    pub latencies: Latencies,
    /// Sets the gaps. The latest sample would not do: it would favour slow spells.
    fastest: Duration,
    to_skip: u64,
    rng: Rng,
}

impl Default for Sampler {
    fn default() -> Self {
        Self {
            latencies: Latencies::default(),
            fastest: Duration::MAX,
            to_skip: 0,
            rng: Rng::new(),
        }
    }
}

impl Sampler {
    #[inline]
    pub fn run<T>(&mut self, operation: impl FnOnce() -> T) -> T {
        let start = if self.to_skip == 0 { Some(Instant::now()) } else { None };
        let output = operation();
        match start {
            Some(start) => self.record(start.elapsed()),
            None => self.to_skip -= 1,
        }
        output
    }

    #[cold]
    fn record(&mut self, latency: Duration) {
        self.latencies.record(latency);
        // A coarse clock can report no time at all.
        self.fastest = self.fastest.min(latency).max(Duration::from_nanos(20));
        let mean_gap = WORK_BETWEEN_SAMPLES.div_duration_f64(self.fastest) as u64;
        // A fixed gap could keep in step with work that an engine does at every nth commit.
        self.to_skip = self.rng.u64(..=2 * mean_gap);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_needs_enough_samples() {
        let mut latencies = Latencies::default();
        assert_eq!(latencies.micros_at(0.5), None);
        (1..=100).for_each(|nanos| latencies.record(Duration::from_nanos(nanos)));
        assert_eq!(
            PERCENTILES.map(|(_, at)| latencies.micros_at(at)),
            [Some(0.05), Some(0.099), None]
        );
    }

    #[test]
    fn slow_operations_are_all_timed_and_fast_ones_seldom() {
        let timed = |operation: fn()| {
            let mut sampler = Sampler::default();
            (0..1_000).for_each(|_| sampler.run(operation));
            sampler.latencies.0.len()
        };
        assert_eq!(timed(|| std::thread::sleep(2 * WORK_BETWEEN_SAMPLES)), 1_000);
        assert!(timed(|| ()) < 200);
    }
}
