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

use anyhow::Result;
use clap::Parser;

use crate::cli::{Cli, Command, Options};
use crate::report::{Output, Report};
use crate::suites::probe::Probe;
use crate::suites::{growth, memory, ordered, recovery, tables, tail, tasks, throughput, values};

type Suite = fn(&Options) -> Result<Report>;

fn run(Cli { command, options }: Cli) -> Result<()> {
    let suites: &[Suite] = match command.unwrap_or(Command::Compare) {
        Command::Compare => &[throughput::compare],
        Command::Ycsb => &[throughput::ycsb],
        Command::Ordered => &[ordered::run],
        Command::Tail => &[tail::run],
        Command::Tables => &[tables::run],
        Command::Async => &[tasks::run],
        Command::Values => &[values::run],
        Command::Memory => &[memory::run],
        Command::Growth => &[growth::run],
        Command::Recovery => &[recovery::run],
        Command::All => &[
            throughput::compare,
            throughput::ycsb,
            ordered::run,
            tail::run,
            tables::run,
            tasks::run,
            values::run,
            memory::run,
            growth::run,
            recovery::run,
        ],
        Command::Probe { request } => return Probe::answer(&request),
    };
    if cfg!(debug_assertions) {
        eprintln!("warning: built without --release, so the figures mean nothing");
    }
    let mut output = Output::create(&options)?;
    for suite in suites {
        output.publish(suite(&options)?)?;
    }
    eprintln!("Results are in {}", options.out.display());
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
