//! The commands that read a database's directory without the user's Rust types.
//!
//! Each opens a [`Source`](source::Source), which cannot be written to, and takes a
//! [`survey`] of it with the engine's own replay. So they find damage where opening would.

mod backup;
mod damage;
mod destination;
mod dump;
mod error;
mod info;
mod islands;
mod read_only;
mod salvage;
mod source;
mod survey;
mod verify;
mod wording;

use std::io;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Subcommand;

use super::output::{Report, fail, print};
use error::Error;
use source::Target;

macro_rules! statuses {
    ($success:literal, $damaged:literal $(, $more:literal)*) => {
        concat!(
            "Exit status:\n  0  ", $success,
            "\n  1  a file could not be read or written",
            "\n  2  wrong arguments, not a database, or a newer format",
            "\n  3  ", $damaged,
            $("\n  ", $more,)*
        )
    };
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// Describe a database: its clock, retention, size and tables.
    #[command(after_help = statuses!("done", "the database is damaged", "4  the database is in use"))]
    Info(Target),
    /// Check every file of a database, and tell a harmless torn tail from damage.
    #[command(after_help = statuses!("intact, perhaps with a torn tail", "damaged", "4  the database is in use"))]
    Verify(Target),
    /// Print a database's current values, or its records, as JSON Lines.
    #[command(after_help = statuses!("done", "the database is damaged", "4  the database is in use"))]
    Dump(dump::Arguments),
    /// Copy a database, which may be in use, to a new directory.
    #[command(after_help = statuses!("done", "the database is damaged, and nothing was written"))]
    Backup {
        /// The database's directory. It is not changed.
        directory: PathBuf,
        /// A missing or empty directory, outside the first.
        destination: PathBuf,
    },
    /// Copy the commits before a database's first damage to a new directory.
    #[command(after_help = statuses!(
        "the copy holds every commit",
        "nothing could be salvaged, and nothing was written",
        "4  the database is in use",
        "5  the copy was written, and commits may have been left behind"
    ))]
    Salvage {
        /// The damaged database's directory. It is not changed.
        directory: PathBuf,
        /// A missing or empty directory, outside the first.
        destination: PathBuf,
    },
}

pub(super) fn run(command: &Command) -> ExitCode {
    let outcome = match command {
        Command::Info(target) => info::run(target),
        Command::Verify(target) => verify::run(target),
        Command::Dump(arguments) => dump::run(arguments).map(|()| Report::default()),
        Command::Backup { directory, destination } => backup::run(directory, destination),
        Command::Salvage { directory, destination } => salvage::run(directory, destination),
    };
    match outcome {
        Ok(Report { lines, status }) => match print(&lines) {
            ExitCode::SUCCESS => ExitCode::from(status),
            failure => failure,
        },
        // A reader such as `head` has all that it wants.
        Err(Error::Output(cause)) if cause.kind() == io::ErrorKind::BrokenPipe => ExitCode::SUCCESS,
        Err(error) => fail(&error, error.status()),
    }
}
