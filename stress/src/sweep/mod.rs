//! The sweep: one run for each workload, level, kind of table, store and thread count.
//!
//! Each run is a child process, so that its peak memory is its own.

mod plot;
mod report;
mod run;

use std::env;
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use clap::{Args, ValueEnum, value_parser};
use serde::{Deserialize, Serialize};

use crate::failure::{Failure, Result};
use crate::output::{ERROR_PREFIX, Progress, print_line, print_report};
use crate::settings::{Common, Level, Store, Tables, in_scratch, thread_count};
use crate::threads::within;
use crate::workload::Kind;
use report::{Figures, Report, Row};
use run::Job;

#[derive(Args)]
pub struct Options {
    /// Numbers of worker threads. One more thread audits
    #[arg(long, value_delimiter = ',', default_value = "1,2,8,64", value_parser = thread_count())]
    threads: Vec<usize>,
    /// The workloads to run [default: all]
    #[arg(long, value_delimiter = ',', default_values_t = Kind::value_variants().to_vec(), hide_default_value = true)]
    workloads: Vec<Kind>,
    /// The stores to run them on [default: all]
    #[arg(long, value_delimiter = ',', default_values_t = Store::value_variants().to_vec(), hide_default_value = true)]
    stores: Vec<Store>,
    /// The kinds of table to run them on [default: both]
    #[arg(long, value_delimiter = ',', default_values_t = Tables::value_variants().to_vec(), hide_default_value = true)]
    tables: Vec<Tables>,
    /// The isolation levels to run them at [default: all]
    #[arg(long, value_delimiter = ',', default_values_t = Level::value_variants().to_vec(), hide_default_value = true)]
    levels: Vec<Level>,
    /// Also run workloads at levels too weak for their invariants, to see the checks fail
    #[arg(long)]
    weak: bool,
    /// The length of each run [default: 80, or 1000 in a soak]
    #[arg(long, value_parser = value_parser!(u32).range(1..))]
    run_ms: Option<u32>,
    /// Go round the runs for this long, with a new seed each round
    #[arg(long, value_name = "MINUTES", value_parser = minutes)]
    soak: Option<Duration>,
    /// Print JSON instead of the table
    #[arg(long)]
    json: bool,
    /// Draw throughput against threads in this SVG file
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    #[command(flatten)]
    common: Common,
}

fn minutes(text: &str) -> Result<Duration, Box<dyn std::error::Error + Send + Sync>> {
    Ok(Duration::try_from_secs_f64(text.parse::<f64>()? * 60.0)?)
}

/// What one run exercises.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Case {
    workload: Kind,
    level: Level,
    tables: Tables,
    store: Store,
    threads: usize,
}

impl Options {
    fn run_ms(&self) -> u32 {
        self.run_ms.unwrap_or(if self.soak.is_some() { 1000 } else { 80 })
    }

    fn cases(&self) -> Vec<Case> {
        let mut cases = Vec::new();
        for &workload in &self.workloads {
            for &level in self.levels.iter().filter(|&&l| self.weak || l >= workload.needs()) {
                for &tables in self.tables.iter().filter(|&&tables| workload.runs_on(tables)) {
                    for &store in &self.stores {
                        let case = |&threads| Case { workload, level, tables, store, threads };
                        cases.extend(self.threads.iter().map(case));
                    }
                }
            }
        }
        cases
    }

    /// The arguments of a sweep that has only `case`.
    fn arguments_for(&self, Case { workload, level, tables, store, threads }: Case) -> String {
        format!(
            "--workloads {workload} --levels {level} --tables {tables} --stores {store} \
             --threads {threads} --run-ms {}{}",
            self.run_ms(),
            if self.weak { " --weak" } else { "" },
        )
    }
}

pub fn main(options: &Options) -> Result<()> {
    let report = sweep(options)?;
    print_report(&report, options.json)?;
    options.plot.as_ref().map_or(Ok(()), |path| plot::write(&report.rows, path))
}

fn sweep(options: &Options) -> Result<Report> {
    let cases = options.cases();
    if cases.is_empty() {
        return Err(Failure::NothingToRun);
    }
    let (started, mut progress) = (Instant::now(), Progress::default());
    let mut report = Report::new(options.common.seed, options.run_ms());
    for round in 0.. {
        let seed = options.common.seed.wrapping_add(round);
        for (place, &case) in cases.iter().enumerate() {
            // A soak too finishes its first round, so that the table is whole.
            if round > 0 && started.elapsed() >= options.soak.unwrap_or_default() {
                return Ok(report);
            }
            let Case { workload, level, tables, store, threads } = case;
            progress.show(format_args!(
                "[{}/{}] seed {seed}: {workload}, {level}, {tables}, {store}, threads: {threads}",
                place + 1,
                cases.len(),
            ));
            let figures = run_in_child(options, case, seed)
                .map_err(|failure| failure.seeded(seed, options.arguments_for(case)))?;
            report.record(place, Row { case, figures });
        }
    }
    Ok(report)
}

fn run_in_child(options: &Options, case: Case, seed: u64) -> Result<Figures> {
    in_scratch(|directory| {
        let length = Duration::from_millis(options.run_ms().into());
        let patience = options.common.patience();
        let job = Job { case, seed, length, patience, directory: directory.to_owned() };
        let job = serde_json::to_string(&job)?;
        let output = Command::new(env::current_exe()?).args(["run", &job]).output()?;
        if !output.status.success() {
            let said = String::from_utf8_lossy(&output.stderr);
            let said = said.trim().trim_start_matches(ERROR_PREFIX).to_owned();
            return Err(Failure::Run { status: output.status, said });
        }
        Ok(serde_json::from_slice(&output.stdout)?)
    })
}

pub fn child_main(job: Job) -> Result<()> {
    let figures = within(job.length + job.patience, move || job.case.workload.run_by(&job))?;
    print_line(serde_json::to_string(&figures)?)
}
