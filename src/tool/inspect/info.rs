//! `anabranch info`: what a database holds.

use std::collections::BTreeMap;
use std::time::SystemTime;

use super::dump::{Selection, Values, select};
use super::error::Error;
use super::source::{Source, Target};
use super::survey::{OnDamage, Survey};
use super::wording::{Align, columns, counted, listed, printable};
use crate::Retention;
use crate::format::{FileName, TableId};
use crate::time::Time;
use crate::tool::output::{DAMAGED, Report};

/// What opening would replay for one table.
#[derive(Clone, Copy, Default)]
struct Usage {
    records: u64,
    bytes: u64,
}

pub(super) fn run(target: &Target) -> Result<Report, Error> {
    let mut values = Values::at(Time::of(SystemTime::now()));
    let source = Source::open(target)?;
    let all = select(&source, &[])?;
    let mut usage = BTreeMap::<TableId, Usage>::new();
    source.begin_pass("reading");
    let survey = source.survey(OnDamage::ReadOn, &mut |record, _| {
        let table = usage.entry(record.update.table).or_default();
        table.records += 1;
        table.bytes += (record.update.key.bytes.len() + record.update.payload.bytes.len()) as u64;
        if let Some(table) = all.get(&record.update.table) {
            values.push_for_counting(record, table);
        }
        Ok(())
    })?;
    let mut lines = summary(&source, &survey, target.live);
    if !all.is_empty() {
        lines.push(String::new());
        lines.extend(tables(&all, &usage, &values));
    }
    Ok(Report { lines, status: if survey.damage.is_empty() { 0 } else { DAMAGED } })
}

fn summary(source: &Source, survey: &Survey, is_live: bool) -> Vec<String> {
    let manifest = &source.manifest;
    let state = match (survey.damage.as_slice(), survey.clean) {
        // Only taking the lock would tell, and that could turn a writer away.
        ([], _) if is_live => "intact; it may be in use".to_owned(),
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
    let layer_bytes =
        manifest.layers().map(|layer| source.size_of(FileName::covering(layer))).sum();
    let (size, at) = (counted(layer_bytes, "byte"), manifest.history_start());
    let checkpoint = match manifest.layers().count() as u64 {
        0 => "none".to_owned(),
        1 => format!("{size} at timestamp {at}"),
        layers => format!("{size} at timestamp {at}, with {}", counted(layers - 1, "increment")),
    };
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

fn tables(
    tables: &Selection<'_>,
    usage: &BTreeMap<TableId, Usage>,
    values: &Values,
) -> Vec<String> {
    let mut rows = vec![["table", "type", "records", "bytes", "rows"].map(str::to_owned)];
    rows.extend(tables.values().map(|table| {
        let Usage { records, bytes } = usage.get(&table.id).copied().unwrap_or_default();
        [
            printable(&table.name),
            printable(&table.data_type),
            records.to_string(),
            bytes.to_string(),
            values.count(table).to_string(),
        ]
    }));
    columns([Align::Left, Align::Left, Align::Right, Align::Right, Align::Right], &rows)
}
