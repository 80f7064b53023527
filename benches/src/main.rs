//! Measures anabranch side by side with other embedded stores. See `--help`.
//!
//! No global allocator is set, so the Rust and the C engines all use the system's.

mod cli;
mod data;
mod engines;
mod harness;
mod report;
mod suites;
mod tpcc;

use std::process::ExitCode;

use anyhow::{Result, bail};
use clap::Parser;

use crate::cli::{Cli, Command, Options};
use crate::harness::child::{Parent, Role};
use crate::report::Output;
use crate::suites::probe::Probe;
use crate::suites::{
    Suite, expiry, growth, large, memory, ordered, recovery, tables, tail, tasks, throughput,
    truncation, values,
};

const HEADLINE: [Suite; 3] = [throughput::compare_leading, throughput::tpcc, ordered::run];
const ALL: &[Command] = &[
    Command::Compare,
    Command::Tpcc,
    Command::Ycsb,
    Command::Ordered,
    Command::Tail,
    Command::Tables,
    Command::Async,
    Command::Values,
    Command::Expiry,
    Command::Memory,
    Command::Growth,
    Command::Recovery,
    Command::Truncation,
    Command::Large,
];

fn run(Cli { command, options }: Cli) -> Result<()> {
    match &command {
        Some(Command::Probe { request }) => return Probe::answer(request),
        Some(Command::Child { role: Role::Large, dir }) => {
            return Parent::attend(dir, large::serve);
        }
        Some(Command::Child { role: Role::Truncation, dir }) => {
            return Parent::attend(dir, truncation::serve);
        }
        _ => {}
    }
    if cfg!(debug_assertions) {
        eprintln!("warning: built without --release, so the figures mean nothing");
    }
    let mut output = Output::create(&options)?;
    publish(&command.unwrap_or(Command::Compare), &options, &mut output)?;
    eprintln!("Results are in {}", options.out.display());
    Ok(())
}

fn publish(command: &Command, options: &Options, output: &mut Output) -> Result<()> {
    let suite: Suite = match command {
        Command::Compare => throughput::compare,
        Command::Tpcc => throughput::tpcc,
        Command::Ycsb => throughput::ycsb,
        Command::Ordered => ordered::run,
        Command::Tail => tail::run,
        Command::Tables => tables::run,
        Command::Async => tasks::run,
        Command::Values => values::run,
        Command::Expiry => expiry::run,
        Command::Memory => memory::run,
        Command::Growth => growth::run,
        Command::Recovery => recovery::run,
        Command::Truncation => truncation::run,
        Command::Large => large::run,
        Command::Headline => {
            return HEADLINE.iter().try_for_each(|suite| output.publish(suite(options)?));
        }
        Command::All => return ALL.iter().try_for_each(|each| publish(each, options, output)),
        Command::Probe { .. } | Command::Child { .. } => bail!("a child process has no report"),
    };
    output.publish(suite(options)?)?;
    #[cfg(feature = "baseline")]
    if let Some(suite) = suites::baseline::suite(command) {
        output.publish(suite(options)?.of_baseline())?;
    }
    Ok(())
}

fn main() -> ExitCode {
    match run(Cli::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
