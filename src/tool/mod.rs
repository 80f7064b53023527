//! The `anabranch` tool. It lives in the library so that it can use what the library keeps private.

mod inspect;
mod output;
mod replay;

use std::process::ExitCode;

use clap::Parser;

use output::{BAD_INPUT, FAILED, fail, print};

/// The command-line tool of anabranch, an embedded transactional store.
#[derive(Parser)]
#[command(name = "anabranch", version)]
enum Command {
    /// Run a history file on a store, and print what each read and commit gives.
    Replay(replay::Arguments),
    #[command(flatten)]
    Inspect(inspect::Command),
}

/// Runs the tool on the arguments of the process.
pub fn main() -> ExitCode {
    match Command::parse() {
        Command::Replay(arguments) => match replay::run(&arguments) {
            Ok(report) => print(&report),
            Err(error) => fail(&error, if error.is_bad_input() { BAD_INPUT } else { FAILED }),
        },
        Command::Inspect(command) => inspect::run(&command),
    }
}
