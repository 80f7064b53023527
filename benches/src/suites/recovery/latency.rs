//! Commit latency with and without a checkpoint running.

use std::thread;
use std::time::Instant;

use anyhow::{Result, anyhow};
use hdrhistogram::Histogram;

use super::LOAD_BATCH;
use super::revision::{self, Anabranch};
use crate::cli::Options;
use crate::data::{self, Data};
use crate::engines::{Config, Engine};
use crate::report::{Report, Table, grouped};

const QUANTILES: [(&str, f64); 4] = [("p50", 0.5), ("p99", 0.99), ("p99.9", 0.999), ("max", 1.0)];

pub fn during_checkpoints(options: &Options, report: &mut Report) -> Result<()> {
    let entries = 1_000_000 / options.shrink;
    let mut table = Table::new(["Commits"].into_iter().chain(QUANTILES.map(|(name, _)| name)));
    for setup in [revision::SYNC, revision::PERIODIC] {
        eprintln!("recovery: commit latency of {}", setup.name);
        let dir = options.scratch()?;
        let engine = Anabranch::open(Config::new(setup, dir.path()))?;
        engine.preload(Data::Values, entries, LOAD_BATCH)?;
        engine.db.checkpoint()?;
        let rounds = options.each_round(|| round(options, &engine, entries))?;
        for (at, phase) in ["no checkpoint", "during a checkpoint"].into_iter().enumerate() {
            let label = format!("{}, {phase}", setup.name);
            let cells = QUANTILES.map(|(name, quantile)| {
                let nanos = rounds.iter().map(|round| round[at].value_at_quantile(quantile));
                let micros = nanos.map(|nanos| nanos as f64 / 1e3).collect();
                report.figure(&format!("{label}, {name}"), "µs", micros).to_string()
            });
            table.row(label, cells);
        }
    }
    let method = format!(
        "Microseconds for one thread's back-to-back commits of one value among {}.",
        grouped(entries)
    );
    report.section("Commit latency and checkpoints", &method, &table);
    Ok(())
}

fn round(options: &Options, engine: &Anabranch, entries: u64) -> Result<[Histogram<u64>; 2]> {
    let start = Instant::now();
    // Too few commits to make an automatic checkpoint due.
    let quiet = time_commits(engine, entries, |commits| {
        commits >= entries / 10 || start.elapsed() >= 2 * options.duration
    })?;
    thread::scope(|scope| {
        let checkpoint = scope.spawn(|| engine.db.checkpoint());
        let busy = time_commits(engine, entries, |_| checkpoint.is_finished())?;
        checkpoint.join().map_err(|_| anyhow!("the checkpoint panicked"))??;
        Ok([quiet, busy])
    })
}

/// Commits until `is_done(commits so far)`, and returns the nanoseconds that each took.
fn time_commits(
    engine: &Anabranch,
    entries: u64,
    is_done: impl Fn(u64) -> bool,
) -> Result<Histogram<u64>> {
    let (mut nanos, mut rng) = (Histogram::new(3)?, fastrand::Rng::new());
    loop {
        let index = rng.u64(..entries);
        let (key, value) = (data::key(index), data::value(index, 1));
        let start = Instant::now();
        engine.write(&key, &value)?;
        nanos.record(start.elapsed().as_nanos().try_into()?)?;
        if is_done(nanos.len()) {
            return Ok(nanos);
        }
    }
}
