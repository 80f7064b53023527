//! The outside check: list-append histories, judged by a checker that knows nothing of the engine.

pub mod record;

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use adya::{History, Opts, Valid};
use clap::{Args, ValueEnum, value_parser};

use crate::failure::{Failure, Result, require};
use crate::output::print_line;
use crate::settings::{Common, Level, Store, display_as_argument, in_scratch, thread_count};
use crate::threads::within;
use record::{Outcome, Plan};

const SEGMENT_BYTES: u64 = 64 << 10;
const MAX_TRANSACTIONS: u64 = 10_000_000;
/// Far more than any store needs, so that a long history does not count as a hang.
const ALLOWANCE_PER_TRANSACTION: Duration = Duration::from_millis(10);

#[derive(Args)]
pub struct Options {
    /// The stores to record on [default: all]
    #[arg(long, value_delimiter = ',', default_values_t = Store::value_variants().to_vec(), hide_default_value = true)]
    stores: Vec<Store>,
    /// The isolation levels to record at
    #[arg(long, value_delimiter = ',', default_value = "snapshot,serializable")]
    levels: Vec<Level>,
    /// The number of client threads
    #[arg(long, default_value_t = 8, value_parser = thread_count())]
    threads: usize,
    /// The length of each history
    #[arg(long, default_value_t = 10_000, value_parser = value_parser!(u64).range(1..=MAX_TRANSACTIONS))]
    transactions: u64,
    /// Judge by this model instead of the one that each level promises
    #[arg(long)]
    model: Option<Model>,
    /// Write each history to STORE-LEVEL.json in this directory
    #[arg(long, value_name = "DIRECTORY")]
    export: Option<PathBuf>,
    #[command(flatten)]
    common: Common,
}

/// A consistency model, under the name that Elle gives it.
#[derive(Clone, Copy, ValueEnum)]
pub enum Model {
    StrongSnapshotIsolation,
    Serializable,
    StrictSerializable,
}
display_as_argument!(Model);

impl Model {
    fn promised_by(level: Level) -> Self {
        match level {
            // The lists are registers, whose writers conflict at the causal level too.
            Level::Causal | Level::Snapshot => Self::StrongSnapshotIsolation,
            Level::Serializable => Self::StrictSerializable,
        }
    }
}

pub fn main(options: &Options) -> Result<()> {
    let Options { threads, transactions, common: Common { seed, .. }, .. } = *options;
    for &store in &options.stores {
        for &level in &options.levels {
            let model = options.model.unwrap_or(Model::promised_by(level));
            let plan = Plan { level, threads, transactions, seed };
            let committed = record_and_judge(options, store, plan, model).map_err(|failure| {
                let arguments = format!(
                    "elle --stores {store} --levels {level} --threads {threads} \
                     --transactions {transactions} --model {model}"
                );
                failure.seeded(seed, arguments)
            })?;
            print_line(format_args!(
                "{store:<17} {level:<13} passes {model}: {committed} of {transactions} committed"
            ))?;
        }
    }
    Ok(())
}

/// Returns how many of the transactions committed.
fn record_and_judge(options: &Options, store: Store, plan: Plan, model: Model) -> Result<usize> {
    let limit = options.common.patience() + ALLOWANCE_PER_TRANSACTION * plan.transactions as u32;
    let operations = in_scratch(|directory| {
        let directory = directory.to_owned();
        within(limit, move || plan.record(&store.open(&directory, SEGMENT_BYTES)?))
    })?;
    let history = record::to_json(&operations)?;
    if let Some(directory) = &options.export {
        export(directory, &format!("{store}-{}.json", plan.level), &history)?;
    }
    judge(&history, model, limit)?;
    Ok(operations.iter().filter(|operation| operation.outcome == Outcome::Ok).count())
}

fn export(directory: &Path, name: &str, history: &str) -> Result<()> {
    fs::create_dir_all(directory).map_err(Failure::file(directory))?;
    let path = directory.join(name);
    fs::write(&path, history).map_err(Failure::file(&path))
}

/// The checker reads the very text that is exported. A verdict of "unknown" is a failure.
pub fn judge(history: &str, model: Model, timeout: Duration) -> Result<()> {
    let options = Opts { models: vec![model.to_string()], timeout, ..Opts::default() };
    let report = adya::check(&History::from_json(history)?, adya::Workload::ListAppend, &options);
    let example = report.anomalies.values().flatten().next();
    require!(
        report.valid == Valid::True,
        HistoryAccepted,
        "the verdict for {model} is {:?}, with {}\n{}",
        report.valid,
        report.anomaly_types.join(", "),
        example.map_or("", |anomaly| &anomaly.explanation),
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::failure::{Invariant, assert_violates};

    const TIMEOUT: Duration = Duration::from_secs(60);

    #[test]
    fn a_verdict_of_unknown_is_a_failure() {
        let failure = judge("[]", Model::StrictSerializable, TIMEOUT).unwrap_err();
        assert!(failure.to_string().contains("Unknown"), "{failure}");
    }

    #[test]
    fn a_stale_read_fails_both_promised_models_though_it_is_serializable() {
        let history = r#"[
            {"type":"invoke","process":0,"value":[["append",1,1]]},
            {"type":"ok","process":0,"value":[["append",1,1]]},
            {"type":"invoke","process":1,"value":[["r",1,null]]},
            {"type":"ok","process":1,"value":[["r",1,[]]]},
            {"type":"invoke","process":2,"value":[["r",1,null]]},
            {"type":"ok","process":2,"value":[["r",1,[1]]]}
        ]"#;
        judge(history, Model::Serializable, TIMEOUT).unwrap();
        for level in [Level::Snapshot, Level::Serializable] {
            let verdict = judge(history, Model::promised_by(level), TIMEOUT);
            assert_violates(verdict, Invariant::HistoryAccepted);
        }
    }
}
