//! The suites that sweep workloads over engines and thread counts.

use anyhow::{Result, ensure};

use super::sweep::Sweep;
use super::throughput_targets;
use crate::cli::Options;
use crate::engines::{Product, Setup};
use crate::harness::Workload::{self, *};
use crate::report::Report;
use crate::report::plot::{self, Panel};

pub fn compare(options: &Options) -> Result<Report> {
    let workloads = [Read, Mixed, Transfer, TransferSerializable, Hot, Durable, HotDurable];
    let (mut report, sweeps) = sweep_all(options, "compare", &workloads, &[1, 2, 4, 8, 16, 64])?;
    let panels: Vec<_> = sweeps.iter().filter_map(headline_panel).collect();
    if !panels.is_empty() {
        let subtitle = format!(
            "On {} cores, each engine in its fastest setting and at its best thread count",
            std::thread::available_parallelism()?
        );
        let svg = plot::bars(["Transactions a second", &subtitle], &panels)?;
        report.plots.push(("headline".to_owned(), svg));
    }
    Ok(report)
}

pub fn tpcc(options: &Options) -> Result<Report> {
    Ok(sweep_all(options, "tpcc", &[Tpcc1, Tpcc4], &[1, 2, 8])?.0)
}

/// The core workloads' mixes and distributions, on records of one 100-byte field.
pub fn ycsb(options: &Options) -> Result<Report> {
    Ok(sweep_all(options, "ycsb", &[YcsbA, YcsbB, YcsbC, YcsbD, YcsbE, YcsbF], &[1, 8])?.0)
}

fn sweep_all(
    options: &Options,
    name: &'static str,
    workloads: &[Workload],
    threads: &[u16],
) -> Result<(Report, Vec<Sweep>)> {
    let workloads = if options.workloads.is_empty() { workloads } else { &options.workloads };
    let threads = if options.threads.is_empty() { threads } else { &options.threads };
    let (mut report, mut sweeps) = (Report::new(name), Vec::new());
    for &workload in workloads {
        let takes_part = |&setup: &Setup| workload.suits(setup) && options.selects(setup);
        let setups: Vec<Setup> = Setup::ALL.iter().copied().filter(takes_part).collect();
        if !setups.is_empty() {
            let sweep = Sweep::measure(options, workload, &setups, threads)?;
            sweep.add_to(&mut report)?;
            report.targets.extend(throughput_targets::of(&sweep));
            sweeps.push(sweep);
        }
    }
    ensure!(!sweeps.is_empty(), "none of the chosen engines runs a workload of {name}");
    Ok((report, sweeps))
}

/// Us and each peer at its best, fastest first.
fn headline_panel(sweep: &Sweep) -> Option<Panel<f64>> {
    let title = match sweep.workload {
        Read => "Read one key",
        Mixed => "Half reads, half writes, skewed",
        Transfer => "Transfer between two accounts",
        Hot => "Increment two of eight counters",
        Durable => "Write one key, synced to disk",
        HotDurable => "Increment two of eight counters, synced to disk",
        _ => return None,
    };
    let ours = if sweep.workload.is_synced() { Setup::SYNC } else { Setup::MEMORY };
    let rows = sweep.rows.iter().filter(|row| row.setup == ours || row.setup.rivals(ours));
    let mut entries: Vec<_> = rows.map(|row| (row.setup, row.peak())).collect();
    entries.sort_by(|a, b| b.1.total_cmp(&a.1));
    let mut shown: Vec<Product> = Vec::new();
    entries.retain(|(setup, _)| {
        let first = !shown.contains(&setup.product);
        shown.push(setup.product);
        first
    });
    (entries.len() > 1).then(|| Panel { title: title.to_owned(), entries })
}
