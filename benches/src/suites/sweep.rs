//! One workload on several engines, interleaved, over a range of thread counts.

use std::fs::File;
use std::time::Duration;

use anyhow::{Context, Result};
use serde::Serialize;

use crate::cli::Options;
use crate::engines::{Class, Product, Setup};
use crate::harness::{self, Sample, Workload};
use crate::report::plot::{self, Panel};
use crate::report::{Figure, PERCENTILES_HEADING, Report, Table, percentiles, rounded};
use crate::tpcc;

const WARM_UP: Duration = Duration::from_millis(30);

#[derive(Debug, Serialize)]
pub struct Sweep {
    pub workload: Workload,
    pub threads: Vec<u16>,
    pub rows: Vec<Row>,
}

#[derive(Debug, Serialize)]
pub struct Row {
    #[serde(flatten)]
    pub setup: Setup,
    /// For each thread count, a sample for each round.
    samples: Vec<Vec<Sample>>,
}

impl Row {
    /// Transactions a second at the thread count in `column`.
    pub fn rate(&self, column: usize) -> Figure {
        self.scaled_rate(column, 1.0)
    }

    fn scaled_rate(&self, column: usize, scale: f64) -> Figure {
        Figure::of(self.rates(column).into_iter().map(|rate| scale * rate))
    }

    /// Transactions a second in each round.
    pub fn rates(&self, column: usize) -> Vec<f64> {
        self.samples[column].iter().map(|run| run.commits as f64 / run.seconds).collect()
    }

    /// How many times as fast as `other` this engine is.
    pub fn speedup(&self, other: &Self, column: usize) -> f64 {
        Figure::of_ratios(&self.rates(column), &other.rates(column)).median
    }

    pub fn aborts(&self) -> u64 {
        self.samples.iter().flatten().map(|run| run.aborts).sum()
    }

    /// The rate in thousands, with the share of attempts that aborted.
    fn cell(&self, column: usize) -> String {
        let rate = self.scaled_rate(column, 1e-3);
        let runs = &self.samples[column];
        let aborts: u64 = runs.iter().map(|run| run.aborts).sum();
        let attempts = aborts + runs.iter().map(|run| run.commits).sum::<u64>();
        match 100.0 * aborts as f64 / attempts as f64 {
            _ if aborts == 0 => rate.to_string(),
            ..0.1 => format!("{rate} (<0.1%)"),
            percent => format!("{rate} ({percent:.1}%)"),
        }
    }

    fn deferred_percent(&self) -> f64 {
        let total = |part: fn(&Sample) -> f64| self.samples.iter().flatten().map(part).sum::<f64>();
        100.0 * total(|run| run.deferred_seconds) / total(|run| run.seconds)
    }
}

impl Sweep {
    /// Loads the engines afresh for each thread count, because a turn on several threads halves
    /// LMDB's later speed on one.
    pub fn measure(
        options: &Options,
        workload: Workload,
        setups: &[Setup],
        threads: &[u16],
    ) -> Result<Self> {
        let mut rows: Vec<Row> =
            setups.iter().map(|&setup| Row { setup, samples: Vec::new() }).collect();
        for &count in threads {
            let column = take_turns(options, workload, setups, count)?;
            rows.iter_mut().zip(column).for_each(|(row, samples)| row.samples.push(samples));
        }
        Ok(Self { workload, threads: threads.to_vec(), rows })
    }

    pub fn row(&self, setup: Setup) -> Option<&Row> {
        self.rows.iter().find(|row| row.setup == setup)
    }

    pub fn column(&self, threads: u16) -> Option<usize> {
        self.threads.iter().position(|&count| count == threads)
    }

    /// The fastest rival of `ours` in `column`, and how many times as fast `ours` is.
    pub fn lead(&self, ours: &Row, column: usize) -> Option<(Setup, f64)> {
        let rivals = self.rows.iter().filter(|row| row.setup.rivals(ours.setup));
        let rival =
            rivals.max_by(|a, b| a.rate(column).median.total_cmp(&b.rate(column).median))?;
        Some((rival.setup, ours.speedup(rival, column)))
    }

    pub fn add_to(&self, report: &mut Report) -> Result<()> {
        let (name, description) = (self.workload.name(), self.workload.description());
        let method = format!(
            "Each transaction: {description}. Thousands a second by thread count, with \
             the share of attempts that aborted in brackets. Ratios are to the fastest \
             transactional peer that is at least as durable. \"Deferred\" is background processor \
             time after the runs, relative to their length; the rates leave it out."
        );
        report.section(&name, &method, &self.table());
        let method = format!(
            "By thread count, from a random sample of all rounds' transactions: \
             {PERCENTILES_HEADING}. Each includes its retries and one reading of the clock."
        );
        report.section(&format!("{name}: latency"), &method, &self.latency_table());
        if self.threads.len() > 1 {
            let title = format!("{name}: {description}");
            let subtitle = "transactions a second, logarithmic; whiskers span the rounds";
            let svg = plot::lines([&title, subtitle], &self.threads, &self.panels())?;
            report.plots.push((name, svg));
        }
        report.record(self)
    }

    fn table(&self) -> Table {
        let columns = || 0..self.threads.len();
        let counts = self.threads.iter().map(u16::to_string);
        let header = ["Engine", "Commit is"].map(String::from).into_iter().chain(counts);
        let mut table = Table::new(header.chain(["Deferred".to_owned()]));
        for row in &self.rows {
            let mut cells = vec![row.setup.class.label().to_owned()];
            cells.extend(columns().map(|column| row.cell(column)));
            cells.push(format!("{:.0}%", row.deferred_percent()));
            table.row(row.setup.name, cells);
        }
        for ours in self.rows.iter().filter(|row| row.setup.product == Product::Anabranch) {
            let leads: Option<Vec<_>> = columns().map(|column| self.lead(ours, column)).collect();
            let Some(leads) = leads else { continue };
            let mut cells = vec![ours.setup.class.label().to_owned()];
            cells.extend(leads.iter().map(|(rival, ratio)| {
                format!("**{}×** {}", rounded(*ratio), rival.product.label())
            }));
            table.row(format!("{} ÷ best peer", ours.setup.name), cells);
        }
        for ours in &self.rows {
            let Some(earlier) = ours.setup.baseline().and_then(|setup| self.row(setup)) else {
                continue;
            };
            let mut cells = vec![ours.setup.class.label().to_owned()];
            cells.extend(columns().map(|column| rounded(ours.speedup(earlier, column)) + "×"));
            table.row(format!("{} ÷ baseline", ours.setup.name), cells);
        }
        table
    }

    fn latency_table(&self) -> Table {
        let counts = self.threads.iter().map(u16::to_string);
        let mut table = Table::new(std::iter::once("Engine".to_owned()).chain(counts));
        let cell =
            |runs: &Vec<Sample>| percentiles(&runs.iter().map(|run| &run.latencies).collect());
        for row in &self.rows {
            table.row(row.setup.name, row.samples.iter().map(cell));
        }
        table
    }

    fn panels(&self) -> Vec<Panel<Vec<Figure>>> {
        let line =
            |row: &Row| (row.setup, (0..self.threads.len()).map(|at| row.rate(at)).collect());
        let panel = |class: Class| Panel {
            title: class.label().to_owned(),
            entries: self.rows.iter().filter(|row| row.setup.class == class).map(line).collect(),
        };
        let panels = [Class::Memory, Class::Unsynced, Class::Synced].map(panel);
        panels.into_iter().filter(|panel| !panel.entries.is_empty()).collect()
    }
}

/// Each engine's samples on `threads` threads. They take turns so that drift touches all alike.
fn take_turns(
    options: &Options,
    workload: Workload,
    setups: &[Setup],
    threads: u16,
) -> Result<Vec<Vec<Sample>>> {
    let failed = |setup: Setup| format!("{} failed on {}", setup.name, workload.name());
    eprint!("{}: {} engines, threads {threads}, round", workload.name(), setups.len());
    let mut entrants = Vec::new();
    for &setup in setups {
        let contender = match workload.warehouses() {
            Some(warehouses) => tpcc::enter(setup, warehouses, options.scratch()?),
            None => harness::enter(setup, workload, options.scratch()?),
        };
        let mut contender = contender.with_context(|| failed(setup))?;
        contender.run(1, WARM_UP).with_context(|| failed(setup))?;
        entrants.push((setup, contender, Vec::new()));
    }
    // Otherwise it would only make LMDB fault on every mapped page that it writes again.
    if workload.is_synced() {
        flush_files(options)?;
    }
    for round in 1..=options.rounds {
        eprint!(" {round}");
        for (setup, contender, samples) in &mut entrants {
            let sample = contender.run(threads.into(), options.duration);
            samples.push(sample.with_context(|| failed(*setup))?);
        }
    }
    eprintln!();
    let audited = entrants.into_iter().map(|(setup, contender, samples)| {
        contender.audit().with_context(|| failed(setup))?;
        Ok(samples)
    });
    audited.collect()
}

/// Writes out what loading left in the page cache, lest one engine's sync pay for it.
pub fn flush_files(options: &Options) -> Result<()> {
    let folder = File::open(&options.data)?;
    #[cfg(target_os = "linux")]
    rustix::fs::syncfs(&folder)?;
    Ok(folder.sync_all()?)
}
