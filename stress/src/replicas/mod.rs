//! Replicas on real NATS servers.

#[cfg(test)]
mod access;
mod accounts;
mod admin;
mod chaos;
mod member;
mod servers;
mod shop;
mod speed;

use std::io;
use std::process;

use clap::Subcommand;

use crate::failure::{Failure, Result};
use crate::output::print_line;
use servers::Servers;

#[derive(Subcommand)]
pub enum Command {
    /// Runs three replica processes on three servers, and kills and pauses both.
    Replicas(chaos::Options),
    /// Measures replicas beside Redis, and the log's size under load.
    ReplicaSpeed(speed::Options),
    /// Starts three NATS servers on loopback, until a command or the input ends.
    Servers {
        /// It finds them in NATS_URL
        #[arg(last = true)]
        command: Vec<String>,
    },
    /// The child process of `replicas`.
    #[command(hide = true)]
    Member { job: String },
}

pub fn main(command: Command) -> Result<()> {
    match command {
        Command::Replicas(options) => chaos::main(&options),
        Command::ReplicaSpeed(options) => speed::main(&options),
        Command::Servers { command } => serve(&command),
        Command::Member { job } => member::main(&serde_json::from_str(&job)?),
    }
}

fn serve(command: &[String]) -> Result<()> {
    let servers = Servers::start(3, "")?;
    let Some((program, arguments)) = command.split_first() else {
        print_line(format_args!("NATS_URL={}\nPress Enter to stop.", servers.urls()))?;
        return Ok(io::stdin().read_line(&mut String::new()).map(drop)?);
    };
    let status =
        process::Command::new(program).args(arguments).env("NATS_URL", servers.urls()).status();
    match status.map_err(Failure::file(program.as_ref()))? {
        status if status.success() => Ok(()),
        status => Err(Failure::Run { status, said: format!("`{program}` failed") }),
    }
}
