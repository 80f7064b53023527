//! `anabranch salvage`: copies the intact prefix of the commit order to a new directory.
//!
//! Commits after a gap are left behind even if they are whole, because they may rest on what was
//! lost. So the copy is always a snapshot that the original once showed.

mod loss;
mod prefix;

use std::path::Path;

use super::destination;
use super::error::Error;
use super::source::Source;
use super::wording::printable;
use crate::Timestamp;
use crate::directory::{Directory, copy_prefix};
use crate::disk::OsDisk;
use crate::sync::Arc;
use crate::tool::output::{PARTLY_SALVAGED, Report};
use loss::{Loss, files_left};
use prefix::Prefix;

pub(super) fn run(directory: &Path, destination: &Path) -> Result<Report, Error> {
    let source = Source::locked(directory)?;
    let target = destination::check(destination, directory)?;
    let survey = source.check()?;
    let mut prefix = Prefix::find(&source, &survey)?;
    let unfinished = prefix.drop_unfinished_migrations();
    let loss = Loss::of(&prefix, &source, &survey)?;
    let clock = prefix.end.clock;
    if clock == Timestamp::ZERO && loss.is_some() {
        return Err(Error::NothingIntact(survey.damage));
    }

    let target = Directory::create(Arc::new(OsDisk), &target)?;
    let _lock = target.claim_empty()?;
    source.begin_pass("copying");
    copy_prefix(&prefix.dir, &target, prefix.manifest.clone(), prefix.end, |_| Ok(()))
        .map_err(|cause| Error::Unfinished { destination: destination.to_owned(), cause })?;

    let mut lines = Vec::new();
    push_section(&mut lines, "damage:", survey.damage.iter().map(ToString::to_string).collect());
    let left = loss.iter().map(Loss::describe).chain(files_left(&prefix, &source, &survey));
    let left = left.chain(unfinished.iter().map(|table| {
        format!("the table `{}`, whose migration the damage has cut", printable(&table.name))
    }));
    push_section(&mut lines, "left behind:", left.collect());
    let (extent, status) = match loss {
        None => (format!("every commit; its clock is {clock}"), 0),
        Some(_) => (format!("the commits below timestamp {clock}"), PARTLY_SALVAGED),
    };
    lines.push(format!("{} holds {extent}", destination.display()));
    Ok(Report { lines, status })
}

fn push_section(lines: &mut Vec<String>, heading: &str, entries: Vec<String>) {
    if !entries.is_empty() {
        lines.push(heading.to_owned());
        lines.extend(entries.iter().map(|entry| format!("  {entry}")));
    }
}
