//! What a commit pays for spreading its keys over several tables.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::revision::library::types::Counter;
use super::revision::library::{Database, Isolation};
use crate::cli::Options;
use crate::harness::{Run, run_together, settle};
use crate::report::Goal::AtMost;
use crate::report::{Figure, PERCENTILES_HEADING, Report, Table, Target, grouped};

/// Few enough to stay in the processor's cache, whose misses would hide the difference.
const TRIPLES: u64 = 1_000;

pub fn run(options: &Options) -> Result<Report> {
    eprintln!("tables: three keys in one table and in three");
    let rounds = options.each_round(|| {
        Ok([round(["a", "a", "a"], options.duration)?, round(["a", "b", "c"], options.duration)?])
    })?;
    let nanos =
        [0, 1].map(|at| rounds.iter().map(|runs| runs[at].nanos_a_step()).collect::<Vec<_>>());
    let ratio = Figure::of_ratios(&nanos[1], &nanos[0]);

    let mut report = Report::new("tables");
    let mut table = Table::new(["Three keys in", "Nanoseconds a commit", PERCENTILES_HEADING]);
    for (at, name) in ["one table", "three tables"].into_iter().enumerate() {
        let mean = report.figure(name, "nanoseconds", nanos[at].clone()).to_string();
        let latencies = rounds.iter().map(|runs| &runs[at].latencies).collect();
        table.row(name, [mean, report.percentiles(name, &latencies)]);
    }
    table.row("three ÷ one", [ratio.to_string()]);
    let method = format!(
        "One thread increments three of {} counters in each commit, in memory.",
        grouped(3 * TRIPLES)
    );
    report.section("Commits across tables", &method, &table);
    let measure = "A commit of three keys in three tables ÷ in one";
    report.targets.push(Target::new(measure, AtMost(1.3), ratio.median, "×"));
    Ok(report)
}

/// Each commit increments one key in each of the tables named.
fn round(names: [&str; 3], duration: Duration) -> Result<Run> {
    let db = Database::in_memory();
    let tables = names.iter().map(|name| Ok(db.table::<u64, Counter>(name)?));
    let tables = tables.collect::<Result<Vec<_>>>()?;
    let keys_of = |triple: u64| tables.iter().zip(3 * triple..);
    let add = |triple, amount| {
        db.transact(Isolation::Causal, |tx| {
            keys_of(triple).try_for_each(|(table, key)| tx.incr(table, &key, amount))
        })
    };
    (0..TRIPLES).try_for_each(|triple| add(triple, 0))?;
    settle();
    let run = run_together(&mut [0], duration, |triple: &mut u64| {
        *triple = (*triple + 1) % TRIPLES;
        Ok(add(*triple, 1)?)
    })?;

    let (snapshot, mut total) = (db.snapshot(), 0);
    for (table, key) in (0..TRIPLES).flat_map(keys_of) {
        total += snapshot.get(table, &key)?.unwrap_or(0);
    }
    ensure!(u64::try_from(total)? == 3 * run.steps, "an increment was lost");
    Ok(run)
}
