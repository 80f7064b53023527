//! `anabranch info`: what a database holds.

use std::collections::BTreeMap;
use std::path::Path;

use super::error::Error;
use super::source::Source;
use super::survey::{OnDamage, Survey};
use super::wording::{Align, columns, counted, listed, printable};
use crate::Retention;
use crate::format::{FileName, TableId, TableInfo};
use crate::tool::output::{DAMAGED, Report};

/// What opening would replay for one table.
#[derive(Clone, Copy, Default)]
struct Usage {
    records: u64,
    bytes: u64,
}

pub(super) fn run(directory: &Path) -> Result<Report, Error> {
    let source = Source::open(directory)?;
    let mut usage = BTreeMap::<TableId, Usage>::new();
    source.begin_pass("reading");
    let survey = source.survey(OnDamage::ReadOn, &mut |record, _| {
        let table = usage.entry(record.update.table).or_default();
        table.records += 1;
        table.bytes += (record.update.key.bytes.len() + record.update.payload.bytes.len()) as u64;
        Ok(())
    })?;
    let mut lines = summary(&source, &survey);
    if !source.manifest.tables.is_empty() {
        lines.push(String::new());
        lines.extend(tables(&source.manifest.tables, &usage));
    }
    Ok(Report { lines, status: if survey.damage.is_empty() { 0 } else { DAMAGED } })
}

fn summary(source: &Source, survey: &Survey) -> Vec<String> {
    let manifest = &source.manifest;
    let state = match (survey.damage.as_slice(), survey.clean) {
        ([], true) => "closed cleanly".to_owned(),
        ([], false) => "not closed cleanly; opening recovers it".to_owned(),
        (damage, _) => format!("damaged: {}", listed(damage)),
    };
    let last_start = manifest.segments.last().map(|last| last.start).unwrap_or_default();
    let clock = survey.end_of(last_start).clock.max(manifest.history_start());
    let bound = if survey.damage.is_empty() { "" } else { "at least " };
    let retention = match manifest.retention {
        Retention::Latest => "latest".to_owned(),
        Retention::Timestamps(count) => counted(count, "timestamp"),
        Retention::For(length) => format!("for {length:?}"),
        Retention::Everything => "everything".to_owned(),
    };
    let checkpoint = manifest.checkpoint.map_or("none".to_owned(), |at| {
        format!("{} at timestamp {at}", counted(source.size_of(FileName::Checkpoint(at)), "byte"))
    });
    let journal = format!(
        "{} in {}",
        counted(source.segments().map(|file| source.size_of(file)).sum(), "byte"),
        counted(manifest.segments.len() as u64, "segment"),
    );
    let rows = [
        ("format", manifest.format.number().to_string()),
        ("state", state),
        ("clock", format!("{bound}{clock}")),
        ("retention", retention),
        ("checkpoint", checkpoint),
        ("journal", journal),
    ];
    columns([Align::Left; 2], &rows.map(|(label, value)| [label.to_owned(), value]))
}

fn tables(tables: &[TableInfo], usage: &BTreeMap<TableId, Usage>) -> Vec<String> {
    let mut rows = vec![["table", "type", "records", "bytes"].map(str::to_owned)];
    rows.extend(tables.iter().map(|table| {
        let Usage { records, bytes } = usage.get(&table.id).copied().unwrap_or_default();
        [
            printable(&table.name),
            printable(&table.data_type),
            records.to_string(),
            bytes.to_string(),
        ]
    }));
    columns([Align::Left, Align::Left, Align::Right, Align::Right], &rows)
}
