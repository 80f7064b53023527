//! Durable commits from many async tasks that share two threads.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tokio::task::JoinSet;

use super::revision::{self, Anabranch, stored_key};
use crate::cli::Options;
use crate::data::{self, Data};
use crate::engines::{Config, Engine};
use crate::harness::Latencies;
use crate::report::{PERCENTILES_HEADING, Report, Table, grouped};

const THREADS: usize = 2;

pub fn run(options: &Options) -> Result<Report> {
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(THREADS).build()?;
    let mut report = Report::new("async");
    let mut table =
        Table::new(["Tasks", "Commits a second", "Commits a sync", PERCENTILES_HEADING]);
    for tasks in [1, 64, 1_000] {
        eprintln!("async: {tasks} at once");
        let dir = options.scratch()?;
        let engine = Arc::new(Anabranch::open(Config::new(revision::SYNC, dir.path()))?);
        let rounds =
            options.each_round(|| runtime.block_on(round(&engine, tasks, options.duration)))?;
        let name = format!("{tasks} tasks");
        let rates = rounds.iter().map(|round| round.commits_a_second).collect();
        let batches = rounds.iter().map(|round| round.commits_a_sync).collect();
        let cells = [
            report.figure(&name, "commits a second", rates).to_string(),
            report.figure(&name, "commits a sync", batches).to_string(),
            report.percentiles(&name, &rounds.iter().map(|round| &round.latencies).collect()),
        ];
        table.row(grouped(tasks), cells);
    }
    let method = format!(
        "Each task writes a 100-byte value of its own and awaits `commit_async`, again and again, \
         with `Sync`, on {THREADS} tokio threads."
    );
    report.section("Async durable commits", &method, &table);
    Ok(report)
}

struct Round {
    commits_a_second: f64,
    commits_a_sync: f64,
    latencies: Latencies,
}

async fn round(engine: &Arc<Anabranch>, tasks: u64, duration: Duration) -> Result<Round> {
    engine.load(Data::Values, 0..tasks)?;
    let syncs_before = engine.db.stats().syncs;
    let start = Instant::now();
    let running: JoinSet<_> =
        (0..tasks).map(|index| write_until(Arc::clone(engine), index, start + duration)).collect();
    let timings = running.join_all().await.into_iter().collect::<Result<Vec<_>>>()?;
    let seconds = start.elapsed().as_secs_f64();
    let syncs = engine.db.stats().syncs - syncs_before;
    let commits = timings.iter().map(Vec::len).sum::<usize>() as f64;
    let mut latencies = Latencies::default();
    timings.into_iter().flatten().for_each(|latency| latencies.record(latency));
    Ok(Round {
        commits_a_second: commits / seconds,
        commits_a_sync: commits / syncs as f64,
        latencies,
    })
}

/// Returns how long each commit took. Beside a sync, timing them all costs little.
async fn write_until(
    engine: Arc<Anabranch>,
    index: u64,
    deadline: Instant,
) -> Result<Vec<Duration>> {
    let (mut commits, mut latencies) = (0, Vec::new());
    let mut start = Instant::now();
    while start < deadline {
        commits += 1;
        let mut tx = engine.db.begin();
        tx.put(&engine.values, &stored_key(index), (&data::value(index, commits)).into())?;
        tx.commit_async().await?;
        let end = Instant::now();
        latencies.push(end - start);
        start = end;
    }
    ensure!(engine.read_stamp(index)? == commits, "task {index} lost its last write");
    Ok(latencies)
}
