//! `anabranch backup`: copies the durable commits of a database that may be in use.

use std::path::Path;

use super::destination;
use super::error::Error;
use super::source::Source;
use crate::directory::{Directory, copy_prefix};
use crate::disk::OsDisk;
use crate::sync::Arc;
use crate::tool::output::Report;

pub(super) fn run(directory: &Path, destination: &Path) -> Result<Report, Error> {
    let source = Source::live(directory)?;
    let target = destination::check(destination, directory)?;
    let survey = source.check()?;
    if let Some(damage) = survey.damage.first() {
        return Err(Error::NotBackedUp(damage.clone()));
    }
    let end = survey.intact_end(&source.manifest);

    let target = Directory::create(Arc::new(OsDisk), &target)?;
    let _lock = target.claim_empty()?;
    source.begin_pass("copying");
    copy_prefix(&source.dir, &target, source.manifest.clone(), end, |_| Ok(()))
        .map_err(|cause| Error::Unfinished { destination: destination.to_owned(), cause })?;
    let line = format!("{} holds the commits below timestamp {}", destination.display(), end.clock);
    Ok(Report { lines: vec![line], status: 0 })
}
