//! The suites that sweep workloads over engines and thread counts.

use anyhow::{Result, ensure};

use super::sweep::Sweep;
use super::throughput_targets;
use crate::cli::Options;
use crate::engines::Setup;
use crate::harness::Workload::{self, *};
use crate::report::plot::Panel;
use crate::report::{HEADLINE_THREADS, Report};

pub fn compare(options: &Options) -> Result<Report> {
    let workloads = [Read, Mixed, Transfer, TransferSerializable, Hot, Durable, HotDurable];
    sweep_all(options, "compare", &workloads, &[1, 2, 4, 8, 16, 64], Setup::ALL)
}

/// The headline workloads of `compare`, on the engines that lead in some row.
pub fn compare_leading(options: &Options) -> Result<Report> {
    let workloads = [Read, Mixed, Transfer, Hot, Durable];
    sweep_all(options, "compare", &workloads, &[1, 2, 8, 64], Setup::LEADING)
}

pub fn tpcc(options: &Options) -> Result<Report> {
    sweep_all(options, "tpcc", &[Tpcc1, Tpcc4], &[1, 2, 8], Setup::ALL)
}

/// The core workloads' mixes and distributions, on records of one 100-byte field.
pub fn ycsb(options: &Options) -> Result<Report> {
    sweep_all(options, "ycsb", &[YcsbA, YcsbB, YcsbC, YcsbD, YcsbE, YcsbF], &[1, 8], Setup::ALL)
}

fn sweep_all(
    options: &Options,
    name: &'static str,
    workloads: &[Workload],
    threads: &[u16],
    usual: &[Setup],
) -> Result<Report> {
    let workloads = if options.workloads.is_empty() { workloads } else { &options.workloads };
    let threads = if options.threads.is_empty() { threads } else { &options.threads };
    let (mut report, mut has_run) = (Report::new(name), false);
    for &workload in workloads {
        let takes_part = |&setup: &Setup| workload.suits(setup) && options.selects_or(setup, usual);
        let setups: Vec<Setup> = Setup::ALL.iter().copied().filter(takes_part).collect();
        if !setups.is_empty() {
            let sweep = Sweep::measure(options, workload, &setups, threads)?;
            sweep.add_to(&mut report)?;
            report.targets.extend(throughput_targets::of(&sweep));
            report.headlines.extend(headline(&sweep));
            has_run = true;
        }
    }
    ensure!(has_run, "none of the chosen engines runs a workload of {name}");
    Ok(report)
}

/// Us and each peer in its fastest setting.
fn headline(sweep: &Sweep) -> Option<Panel<f64>> {
    let title = match sweep.workload {
        Read => "Read one key",
        Mixed => "Half reads, half writes, skewed",
        Transfer => "Transfer between two accounts",
        Hot => "Increment two of eight counters",
        Durable => "Write one key, synced to disk",
        Tpcc1 => "TPC-C's mix, one warehouse",
        Tpcc4 => "TPC-C's mix, four warehouses",
        _ => return None,
    };
    let ours = if sweep.workload.is_synced() { Setup::SYNC } else { Setup::MEMORY };
    let column = sweep.column(HEADLINE_THREADS)?;
    let rows = sweep.rows.iter().filter(|row| row.setup == ours || row.setup.rivals(ours));
    Panel::of_products(title.to_owned(), rows.map(|row| (row.setup, row.rate(column).median)))
}
