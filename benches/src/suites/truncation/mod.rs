//! What the journal store takes of memory and disk as checkpoints truncate it. Each round of each
//! case has a fresh process.

mod files;
mod footprint;
mod reading;

use std::path::Path;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use self::reading::Reading;
use super::sweep::flush_files;
use crate::cli::Options;
use crate::harness::child::{Child, Parent, Role};
use crate::report::Goal::AtMost;
use crate::report::{Report, Table, Target, grouped};

const GIB: u64 = 1 << 30;
const LOAD_BATCH: u64 = 100;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
enum Case {
    HotKeys { updates: u64 },
    IdleTable { table_bytes: u64, hot_bytes: u64 },
    LiveKeys { keys: u64, ordered: bool },
    Versions { keys: u64, ordered: bool },
}

impl Case {
    fn all(shrink: u64) -> [Self; 6] {
        let keys = 1_000_000 / shrink;
        [
            Self::HotKeys { updates: 6_000_000 / shrink },
            Self::IdleTable { table_bytes: GIB / shrink, hot_bytes: 2 * GIB / shrink },
            Self::LiveKeys { keys, ordered: false },
            Self::LiveKeys { keys, ordered: true },
            Self::Versions { keys, ordered: false },
            Self::Versions { keys, ordered: true },
        ]
    }

    /// The title and the method.
    fn description(self) -> (String, String) {
        let table = |keys, ordered| {
            format!(
                "{} keys in {} table",
                grouped(keys),
                if ordered { "an ordered" } else { "a plain" }
            )
        };
        match self {
            Self::HotKeys { updates } => (
                format!("{} updates of {} keys", grouped(updates), grouped(files::HOT_KEYS)),
                files::hot_keys_method(),
            ),
            Self::IdleTable { table_bytes, hot_bytes } => (
                format!("A mostly idle table of {} MiB", grouped(table_bytes >> 20)),
                files::idle_table_method(hot_bytes),
            ),
            Self::LiveKeys { keys, ordered } => {
                (format!("Memory for {}", table(keys, ordered)), footprint::live_keys_method())
            }
            Self::Versions { keys, ordered } => {
                (format!("Versions of {}", table(keys, ordered)), footprint::versions_method())
            }
        }
    }

    fn measure_in_child(self, options: &Options) -> Result<Vec<Reading>> {
        let dir = options.scratch()?;
        flush_files(options)?;
        let mut child = Child::spawn(Role::Truncation, dir.path())?;
        child.ask(&self)
    }
}

pub fn run(options: &Options) -> Result<Report> {
    let mut report = Report::new("truncation");
    for case in Case::all(options.shrink) {
        let (title, method) = case.description();
        eprintln!("truncation: {title}");
        let rounds =
            options.each_round(|| case.measure_in_child(options)).context(title.clone())?;
        let mut table = Table::new(["Measure", "Figure"]);
        for (at, Reading { label, unit, bound, .. }) in rounds[0].iter().enumerate() {
            let (measure, unit) = (format!("{title}, {label}"), unit.suffix());
            let samples = rounds.iter().map(|readings| readings[at].value).collect();
            let figure = report.figure(&measure, unit.trim(), samples);
            table.row(format!("{label},{unit}"), [figure.to_string()]);
            if let Some(bound) = *bound {
                let measure = format!("Journal store, {measure}");
                report.targets.push(Target::new(measure, AtMost(bound), figure.median, unit));
            }
        }
        report.section(&title, &method, &table);
    }
    Ok(report)
}

pub fn serve(parent: &Parent, dir: &Path) -> Result<()> {
    parent.reply(&match parent.request()? {
        Case::HotKeys { updates } => files::hot_keys(dir, updates),
        Case::IdleTable { table_bytes, hot_bytes } => {
            files::idle_table(dir, table_bytes, hot_bytes)
        }
        Case::LiveKeys { keys, ordered } => footprint::live_keys(dir, keys, ordered),
        Case::Versions { keys, ordered } => footprint::versions(dir, keys, ordered),
    }?)
}
