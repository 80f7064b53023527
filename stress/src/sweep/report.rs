//! What a sweep measured, and its table.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Case;
use crate::workload::Meter;

#[derive(Serialize, Deserialize)]
pub struct Figures {
    commits: u64,
    pub commits_per_second: f64,
    p50_us: f64,
    p99_us: f64,
    p999_us: f64,
    /// The share of attempts that were refused.
    abort_rate: f64,
    /// Audits that began while the workers ran.
    audits: u64,
    peak_memory_bytes: Option<u64>,
}

impl Figures {
    pub fn new(
        meter: &Meter,
        length: Duration,
        audits: u64,
        peak_memory_bytes: Option<u64>,
    ) -> Self {
        let latency_us = |quantile| meter.latency_ns.value_at_quantile(quantile) as f64 / 1e3;
        Self {
            commits: meter.commits(),
            commits_per_second: meter.commits() as f64 / length.as_secs_f64(),
            p50_us: latency_us(0.5),
            p99_us: latency_us(0.99),
            p999_us: latency_us(0.999),
            abort_rate: meter.aborts() as f64 / meter.attempts.max(1) as f64,
            audits,
            peak_memory_bytes,
        }
    }
}

#[derive(Serialize)]
pub struct Row {
    #[serde(flatten)]
    pub case: Case,
    #[serde(flatten)]
    pub figures: Figures,
}

#[derive(Serialize)]
pub struct Report {
    seed: u64,
    run_ms: u32,
    /// These two count every round of a soak.
    runs: u64,
    commits: u64,
    /// The latest run of each case.
    pub rows: Vec<Row>,
}

impl Report {
    pub fn new(seed: u64, run_ms: u32) -> Self {
        Self { seed, run_ms, runs: 0, commits: 0, rows: Vec::new() }
    }

    pub fn record(&mut self, place: usize, row: Row) {
        self.runs += 1;
        self.commits += row.figures.commits;
        match self.rows.get_mut(place) {
            Some(earlier) => *earlier = row,
            None => self.rows.push(row),
        }
    }
}

const HEADING: &str = "workload    level         tables   store             threads  commits/s    \
                       p50 µs    p99 µs  p99.9 µs  aborts  audits  peak MiB";

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Case { workload, level, tables, store, threads } = self.case;
        let Figures { commits_per_second, p50_us, p99_us, p999_us, audits, .. } = self.figures;
        let aborts = 100.0 * self.figures.abort_rate;
        let mebibytes = |bytes| format!("{:.1}", bytes as f64 / f64::from(1 << 20));
        let peak = self.figures.peak_memory_bytes.map_or("-".to_owned(), mebibytes);
        write!(
            f,
            "{workload:<11} {level:<13} {tables:<8} {store:<17} {threads:>7} \
             {commits_per_second:>10.0} {p50_us:>9.1} {p99_us:>9.1} {p999_us:>9.1} \
             {aborts:>6.1}% {audits:>7} {peak:>9}"
        )
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for rows in self.rows.chunk_by(|a, b| a.case.workload == b.case.workload) {
            writeln!(f, "{HEADING}")?;
            rows.iter().try_for_each(|row| writeln!(f, "{row}"))?;
            writeln!(f)?;
        }
        let Self { seed, run_ms, runs, commits, .. } = self;
        write!(
            f,
            "Every invariant held: {runs} runs of {run_ms} ms, {commits} commits, seed {seed}."
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_follow_from_what_the_threads_measured() {
        let meter = |attempts, latency_ns, count| {
            let mut meter = Meter { attempts, ..Meter::default() };
            meter.latency_ns.record_n(latency_ns, count).unwrap();
            meter
        };
        let all = meter(1000, 100, 980).merged(meter(200, 200, 15)).merged(meter(50, 250, 5));
        let figures = Figures::new(&all, Duration::from_millis(500), 0, None);
        assert_eq!((figures.commits_per_second, figures.abort_rate), (2000.0, 0.2));
        assert_eq!((figures.p50_us, figures.p99_us, figures.p999_us), (0.1, 0.2, 0.25));
    }
}
