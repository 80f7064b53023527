//! How the cost of one operation changes as something around it grows tenfold, twice.

mod cases;

use anyhow::{Context, Result};

use super::revision;
use crate::cli::Options;
use crate::engines::Setup;
use crate::harness::{run_together, settle};
use crate::report::Goal::AtMost;
use crate::report::{Report, Table, Target, grouped, rounded};

/// Linear cost would grow ten times at each step; cache misses and a logarithm stay under this.
const MAX_GROWTH: f64 = 3.0;

/// One checked step of a case, which returns how many operations it made.
type Step = Box<dyn FnMut() -> Result<u64> + Send>;

struct Case {
    operation: &'static str,
    /// What the size counts.
    of: &'static str,
    smallest: u64,
    setup: Setup,
    prepare: fn(Setup, u64) -> Result<Step>,
}

pub fn run(options: &Options) -> Result<Report> {
    let mut report = Report::new("growth");
    let mut table = Table::new(["Operation", "Engine", "1× is", "1×", "10×", "100×", "Steepest"]);
    for case in cases::all() {
        let Case { operation, of, setup, .. } = case;
        eprintln!("growth: {operation}, by {of}, on {}", setup.name);
        let sizes = [1, 10, 100].map(|times| times * (case.smallest / options.shrink).max(1));
        let samples = measure(options, &case, sizes)
            .with_context(|| format!("{} failed to {operation}", setup.name))?;
        let mut costs = Vec::new();
        for (size, samples) in sizes.into_iter().zip(samples) {
            let name = format!("{operation}, {size} {of}, {}", setup.name);
            costs.push(report.figure(&name, "ns", samples));
        }
        let steps = costs.windows(2).map(|pair| pair[1].median / pair[0].median);
        let steepest = steps.fold(0.0, f64::max);
        let mut cells = vec![setup.name.to_owned(), format!("{} {of}", grouped(sizes[0]))];
        cells.extend(costs.iter().map(ToString::to_string));
        cells.push(rounded(steepest) + "×");
        table.row(operation, cells);
        if !setup.product.is_reference() {
            let measure = format!("Cost to {operation}, at ten times the {of}");
            report.targets.push(Target::new(measure, AtMost(MAX_GROWTH), steepest, "×"));
        }
    }
    let method = "Nanoseconds an operation on one thread. \"Steepest\" is the larger of the two \
                  steps, where linear cost would give 10×. dashmap shows what cache misses alone do.";
    report.section("Growth", method, &table);
    Ok(report)
}

/// For each size, nanoseconds an operation in each round. The sizes take turns.
fn measure(options: &Options, case: &Case, sizes: [u64; 3]) -> Result<[Vec<f64>; 3]> {
    let prepared = sizes.iter().map(|&size| (case.prepare)(case.setup, size));
    let mut steps = prepared.collect::<Result<Vec<Step>>>()?;
    let mut samples = [const { Vec::new() }; 3];
    for _ in 0..options.rounds {
        for (step, samples) in steps.iter_mut().zip(&mut samples) {
            settle();
            let mut state = [(step, 0)];
            let run = run_together(&mut state, options.duration, |(step, operations)| {
                *operations += step()?;
                Ok(())
            })?;
            samples.push(run.elapsed.as_secs_f64() * 1e9 / state[0].1 as f64);
        }
    }
    Ok(samples)
}
