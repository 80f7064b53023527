//! Runs anabranch hard and checks exact invariants. `README.md` lists the commands and workloads.

mod crash;
mod elle;
mod failure;
mod output;
#[cfg(feature = "nats")]
mod replicas;
mod settings;
mod sweep;
mod threads;
mod workload;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use failure::Result;

/// Sweeps thread counts over stores, isolation levels and workloads, checking exact invariants.
///
/// A violation or a hang exits with status 1 and prints the seed.
#[derive(Parser)]
#[command(args_conflicts_with_subcommands = true)]
struct Cli {
    #[command(flatten)]
    sweep: sweep::Options,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Kills a writer process in a loop, and checks what each recovery gives.
    Crash(crash::Options),
    /// Records list-append histories in Elle's format, and has the `adya` checker judge them.
    Elle(elle::Options),
    #[cfg(feature = "nats")]
    #[command(flatten)]
    Nats(replicas::Command),
    /// The child process of a sweep.
    #[command(hide = true)]
    Run { job: String },
    /// The child process of `crash`.
    #[command(hide = true)]
    Writer { job: String },
}

fn dispatch(cli: Cli) -> Result<()> {
    match cli.command {
        None => sweep::main(&cli.sweep),
        Some(Command::Crash(options)) => crash::main(&options),
        Some(Command::Elle(options)) => elle::main(&options),
        #[cfg(feature = "nats")]
        Some(Command::Nats(command)) => replicas::main(command),
        Some(Command::Run { job }) => sweep::child_main(serde_json::from_str(&job)?),
        Some(Command::Writer { job }) => crash::child_main(&serde_json::from_str(&job)?),
    }
}

fn main() -> ExitCode {
    match dispatch(Cli::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            eprintln!("{}{failure}", output::ERROR_PREFIX);
            ExitCode::FAILURE
        }
    }
}
