//! The command line.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, Parser, Subcommand, value_parser};
use tempfile::TempDir;

use crate::engines::Setup;
use crate::harness::Workload;
use crate::harness::child::Role;

pub const MAX_THREADS: u16 = 1024;

/// Measures anabranch side by side with other embedded stores, and checks their results.
#[derive(Debug, Parser)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Option<Command>,
    #[command(flatten)]
    pub options: Options,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Small transactions over a sweep of thread counts (the default)
    Compare,
    /// The five transactions of TPC-C on 1 and 4 warehouses, beside LMDB and surrealmx
    Tpcc,
    /// The YCSB core workloads, A to F
    Ycsb,
    /// Loading, reading, scanning and emptying an ordered table, with synced commits
    Ordered,
    /// Latency of two threads that increment one key, beside a mutex
    Tail,
    /// A commit of three keys in three tables, beside three in one
    Tables,
    /// Durable commits from 1,000 async tasks on two threads
    Async,
    /// `Periodic` commits of several kinds of struct
    Values,
    /// Removing a million overdue keys, and what deadlines add to a commit
    Expiry,
    /// Bytes a key, and growth under an old snapshot
    Memory,
    /// Cost per operation as keys, transactions, sets and open snapshots grow
    Growth,
    /// Directory size, reopening time, and commit latency during a checkpoint
    Recovery,
    /// The journal store's memory, directory size and writes, as checkpoints truncate it
    Truncation,
    /// 4 GiB of 4 KiB values behind a 256 MiB cache, beside fjall and redb. Needs 40 GiB of disk
    Large,
    /// All of the above
    All,
    /// Compare among the fastest engines, then tpcc and ordered: the plot `headline.svg`
    Headline,
    /// One measurement that needs a process of its own
    #[command(hide = true)]
    Probe { request: String },
    /// A process that takes requests on its input, and removes `dir` if they are cut off
    #[command(hide = true)]
    Child { role: Role, dir: PathBuf },
}

#[derive(Debug, Args)]
pub struct Options {
    /// In compare, tpcc, ycsb, ordered and large: only engines whose names start with one of these, such as
    /// anabranch, anabranch-memory or lmdb [default: all; anabranch-sync,lmdb in ordered]
    #[arg(short, long, global = true, value_delimiter = ',', value_parser = engine_prefix)]
    engines: Vec<String>,
    /// In compare, tpcc and ycsb: these workloads instead of the usual ones
    #[arg(short, long, global = true, value_delimiter = ',')]
    pub workloads: Vec<Workload>,
    /// Thread counts [default: 1,2,4,8,16,64 in compare; 1,2,8 in tpcc; 1,8 in ycsb; 2 in large, which
    /// takes only the first]
    #[arg(short, long, global = true, value_delimiter = ',')]
    #[arg(value_parser = value_parser!(u16).range(1..=i64::from(MAX_THREADS)))]
    pub threads: Vec<u16>,
    /// Length of each timed run
    #[arg(short = 's', long = "seconds", global = true, default_value = "1", value_parser = seconds)]
    #[arg(value_name = "SECONDS")]
    pub duration: Duration,
    /// Runs behind each median
    #[arg(short, long, global = true, default_value_t = 5)]
    #[arg(value_parser = value_parser!(u32).range(1..))]
    pub rounds: u32,
    /// In ordered: entries of the bulk load
    #[arg(short, long, global = true, default_value_t = 1_000_000)]
    #[arg(value_parser = value_parser!(u64).range(1..=20_000_000))]
    pub keys: u64,
    /// In expiry, memory, growth, recovery, truncation and large: divide the data sizes by this,
    /// for a quick trial
    #[arg(long, global = true, default_value_t = 1)]
    #[arg(value_parser = value_parser!(u64).range(1..=1000))]
    pub shrink: u64,
    /// Folder for the tables, JSON and plots
    #[arg(short, long, global = true, default_value = concat!(env!("CARGO_MANIFEST_DIR"), "/target/results"))]
    pub out: PathBuf,
    /// Folder for the databases, which are removed afterwards. Syncs mean nothing on a tmpfs
    #[arg(long, global = true, default_value = concat!(env!("CARGO_MANIFEST_DIR"), "/target/data"))]
    pub data: PathBuf,
}

impl Options {
    pub fn selects(&self, setup: Setup) -> bool {
        self.selects_or(setup, Setup::ALL)
    }

    /// Whether `setup` was asked for, or is among the `usual` ones if none was. Choosing a setting
    /// of anabranch chooses it in the earlier revision too.
    pub fn selects_or(&self, setup: Setup, usual: &[Setup]) -> bool {
        let is_chosen = |candidate: Setup| {
            if self.engines.is_empty() {
                usual.contains(&candidate)
            } else {
                self.engines.iter().any(|prefix| candidate.name.starts_with(prefix))
            }
        };
        is_chosen(setup)
            || Setup::ALL.iter().any(|&ours| ours.baseline() == Some(setup) && is_chosen(ours))
    }

    /// An empty folder for one database.
    pub fn scratch(&self) -> Result<TempDir> {
        std::fs::create_dir_all(&self.data)
            .and_then(|()| TempDir::with_prefix_in("db-", &self.data))
            .with_context(|| format!("cannot create a folder in {}", self.data.display()))
    }

    /// One result of `measure` for each round.
    pub fn each_round<T>(&self, mut measure: impl FnMut() -> Result<T>) -> Result<Vec<T>> {
        (0..self.rounds).map(|_| measure()).collect()
    }
}

fn engine_prefix(prefix: &str) -> Result<String> {
    let names: Vec<_> = Setup::ALL.iter().map(|setup| setup.name).collect();
    if !names.iter().any(|name| name.starts_with(prefix)) {
        bail!("the engines are {} (RocksDB needs --features rocksdb)", names.join(", "));
    }
    Ok(prefix.to_owned())
}

fn seconds(text: &str) -> Result<Duration> {
    let seconds: f64 = text.parse()?;
    ensure!((0.01..=3600.0).contains(&seconds), "a run lasts from 0.01 to 3600 seconds");
    Ok(Duration::from_secs_f64(seconds))
}
