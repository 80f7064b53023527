//! What a suite found, and its files: Markdown, JSON and SVG.

mod figures;
pub mod plot;
mod table;
mod target;

use std::fs;
use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};
use serde::Serialize;
use serde_json::json;

pub use self::figures::{Figure, PERCENTILES_HEADING, grouped, percentiles, rounded};
use self::plot::Panel;
pub use self::table::Table;
pub use self::target::{Goal, Target};
use crate::cli::Options;
use crate::harness::Latencies;

/// All engines are compared at one thread count, and not each at its best.
pub const HEADLINE_THREADS: u16 = 2;

#[derive(Debug, Default)]
pub struct Report {
    /// The stem of the files' names.
    name: String,
    markdown: String,
    /// Every sample behind the tables.
    measurements: Vec<serde_json::Value>,
    pub targets: Vec<Target>,
    /// File stems with their SVG text.
    pub plots: Vec<(String, String)>,
    /// Its share of `headline.svg`.
    pub headlines: Vec<Panel<f64>>,
}

impl Report {
    pub fn new(name: &'static str) -> Self {
        Self { name: name.to_owned(), ..Self::default() }
    }

    /// Marks the report as the earlier revision's, which has files of its own and no targets.
    #[cfg(feature = "baseline")]
    pub fn of_baseline(self) -> Self {
        Self { name: self.name + "-baseline", targets: Vec::new(), ..self }
    }

    pub fn section(&mut self, title: &str, method: &str, table: &Table) {
        self.markdown += &format!("## {title}\n\n{method}\n\n{table}\n");
    }

    pub fn record(&mut self, measurement: impl Serialize) -> Result<()> {
        self.measurements.push(serde_json::to_value(measurement)?);
        Ok(())
    }

    /// Records samples under a name, and summarises them.
    pub fn figure(&mut self, name: &str, unit: &str, samples: Vec<f64>) -> Figure {
        self.measurements.push(json!({ "name": name, "unit": unit, "samples": samples }));
        Figure::of(samples)
    }

    /// Records latencies under a name, and returns their percentiles as a table's cell.
    pub fn percentiles(&mut self, name: &str, latencies: &Latencies) -> String {
        self.measurements.push(json!({ "name": name, "microseconds": latencies }));
        percentiles(latencies)
    }
}

/// The conditions of a run, which head each of its files.
#[derive(Debug, Serialize)]
struct Conditions {
    arguments: String,
    processor: String,
    cores: usize,
    rounds: u32,
    seconds: f64,
}

#[derive(Debug)]
pub struct Output {
    folder: PathBuf,
    conditions: Conditions,
    targets: Vec<Target>,
    headlines: Vec<Panel<f64>>,
}

impl Output {
    pub fn create(options: &Options) -> Result<Self> {
        let folder = options.out.clone();
        fs::create_dir_all(&folder)
            .with_context(|| format!("cannot create {}", folder.display()))?;
        let conditions = Conditions {
            arguments: arguments(),
            processor: processor().unwrap_or_else(|| std::env::consts::ARCH.to_owned()),
            cores: std::thread::available_parallelism()?.get(),
            rounds: options.rounds,
            seconds: options.duration.as_secs_f64(),
        };
        Ok(Self { folder, conditions, targets: Vec::new(), headlines: Vec::new() })
    }

    /// Prints a report and writes its files. `targets.md` and `headline.svg` gather from all so far.
    pub fn publish(&mut self, report: Report) -> Result<()> {
        let Report { name, mut markdown, measurements, targets, plots, headlines } = report;
        if !targets.is_empty() {
            markdown += &format!("## Targets\n\n{}\n", Target::table(&targets));
        }
        let page = self.page(&name, &markdown);
        self.write(&format!("{name}.md"), &page)?;
        let json = json!({
            "conditions": self.conditions, "measurements": measurements, "targets": targets,
        });
        self.write(&format!("{name}.json"), &format!("{json:#}\n"))?;
        for (stem, svg) in plots {
            self.write(&format!("{stem}.svg"), &svg)?;
        }
        if !headlines.is_empty() {
            self.headlines.extend(headlines);
            let subtitle = format!(
                "{HEADLINE_THREADS} threads on {} cores, each engine in its fastest setting",
                self.conditions.cores
            );
            let svg = plot::bars(["Transactions a second", &subtitle], &self.headlines)?;
            self.write("headline.svg", &svg)?;
        }
        self.targets.extend(targets);
        self.write("targets.md", &self.page("targets", &Target::table(&self.targets).to_string()))?;
        Ok(std::io::stdout().write_all(page.as_bytes())?)
    }

    fn page(&self, title: &str, body: &str) -> String {
        let Conditions { arguments, processor, cores, rounds, seconds } = &self.conditions;
        format!(
            "# {title}\n\n`anabranch-benches{arguments}` on {cores} cores of {processor}. \
             Figures are medians of {rounds} rounds, ± half their range, and ratios pair \
             the rounds; a timed run lasts {seconds} s.\n\n{body}"
        )
    }

    fn write(&self, name: &str, text: &str) -> Result<()> {
        let path = self.folder.join(name);
        fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))
    }
}

fn arguments() -> String {
    std::env::args_os().skip(1).fold(String::new(), |all, next| all + " " + &next.to_string_lossy())
}

fn processor() -> Option<String> {
    let info = fs::read_to_string("/proc/cpuinfo").ok()?;
    let line = info.lines().find(|line| line.starts_with("model name"))?;
    Some(line.split_once(':')?.1.trim().to_owned())
}
