//! Resident memory: for each entry, and under an old snapshot.

use anyhow::Result;

use super::MIB;
use super::probe::{Probe, UPDATED_KEYS};
use crate::cli::Options;
use crate::engines::Setup;
use crate::report::Goal::AtMost;
use crate::report::{Report, Table, Target, grouped};

#[derive(Clone, Copy)]
struct Footprint {
    setup: Setup,
    /// Asks for key order from an engine that does not keep it anyway.
    ordered: bool,
    /// In bytes a key.
    target: Option<f64>,
}

impl Footprint {
    fn with_baseline(self) -> impl Iterator<Item = Self> {
        let earlier = self.setup.baseline().map(|setup| Self { setup, target: None, ..self });
        std::iter::once(self).chain(earlier)
    }
}

const FOOTPRINTS: [Footprint; 4] = [
    Footprint { setup: Setup::MEMORY, ordered: false, target: Some(220.0) },
    Footprint { setup: Setup::MEMORY, ordered: true, target: Some(250.0) },
    Footprint { setup: Setup::SURREALMX, ordered: false, target: None },
    Footprint { setup: Setup::MUTEX, ordered: false, target: None },
];

pub fn run(options: &Options) -> Result<Report> {
    let mut report = Report::new("memory");
    footprint(options, &mut report)?;
    old_snapshot(options, &mut report)?;
    Ok(report)
}

fn footprint(options: &Options, report: &mut Report) -> Result<()> {
    let entries = 1_000_000 / options.shrink;
    let title = format!("Memory for {} entries of 116 bytes", grouped(entries));
    let mut table = Table::new(["Engine", "Bytes a key"]);
    for Footprint { setup, ordered, target } in
        FOOTPRINTS.into_iter().flat_map(Footprint::with_baseline)
    {
        let label = format!("{}{}", setup.name, if ordered { ", ordered" } else { "" });
        eprintln!("memory: {label}");
        let probe = Probe::Footprint { engine: setup.name.to_owned(), entries, ordered };
        let samples = options.each_round(|| Ok(probe.ask()? / entries as f64))?;
        let figure = report.figure(&label, "bytes a key", samples);
        if let Some(bytes) = target {
            let measure = format!("{title}, {label}");
            report.targets.push(Target::new(measure, AtMost(bytes), figure.median, " bytes a key"));
        }
        table.row(label, [figure.to_string()]);
    }
    let method = "Growth of a fresh process's resident memory, loaded 100 entries a transaction.";
    report.section(&title, method, &table);
    Ok(())
}

fn old_snapshot(options: &Options, report: &mut Report) -> Result<()> {
    eprintln!("memory: under an old snapshot");
    let commits = 5_000_000 / options.shrink;
    let title = format!("Memory growth over {} commits under one old snapshot", grouped(commits));
    let mut table = Table::new(["Engine", "MiB"]);
    for setup in std::iter::once(Setup::MEMORY).chain(Setup::MEMORY.baseline()) {
        let probe = Probe::OldSnapshot { engine: setup.name.to_owned(), commits };
        let samples = options.each_round(|| Ok(probe.ask()? / MIB))?;
        let figure = report.figure(&format!("{title}, {}", setup.name), "MiB", samples);
        table.row(setup.name, [figure.to_string()]);
        if setup == Setup::MEMORY {
            report.targets.push(Target::new(&title, AtMost(16.0), figure.median, " MiB"));
        }
    }
    let method = format!("Each commit writes one of {} values.", grouped(UPDATED_KEYS));
    report.section(&title, &method, &table);
    Ok(())
}
