//! The outcomes of all rounds, and their tables.

use super::contender::Outcome;
use super::phase::Phase;
use crate::engines::Setup;
use crate::harness::Latencies;
use crate::report::Goal::AtLeast;
use crate::report::plot::Panel;
use crate::report::{Figure, PERCENTILES_HEADING, Report, Table, Target, grouped};

pub struct Results<'a> {
    setups: &'a [Setup],
    /// In the order of the rounds.
    outcomes: Vec<(Setup, Phase, Outcome)>,
}

impl<'a> Results<'a> {
    pub fn new(setups: &'a [Setup]) -> Self {
        Self { setups, outcomes: Vec::new() }
    }

    pub fn add(&mut self, setup: Setup, phase: Phase, outcome: Outcome) {
        self.outcomes.push((setup, phase, outcome));
    }

    pub fn report(&self, keys: u64) -> Report {
        let mut report = Report::new("ordered");
        self.add_rates(keys, &mut report);
        self.add_ratios(&mut report);
        self.add_latencies(&mut report);
        report.headlines.extend(self.worst_phase());
        report
    }

    /// The one in which we are furthest behind a peer.
    fn worst_phase(&self) -> Option<Panel<f64>> {
        let rate = |setup, phase| 1e3 * Figure::of(self.rates(setup, phase)).median;
        let ours = self.setups.iter().copied().find(|setup| *setup == Setup::SYNC)?;
        let peers = self.setups.iter().copied().filter(|setup| setup.rivals(ours));
        let lead = |phase| {
            rate(ours, phase) / peers.clone().map(|peer| rate(peer, phase)).fold(0.0, f64::max)
        };
        let worst = Phase::ALL.into_iter().min_by(|a, b| lead(*a).total_cmp(&lead(*b)))?;
        let title = format!("Our worst: {}, entries on one thread", worst.label());
        Panel::of_products(title, peers.chain([ours]).map(|setup| (setup, rate(setup, worst))))
    }

    fn rounds(&self, setup: Setup, phase: Phase) -> impl Iterator<Item = &Outcome> {
        let matching = self.outcomes.iter().filter(move |run| (run.0, run.1) == (setup, phase));
        matching.map(|run| &run.2)
    }

    /// Thousands of entries a second in each round.
    fn rates(&self, setup: Setup, phase: Phase) -> Vec<f64> {
        self.rounds(setup, phase).map(|outcome| outcome.entries_a_second / 1e3).collect()
    }

    /// A row for each phase and a column for each engine. `cell` also gets a name for the two.
    fn table(&self, mut cell: impl FnMut(&str, Setup, Phase) -> String) -> Table {
        let names = self.setups.iter().map(|setup| setup.name);
        let mut table = Table::new(std::iter::once("Phase").chain(names));
        for phase in Phase::ALL {
            let cells = self
                .setups
                .iter()
                .map(|&setup| cell(&format!("{}, {}", phase.label(), setup.name), setup, phase));
            table.row(phase.label(), cells);
        }
        table
    }

    fn add_rates(&self, keys: u64, report: &mut Report) {
        let table = self.table(|name, setup, phase| {
            report
                .figure(name, "thousands of entries a second", self.rates(setup, phase))
                .to_string()
        });
        let method = format!(
            "Thousands of entries a second on one thread, with synced commits, after a bulk load \
             of {} random 24-byte keys with 150-byte values. The load, the removal, the pops and \
             each pass of reads or scans are one transaction each. The peers scan without \
             copying in the cloning rows too.",
            grouped(keys)
        );
        report.section("An ordered table", &method, &table);
    }

    fn add_ratios(&self, report: &mut Report) {
        let others: Vec<Setup> =
            self.setups.iter().copied().filter(|&setup| setup != Setup::SYNC).collect();
        if others.is_empty() || !self.setups.contains(&Setup::SYNC) {
            return;
        }
        let columns = others.iter().map(|other| format!("÷ {}", other.name));
        let header = ["Phase", "Target ÷ LMDB"].map(String::from).into_iter().chain(columns);
        let mut table = Table::new(header);
        for phase in Phase::ALL {
            let mut cells = vec![phase.target().map(|goal| goal.to_string()).unwrap_or_default()];
            for &other in &others {
                let ratio =
                    Figure::of_ratios(&self.rates(Setup::SYNC, phase), &self.rates(other, phase));
                cells.push(ratio.to_string());
                if other == Setup::LMDB_SYNC
                    && let Some(goal) = phase.target()
                {
                    let measure = format!("`ordered`, {} ÷ LMDB", phase.label());
                    report.targets.push(Target::new(measure, AtLeast(goal), ratio.median, "×"));
                }
            }
            table.row(phase.label(), cells);
        }
        let method = format!("How many times as fast {} is.", Setup::SYNC.name);
        report.section("An ordered table: ratios", &method, &table);
    }

    fn add_latencies(&self, report: &mut Report) {
        let table = self.table(|name, setup, phase| {
            let all: Latencies = self.rounds(setup, phase).map(|run| &run.latencies).collect();
            report.percentiles(name, &all)
        });
        let method = format!(
            "Of one read, one scan or one writing transaction, over all rounds: \
             {PERCENTILES_HEADING}. A dash means too few samples."
        );
        report.section("An ordered table: latency", &method, &table);
    }
}
