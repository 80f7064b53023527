//! The suite's tables and targets.

use super::SUSTAINED_OVERWRITES_A_KEY;
use super::contender::{DISK_PERIOD, Outcome};
use super::protocol::{Job, Settings, Turn};
use super::worker::LOAD_BATCH;
use crate::engines::Product;
use crate::harness::Latencies;
use crate::harness::records::LARGE_VALUE_BYTES;
use crate::report::Goal::{AtLeast, AtMost};
use crate::report::{Figure, PERCENTILES_HEADING, Report, Table, Target, grouped, rounded};
use crate::suites::MIB;

const MEMORY_BOUND_MIB: f64 = 512.0;

struct Phase {
    label: &'static str,
    includes: fn(Job) -> bool,
    /// Whether the rate's time runs on until the engine is idle.
    counts_deferred: bool,
    /// Of the ratio to the best peer.
    target: Option<f64>,
}

const LOAD: Phase =
    Phase { label: "load", includes: |job| job == Job::Load, counts_deferred: true, target: None };
const READS: Phase = Phase {
    label: "uniform reads",
    includes: |job| matches!(job, Job::Read(_)),
    counts_deferred: false,
    target: Some(1.0),
};
const OVERWRITES: Phase = Phase {
    label: "uniform overwrites",
    includes: |job| matches!(job, Job::Overwrite(_)),
    ..READS
};
const SUSTAINED: Phase = Phase {
    label: "sustained overwrites",
    includes: |job| matches!(job, Job::Sustain(_)),
    counts_deferred: true,
    target: Some(1.0),
};

impl Outcome {
    fn turns(&self, includes: fn(Job) -> bool) -> impl Iterator<Item = &Turn> {
        self.turns.iter().filter(move |(job, _)| includes(*job)).map(|(_, turn)| turn)
    }

    fn rates(&self, phase: &Phase) -> Vec<f64> {
        let deferred =
            |turn: &Turn| if phase.counts_deferred { turn.deferred_seconds } else { 0.0 };
        let rate = |turn: &Turn| turn.operations as f64 / (turn.seconds + deferred(turn));
        self.turns(phase.includes).map(rate).collect()
    }

    fn peak_resident_mib(&self) -> f64 {
        self.turns(|_| true).map(|turn| turn.peak_resident_bytes / MIB).fold(0.0, f64::max)
    }

    fn write_amplification(&self, includes: fn(Job) -> bool) -> f64 {
        let written: f64 = self.turns(includes).map(|turn| turn.written_bytes).sum();
        let values: u64 = self.turns(includes).map(|turn| turn.operations).sum();
        written / (values as f64 * LARGE_VALUE_BYTES as f64)
    }
}

pub fn report(settings: &Settings, outcomes: &[Outcome]) -> Report {
    let mut report = Report::new("large");
    add_speeds(settings, outcomes, &mut report);
    add_costs(settings, outcomes, &mut report);
    if let Some(ours) = outcomes.iter().find(|outcome| outcome.product == Product::Anabranch) {
        add_ratios(ours, outcomes, &mut report);
        add_reopening(ours, &mut report);
        let (measure, peak) = ("`large`, peak resident memory", ours.peak_resident_mib());
        report.targets.push(Target::new(measure, AtMost(MEMORY_BOUND_MIB), peak, " MiB"));
    }
    report
}

fn add_speeds(settings: &Settings, outcomes: &[Outcome], report: &mut Report) {
    let mut table =
        Table::new(["Phase", "Engine", "A second", PERCENTILES_HEADING, "Seconds", "Deferred"]);
    for phase in [LOAD, READS, OVERWRITES, SUSTAINED] {
        for outcome in outcomes {
            let engine = outcome.product.label();
            let name = format!("{}, {engine}", phase.label);
            let turns = || outcome.turns(phase.includes);
            let mut latencies = Latencies::default();
            turns().for_each(|turn| latencies.add_counts(&turn.latency_counts));
            let seconds = turns().map(|turn| turn.seconds).collect();
            let deferred = turns().map(|turn| turn.deferred_seconds).collect();
            let cells = [
                engine.to_owned(),
                report.figure(&name, "operations a second", outcome.rates(&phase)).to_string(),
                report.percentiles(&name, &latencies),
                rounded(report.figure(&name, "s", seconds).median),
                rounded(report.figure(&name, "s deferred", deferred).median),
            ];
            table.row(phase.label, cells);
        }
    }
    let method = format!(
        "{} keys with incompressible values of {} bytes, a cache of {} MiB and {} threads. No \
         commit waits for a sync, and the kernel's page cache is not limited. A transaction loads \
         {LOAD_BATCH} values, or reads and checks one, or overwrites one. After each turn the \
         engine syncs and finishes its background work, which takes the \"deferred\" seconds. The \
         load, and the sustained {SUSTAINED_OVERWRITES_A_KEY} overwrites a key, run once, and \
         their rates include that time.",
        grouped(settings.keys),
        grouped(LARGE_VALUE_BYTES as u64),
        rounded(settings.cache_bytes as f64 / MIB),
        settings.threads,
    );
    report.section("More data than cache", &method, &table);
}

fn add_ratios(ours: &Outcome, outcomes: &[Outcome], report: &mut Report) {
    let mut table = Table::new(["Phase", "Best peer", "anabranch ÷ peer"]);
    for phase in [LOAD, READS, OVERWRITES, SUSTAINED] {
        let peers = outcomes.iter().filter(|outcome| outcome.product.is_peer());
        let ratios = peers.map(|peer| {
            (peer.product, Figure::of_ratios(&ours.rates(&phase), &peer.rates(&phase)))
        });
        let Some((peer, ratio)) = ratios.min_by(|a, b| a.1.median.total_cmp(&b.1.median)) else {
            return;
        };
        table.row(phase.label, [peer.label().to_owned(), ratio.to_string()]);
        if let Some(goal) = phase.target {
            let measure = format!("`large`, {} ÷ best peer", phase.label);
            report.targets.push(Target::new(measure, AtLeast(goal), ratio.median, "×"));
        }
    }
    report.section("Ratios", "How many times as fast anabranch is.", &table);
}

fn add_costs(settings: &Settings, outcomes: &[Outcome], report: &mut Report) {
    let engines = outcomes.iter().map(|outcome| outcome.product.label());
    let mut table = Table::new(std::iter::once("Measure").chain(engines));
    let mut row = |label: &str, unit: &str, measure: &dyn Fn(&Outcome) -> f64| {
        let cells = outcomes.iter().map(|outcome| {
            let name = format!("{label}, {}", outcome.product.label());
            report.figure(&name, unit, vec![measure(outcome)]).to_string() + unit
        });
        table.row(label, cells);
    };
    row("peak resident memory", " MiB", &Outcome::peak_resident_mib);
    row("peak directory ÷ live data", "×", &|it| it.peak_disk_bytes / settings.live_bytes());
    row("final directory ÷ live data", "×", &|it| it.final_disk_bytes / settings.live_bytes());
    row("written ÷ committed, whole run", "×", &|it| it.write_amplification(Job::writes));
    row("written ÷ committed, sustained", "×", &|it| it.write_amplification(SUSTAINED.includes));
    row("processor time out of turn", " s", &|it| {
        it.turns(|_| true).map(|t| t.stray_seconds).sum()
    });
    let method = format!(
        "Memory includes four bytes a key for checking reads. A directory's size is its allocated \
         blocks, with removed files that are still open, sampled every {DISK_PERIOD:?}. Written \
         bytes are those passed to the kernel. Time out of turn should be near zero, or the \
         engine has disturbed the others."
    );
    report.section("Memory and disk", &method, &table);
}

fn add_reopening(ours: &Outcome, report: &mut Report) {
    let seconds = ours.reopenings.iter().map(|opened| opened.seconds).collect();
    let mib = ours.reopenings.iter().map(|opened| opened.peak_resident_bytes / MIB).collect();
    let mut table = Table::new(["Engine", "Seconds", "Peak resident MiB"]);
    let figures =
        [report.figure("reopening", "s", seconds), report.figure("reopening", "MiB", mib)];
    table.row(ours.product.label(), figures.map(|figure| figure.to_string()));
    let method = "A fresh process opens the database and its table as the run left them, with \
                  whatever the page cache holds. Every value is then checked.";
    report.section("Reopening", method, &table);
}
