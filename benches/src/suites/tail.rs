//! The slowest commits on one contended key, beside a mutex.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};

use super::revision;
use super::revision::library::types::Counter;
use super::revision::library::{Database, Isolation};
use crate::cli::Options;
use crate::harness::{Latencies, PERCENTILES, run_together, settle};
use crate::report::Goal::AtMost;
use crate::report::{Figure, Report, Table, Target};

const THREADS: usize = 2;
const OTHER_WORK: Duration = Duration::from_micros(1);

pub fn run(options: &Options) -> Result<Report> {
    eprintln!("tail: {THREADS} threads on one key");
    let rounds = options
        .each_round(|| Ok((commits(options.duration)?, locked_increments(options.duration)?)))?;
    let (ours, mutex): (Vec<_>, Vec<_>) = rounds.into_iter().unzip();

    let mut report = Report::new("tail");
    let mut table = Table::new(["Percentile", revision::MEMORY.name, "Mutex", "Ratio"]);
    for (name, quantile) in PERCENTILES {
        let (ours, mutex) = (micros_at(&ours, quantile)?, micros_at(&mutex, quantile)?);
        let ratio = Figure::of_ratios(&ours, &mutex);
        let ours = report.figure(&format!("{}, {name}", revision::MEMORY.name), "µs", ours);
        let mutex = report.figure(&format!("Mutex, {name}"), "µs", mutex);
        table.row(name, [ours, mutex, ratio].map(|figure| figure.to_string()));
        if name == "p99.9" {
            let measure = "Hot-key p99.9 ÷ a mutex's";
            report.targets.push(Target::new(measure, AtMost(10.0), ratio.median, "×"));
        }
    }
    let method = format!(
        "Microseconds for an increment. {THREADS} threads increment one key, with {OTHER_WORK:?} \
         of other work between. The mutex is the standard library's, around one integer."
    );
    report.section("Latency on a hot key", &method, &table);
    Ok(report)
}

fn micros_at(rounds: &[Latencies], quantile: f64) -> Result<Vec<f64>> {
    let micros: Option<_> = rounds.iter().map(|round| round.micros_at(quantile)).collect();
    micros.ok_or_else(|| anyhow!("a round had too few increments: raise --seconds"))
}

fn commits(duration: Duration) -> Result<Latencies> {
    let db = Database::in_memory();
    let counters = db.table::<u64, Counter>("counters")?;
    let increment = || Ok(db.transact(Isolation::Causal, |tx| tx.incr(&counters, &0, 1))?);
    let (count, latencies) = time_each(duration, increment)?;
    ensure!(db.snapshot().get(&counters, &0)? == Some(count.try_into()?), "an increment was lost");
    Ok(latencies)
}

fn locked_increments(duration: Duration) -> Result<Latencies> {
    let counter = Mutex::new(0_u64);
    let increment = || {
        *counter.lock().map_err(|_| anyhow!("the mutex is poisoned"))? += 1;
        Ok(())
    };
    let (count, latencies) = time_each(duration, increment)?;
    ensure!(counter.into_inner()? == count, "an increment was lost");
    Ok(latencies)
}

/// Returns the number of increments and how long they took, without the work between them.
fn time_each(
    duration: Duration,
    increment: impl Fn() -> Result<()> + Sync,
) -> Result<(u64, Latencies)> {
    /// Aligned so that the threads share no cache line but the one that is measured.
    #[derive(Default)]
    #[repr(align(128))]
    struct Recorder(Latencies);

    settle();
    let mut recorders: [Recorder; THREADS] = Default::default();
    let run = run_together(&mut recorders, duration, |Recorder(latencies)| {
        let start = Instant::now();
        increment()?;
        let end = Instant::now();
        latencies.record(end - start);
        while end.elapsed() < OTHER_WORK {
            std::hint::spin_loop();
        }
        Ok(())
    })?;
    Ok((run.steps, recorders.iter().map(|recorder| &recorder.0).collect()))
}
