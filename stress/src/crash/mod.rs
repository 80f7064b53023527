//! Real crashes: start a writer process, kill it, check what recovery gives, and start the next.
//!
//! The check opens a copy of the directory. So the next writer finds the crash just as it was left,
//! and can be killed while it recovers.

mod ledger;
mod sum;
mod testimony;
mod victim;
mod writer;

use std::path::Path;
use std::time::Duration;
use std::{fmt, fs};

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, ValueEnum, value_parser};
use fastrand::Rng;
use serde::Serialize;

pub use writer::main as child_main;

use crate::failure::{Failure, Result};
use crate::output::{Progress, print_report};
use crate::settings::{Common, Store, in_scratch, thread_count};
use crate::threads::within;
use ledger::{Ledger, Recovered};
use testimony::{Phase, Testimony};
use victim::Victim;
use writer::Job;

/// Then a new directory is started, because the journal store's only grows.
const KILLS_PER_DIRECTORY: u32 = 20;
/// Small, so that rotation and automatic checkpoints are frequent.
const SEGMENT_BYTES: u64 = 16 << 10;
const LONGEST_LIFE: Duration = Duration::from_millis(60);
const LONGEST_CHECKPOINT_DELAY: Duration = Duration::from_millis(8);
const DURABLE_STORES: [&str; 4] = ["map-sync", "map-periodic", "journal-sync", "journal-periodic"];

#[derive(Args)]
pub struct Options {
    /// How many writers to kill, shared evenly among the stores
    #[arg(long, default_value_t = 200, value_parser = value_parser!(u32).range(1..))]
    kills: u32,
    /// The stores to write to [default: all]
    #[arg(long, value_delimiter = ',', default_values = DURABLE_STORES, hide_default_value = true, value_parser = durable_store())]
    stores: Vec<Store>,
    /// The number of committing threads in each writer
    #[arg(long, default_value_t = 4, value_parser = thread_count())]
    threads: usize,
    /// Print JSON instead of the table
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    common: Common,
}

fn durable_store() -> impl TypedValueParser<Value = Store> {
    PossibleValuesParser::new(DURABLE_STORES).try_map(|name| Store::from_str(&name, false))
}

/// When a kill is meant to land. Where it did land is counted from the evidence.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Aim {
    Recovery,
    Checkpoint,
    Anywhere,
}

#[derive(Default, Serialize)]
struct Tally {
    kills: u32,
    /// Between the start of `open` and having all the tables.
    in_recovery: u32,
    /// Inside a call of `checkpoint`, or with a checkpoint's files half done.
    in_checkpoint: u32,
    /// Those of `in_checkpoint` that left a draft or a second checkpoint on disk.
    left_checkpoint_files: u32,
    acknowledged_commits: u64,
    /// Commits that had returned under `Periodic`, were not yet synced, and did not survive.
    unsynced_commits_lost: u64,
}

#[derive(Serialize)]
struct Row {
    store: Store,
    #[serde(flatten)]
    tally: Tally,
}

#[derive(Serialize)]
struct Report {
    seed: u64,
    rows: Vec<Row>,
}

pub fn main(options: &Options) -> Result<()> {
    let Options { kills, threads, common: Common { seed, .. }, .. } = *options;
    let (mut progress, mut rows) = (Progress::default(), Vec::new());
    for (place, &store) in (0..).zip(&options.stores) {
        let stores = options.stores.len() as u32;
        let share = kills / stores + u32::from(place < kills % stores);
        let mut killer = Killer::new(options, store);
        killer.kill_many(share, &mut progress).map_err(|failure| {
            failure
                .seeded(seed, format!("crash --kills {share} --stores {store} --threads {threads}"))
        })?;
        rows.push(Row { store, tally: killer.tally });
    }
    drop(progress);
    print_report(&Report { seed, rows }, options.json)
}

struct Killer<'a> {
    options: &'a Options,
    store: Store,
    rng: Rng,
    /// How long the last recovery took, which is the span to aim at in the next.
    recovery_time: Duration,
    tally: Tally,
}

impl<'a> Killer<'a> {
    fn new(options: &'a Options, store: Store) -> Self {
        let rng = Rng::with_seed(options.common.seed);
        Self {
            options,
            store,
            rng,
            recovery_time: Duration::from_millis(2),
            tally: Tally::default(),
        }
    }

    fn kill_many(&mut self, kills: u32, progress: &mut Progress) -> Result<()> {
        while self.tally.kills < kills {
            in_scratch(|scratch| {
                let mut counts = vec![0; self.options.threads];
                for _ in 0..KILLS_PER_DIRECTORY.min(kills - self.tally.kills) {
                    let (seed, store) = (self.options.common.seed, self.store);
                    progress.show(format_args!(
                        "[{}/{kills}] seed {seed}: {store}",
                        self.tally.kills + 1
                    ));
                    counts = self.kill_and_check(scratch, counts)?;
                }
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Takes and returns the number of each thread's commits that the directory holds.
    fn kill_and_check(&mut self, scratch: &Path, counts: Vec<u64>) -> Result<Vec<u64>> {
        let (live, copy) = (scratch.join("live"), scratch.join("copy"));
        let testimony = self.kill(&live, counts)?;
        let files = copy_directory(&live, &copy).map_err(Failure::file(&live))?;
        let (store, threads) = (self.store, self.options.threads);
        let recovered = within(self.options.common.patience(), move || {
            let db = store.open(&copy, SEGMENT_BYTES)?;
            let recovered = Ledger::open(&db, threads)?.audit(&db.snapshot())?;
            db.close()?;
            fs::remove_dir_all(&copy).map_err(Failure::file(&copy))?;
            Ok(recovered)
        })?;
        testimony.check(&recovered)?;
        self.tally.count(&testimony, &recovered, &files);
        Ok(recovered.counts)
    }

    fn kill(&mut self, directory: &Path, counts: Vec<u64>) -> Result<Testimony> {
        let aim = match self.rng.u8(..4) {
            0 => Aim::Recovery,
            1 => Aim::Checkpoint,
            _ => Aim::Anywhere,
        };
        let job = Job {
            store: self.store,
            threads: self.options.threads,
            seed: self.rng.u64(..),
            calls_checkpoint: aim == Aim::Checkpoint || self.rng.bool(),
            directory: directory.to_owned(),
        };
        let mut victim =
            Victim::start(&job, Testimony::new(counts), self.options.common.patience())?;
        victim.wait_until(|heard| heard.phase != Phase::Starting)?;
        let mut span = self.recovery_time;
        if aim != Aim::Recovery {
            self.recovery_time = victim.wait_until(|heard| heard.phase != Phase::Recovering)?;
            victim.wait_until(|heard| heard.acknowledged_commits() > 0)?;
            span = LONGEST_LIFE;
        }
        if aim == Aim::Checkpoint {
            victim.wait_until(|heard| heard.phase == Phase::Checkpointing)?;
            span = LONGEST_CHECKPOINT_DELAY;
        }
        victim.kill_after(span.mul_f64(self.rng.f64()))
    }
}

/// Returns the names of the files. A writer that was killed at once has not even made `from`.
fn copy_directory(from: &Path, to: &Path) -> std::io::Result<Vec<String>> {
    fs::create_dir(to)?;
    if !from.try_exists()? {
        return Ok(Vec::new());
    }
    let copy = |entry: std::io::Result<fs::DirEntry>| {
        let name = entry?.file_name();
        fs::copy(from.join(&name), to.join(&name))?;
        Ok(name.to_string_lossy().into_owned())
    };
    fs::read_dir(from)?.map(copy).collect()
}

/// Whether `files` hold a checkpoint's draft, or a new checkpoint beside the one that it replaces.
fn shows_unfinished_checkpoint(files: &[String]) -> bool {
    let checkpoints: Vec<_> = files.iter().filter(|name| name.starts_with("checkpoint-")).collect();
    checkpoints.len() > 1 || checkpoints.iter().any(|name| name.ends_with(".tmp"))
}

impl Tally {
    fn count(&mut self, testimony: &Testimony, recovered: &Recovered, files: &[String]) {
        let in_recovery = testimony.phase == Phase::Recovering;
        // Until recovery is over, such files may be from an earlier kill.
        let left_files = !in_recovery && shows_unfinished_checkpoint(files);
        self.kills += 1;
        self.in_recovery += u32::from(in_recovery);
        self.in_checkpoint += u32::from(left_files || testimony.phase == Phase::Checkpointing);
        self.left_checkpoint_files += u32::from(left_files);
        self.acknowledged_commits += testimony.acknowledged_commits();
        self.unsynced_commits_lost += testimony.lost(recovered).count() as u64;
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "store              kills  in recovery  in a checkpoint  (files half done)  \
             acknowledged  unsynced and lost"
        )?;
        for Row { store, tally } in &self.rows {
            writeln!(
                f,
                "{store:<17} {:>6} {:>12} {:>16} {:>18} {:>13} {:>18}",
                tally.kills,
                tally.in_recovery,
                tally.in_checkpoint,
                tally.left_checkpoint_files,
                tally.acknowledged_commits,
                tally.unsynced_commits_lost,
            )?;
        }
        let kills: u32 = self.rows.iter().map(|row| row.tally.kills).sum();
        write!(f, "\nEvery invariant held: {kills} kills, seed {}.", self.seed)
    }
}
