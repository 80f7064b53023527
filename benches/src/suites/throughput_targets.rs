//! The throughput targets. One whose engines or thread counts were not run is left out.

use super::sweep::Sweep;
use crate::engines::Setup;
use crate::harness::Workload;
use crate::report::Goal::{AtLeast, AtMost};
use crate::report::{Figure, Target};

const THREADS: [u16; 3] = [1, 2, 8];

pub fn of(sweep: &Sweep) -> Vec<Target> {
    let leads = |ours, times: [f64; 3]| {
        [0, 1, 2].map(|at| over_best_peer(sweep, ours, THREADS[at], times[at]))
    };
    let oversubscribed = |ours| scaling(sweep, ours, [64, 2], 0.7);
    let writes = |times| {
        let mut targets = [leads(Setup::MEMORY, times), leads(Setup::PERIODIC, [3.0; 3])].concat();
        targets.extend([Setup::MEMORY, Setup::PERIODIC].map(oversubscribed));
        targets
    };
    let targets = match sweep.workload {
        Workload::Read => [
            &leads(Setup::MEMORY, [2.5; 3])[..],
            &THREADS.map(|threads| over(sweep, Setup::MEMORY, Setup::DASHMAP, threads, 0.5)),
            &[oversubscribed(Setup::MEMORY)],
        ]
        .concat(),
        Workload::Mixed => writes([4.0; 3]),
        Workload::Transfer => writes([5.0; 3]),
        Workload::Hot => [writes([7.0, 4.0, 4.0]), vec![no_aborts(sweep)]].concat(),
        Workload::Durable => vec![
            over_best_peer(sweep, Setup::SYNC, 1, 1.0),
            over_best_peer(sweep, Setup::SYNC, 64, 5.0),
        ],
        Workload::HotDurable => vec![scaling(sweep, Setup::SYNC, [64, 1], 12.0)],
        Workload::YcsbE => THREADS
            .map(|threads| over(sweep, Setup::MEMORY, Setup::LMDB_NO_SYNC, threads, 1.0))
            .into(),
        Workload::Tpcc1 | Workload::Tpcc4 => leads(Setup::MEMORY, [3.0; 3]).into(),
        _ => Vec::new(),
    };
    targets.into_iter().flatten().chain(no_regressions(sweep)).collect()
}

/// At most a tenth slower than the earlier revision, if one took part.
fn no_regressions(sweep: &Sweep) -> Vec<Target> {
    let guarded = matches!(sweep.workload, Workload::Read | Workload::Mixed | Workload::Transfer);
    match Setup::MEMORY.baseline() {
        Some(earlier) if guarded => THREADS
            .iter()
            .filter_map(|&threads| over(sweep, Setup::MEMORY, earlier, threads, 0.9))
            .collect(),
        _ => Vec::new(),
    }
}

fn ratio(sweep: &Sweep, ours: Setup, what: &str, goal: f64, measured: f64) -> Target {
    let measure = format!("`{}`, {}, {what}", sweep.workload.name(), ours.name);
    Target::new(measure, AtLeast(goal), measured, "×")
}

fn versus(threads: u16, other: Setup) -> String {
    format!("{threads} thread{} ÷ {}", if threads == 1 { "" } else { "s" }, other.name)
}

fn over_best_peer(sweep: &Sweep, ours: Setup, threads: u16, goal: f64) -> Option<Target> {
    let (rival, lead) = sweep.lead(sweep.row(ours)?, sweep.column(threads)?)?;
    Some(ratio(sweep, ours, &versus(threads, rival), goal, lead))
}

fn over(sweep: &Sweep, ours: Setup, other: Setup, threads: u16, goal: f64) -> Option<Target> {
    let speedup = sweep.row(ours)?.speedup(sweep.row(other)?, sweep.column(threads)?);
    Some(ratio(sweep, ours, &versus(threads, other), goal, speedup))
}

fn scaling(sweep: &Sweep, ours: Setup, [many, few]: [u16; 2], goal: f64) -> Option<Target> {
    let row = sweep.row(ours)?;
    let measured =
        Figure::of_ratios(&row.rates(sweep.column(many)?), &row.rates(sweep.column(few)?)).median;
    Some(ratio(sweep, ours, &format!("{many} threads ÷ {few}"), goal, measured))
}

fn no_aborts(sweep: &Sweep) -> Option<Target> {
    let aborts = sweep.row(Setup::MEMORY)?.aborts();
    Some(Target::new("`hot`, anabranch-memory, aborts", AtMost(0.0), aborts as f64, ""))
}
