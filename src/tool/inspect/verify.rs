//! `anabranch verify`: the condition of each file, and whether the database would open.

use super::damage::Fault;
use super::error::Error;
use super::source::{Source, Target};
use super::survey::Survey;
use super::wording::{Align, columns, printable};
use crate::directory::End;
use crate::directory::reader::{BatchReader, Remainder};
use crate::format::FileName;
use crate::tool::output::{DAMAGED, Report};

pub(super) fn run(target: &Target) -> Result<Report, Error> {
    let source = Source::open(target)?;
    let survey = source.check()?;
    let torn_tail = torn_tail(&source, &survey)?;

    let mut rows = vec![["file", "bytes", "condition"].map(str::to_owned)];
    for file in [FileName::Manifest].into_iter().chain(source.manifest.data_files()) {
        let torn = torn_tail.filter(|end| file == FileName::Segment(end.segment));
        let condition = match (survey.damage_to(file).map(|damage| &damage.fault), torn) {
            (Some(fault @ Fault::Corrupt { .. }), _) if file == FileName::Manifest => {
                format!("{fault}; its other copy is intact")
            }
            (Some(fault), _) => fault.to_string(),
            (None, Some(end)) => format!("ok, with a torn tail from byte {}", end.offset),
            (None, None) => "ok".to_owned(),
        };
        rows.push([file.to_string(), source.size_of(file).to_string(), condition]);
    }
    rows.extend(source.strays().map(|(name, size_bytes)| {
        [printable(name), size_bytes.to_string(), "not part of the database".to_owned()]
    }));

    let mut lines = columns([Align::Left, Align::Right, Align::Left], &rows);
    let clock = survey.intact_end(&source.manifest).clock;
    let intact = format!("intact: it opens with every commit below timestamp {clock}");
    let (verdict, status) = match (survey.damage.is_empty(), torn_tail) {
        (true, None) => (intact, 0),
        (true, Some(_)) => (format!("{intact}, and drops the write that a crash cut short"), 0),
        (false, _) => (
            "damaged: it does not open; restore a backup, or try `anabranch salvage`".into(),
            DAMAGED,
        ),
    };
    lines.extend([String::new(), verdict]);
    Ok(Report { lines, status })
}

/// Where the last segment's whole batches end, if part of another follows them.
fn torn_tail(source: &Source, survey: &Survey) -> crate::Result<Option<End>> {
    let is_open_ended = |file: &FileName| !survey.clean && survey.damage_to(*file).is_none();
    let Some(last) = source.segments().last().filter(is_open_ended) else { return Ok(None) };
    let end = survey.end_of(last.timestamp());
    let remainder =
        BatchReader::open(&source.dir, last, source.manifest.salt)?.remainder(end.offset)?;
    Ok((remainder != Remainder::Zeros).then_some(end))
}
