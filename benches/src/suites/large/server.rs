//! The process of one engine.

use std::path::Path;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::{self, Scope};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};

use super::protocol::{Job, Opened, Request, Settings, Turn};
use super::worker::{Share, Worker};
use crate::engines::Product;
use crate::engines::on_disk::{DiskStore, Fjall, JournalStore, Redb};
use crate::harness::child::Parent;
use crate::harness::records::{LARGE_VALUE_BYTES, Records};
use crate::harness::usage::{peak_resident_bytes, wait_until_idle, written_bytes};
use crate::harness::{Latencies, process_cpu_time};

pub fn serve(parent: &Parent, dir: &Path) -> Result<()> {
    let settings: Settings = parent.request()?;
    match settings.product {
        Product::Anabranch => serve_with::<JournalStore>(parent, dir, settings),
        Product::Fjall => serve_with::<Fjall>(parent, dir, settings),
        Product::Redb => serve_with::<Redb>(parent, dir, settings),
        other => bail!("{} has no place in this suite", other.label()),
    }
}

fn serve_with<S: DiskStore>(parent: &Parent, dir: &Path, settings: Settings) -> Result<()> {
    let Settings { keys, cache_bytes, threads, .. } = settings;
    let start = Instant::now();
    let store = S::open(dir, cache_bytes)?;
    let seconds = start.elapsed().as_secs_f64();
    let opened = Opened { seconds, peak_resident_bytes: peak_resident_bytes()? };
    let records = Records::new(keys, LARGE_VALUE_BYTES);
    parent.reply(&opened)?;
    thread::scope(|scope| -> Result<()> {
        let workers = (0..threads).map(|number| Worker::new(&store, &records, number, threads));
        let mut crew = Crew::start(scope, workers);
        loop {
            match parent.request()? {
                Request::Run(job) => parent.reply(&crew.take_turn(&store, job)?)?,
                Request::Digest => parent.reply(&records.stored_digest(&store)?)?,
                Request::Close => return Ok(()),
            }
        }
    })?;
    drop(store);
    parent.reply(&records.digest())
}

/// The same threads do every job. glibc gives each an arena, and what one job left in an arena
/// that the next did not use would be counted as the engine's memory.
struct Crew {
    threads: Vec<(Sender<Job>, Receiver<Result<Share>>)>,
    cpu_time_at_rest: Duration,
}

impl Crew {
    fn start<'scope, 'env, S: DiskStore + 'env>(
        scope: &'scope Scope<'scope, 'env>,
        workers: impl Iterator<Item = Worker<'env, S>>,
    ) -> Self {
        let threads = workers.map(|mut worker| {
            let ((assign, jobs), (report, shares)) = (mpsc::channel(), mpsc::channel());
            scope.spawn(move || jobs.iter().all(|job| report.send(worker.run(job)).is_ok()));
            (assign, shares)
        });
        Self { threads: threads.collect(), cpu_time_at_rest: process_cpu_time() }
    }

    /// Returns only once the process is idle, so that it leaves the machine to the next engine.
    fn take_turn(&mut self, store: &impl DiskStore, job: Job) -> Result<Turn> {
        let stray = process_cpu_time() - self.cpu_time_at_rest;
        let (written_before, start) = (written_bytes()?, Instant::now());
        self.threads.iter().try_for_each(|(assign, _)| assign.send(job))?;
        let shares = self.threads.iter().map(|(_, shares)| shares.recv()?);
        let shares = shares.collect::<Result<Vec<Share>>>()?;
        let end = Instant::now();
        if job == Job::Load {
            store.finish_loading()?;
        }
        if job.writes() {
            store.finish_writing()?;
        }
        let idle = wait_until_idle()?;
        self.cpu_time_at_rest = process_cpu_time();
        let latencies: Latencies = shares.iter().map(|share| &share.latencies).collect();
        Ok(Turn {
            operations: shares.iter().map(|share| share.operations).sum(),
            seconds: (end - start).as_secs_f64(),
            deferred_seconds: (idle - end).as_secs_f64(),
            stray_seconds: stray.as_secs_f64(),
            written_bytes: written_bytes()? - written_before,
            peak_resident_bytes: peak_resident_bytes()?,
            latency_counts: latencies.counts(),
        })
    }
}
