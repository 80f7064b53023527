//! The suites that call anabranch's own interface, compiled again for an earlier revision.
//! In the other suites that revision is one more engine.
#![expect(clippy::duplicate_mod, reason = "each copy is compiled against another library")]

#[path = "growth/mod.rs"]
mod growth;
#[path = "old_snapshot.rs"]
pub mod old_snapshot;
#[path = "recovery/mod.rs"]
mod recovery;
#[path = "tables.rs"]
mod tables;
#[path = "tail.rs"]
mod tail;
#[path = "tasks.rs"]
mod tasks;
#[path = "values.rs"]
mod values;

use super::Suite;
use crate::cli::Command;
use crate::engines::baseline as revision;

pub fn suite(command: &Command) -> Option<Suite> {
    match command {
        Command::Tail => Some(tail::run),
        Command::Tables => Some(tables::run),
        Command::Async => Some(tasks::run),
        Command::Values => Some(values::run),
        Command::Growth => Some(growth::run),
        Command::Recovery => Some(recovery::run),
        _ => None,
    }
}
