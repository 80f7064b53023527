//! What the tool prints, and its exit statuses.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

/// The work could not be done.
pub(super) const FAILED: u8 = 1;
/// The arguments or the input file are wrong. clap uses the same status.
pub(super) const BAD_INPUT: u8 = 2;
/// The database is damaged.
pub(super) const DAMAGED: u8 = 3;
/// The database is open, so its files may change under a reader.
pub(super) const IN_USE: u8 = 4;
/// `salvage` wrote a copy that may lack commits.
pub(super) const PARTLY_SALVAGED: u8 = 5;

/// What a command that ran to its end has to say.
#[derive(Default)]
pub(super) struct Report {
    pub lines: Vec<String>,
    pub status: u8,
}

pub(super) fn print(lines: &[String]) -> ExitCode {
    let mut out = io::BufWriter::new(io::stdout().lock());
    match lines.iter().try_for_each(|line| writeln!(out, "{line}")).and_then(|()| out.flush()) {
        // A reader such as `head` has all that it wants.
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            fail(&format_args!("cannot write the output: {error}"), FAILED)
        }
        _ => ExitCode::SUCCESS,
    }
}

pub(super) fn fail(error: &dyn Display, status: u8) -> ExitCode {
    // If this cannot be written either, the status still tells.
    let _ = writeln!(io::stderr(), "error: {error}");
    ExitCode::from(status)
}
