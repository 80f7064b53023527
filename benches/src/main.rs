//! Measures anabranch side by side with other embedded stores. See `--help`.
//!
//! No global allocator is set, so the Rust and the C engines all use the system's.

mod cli;
mod data;
mod engines;
mod harness;
mod report;
mod suites;

use std::process::ExitCode;

use anyhow::{Result, bail};
use clap::Parser;

use crate::cli::{Cli, Command, Options};
use crate::report::Output;
use crate::suites::probe::Probe;
use crate::suites::{
    Suite, expiry, growth, memory, ordered, recovery, tables, tail, tasks, throughput, values,
};

const ALL: &[Command] = &[
    Command::Compare,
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
];

fn run(Cli { command, options }: Cli) -> Result<()> {
    if let Some(Command::Probe { request }) = command {
        return Probe::answer(&request);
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
        Command::All => return ALL.iter().try_for_each(|each| publish(each, options, output)),
        Command::Probe { .. } => bail!("a probe has no report"),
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
