//! `anabranch dump`: current values, or records, as JSON Lines.

mod item;
mod json;
mod values;

use std::collections::BTreeMap;
use std::io::{self, BufWriter, IsTerminal, StdoutLock, Write};
use std::path::PathBuf;

use clap::Args;
use serde::Serialize;

use super::error::Error;
use super::source::Source;
use super::survey::{OnDamage, Survey};
use crate::format::frame::{Change, Record};
use crate::format::{TableId, TableInfo};
use json::{Json, Stored};
use values::Values;

#[derive(Args)]
pub(in crate::tool) struct Arguments {
    /// The database's directory. It is not changed.
    directory: PathBuf,
    /// Print only this table. May be given more than once.
    #[arg(long = "table", value_name = "NAME")]
    tables: Vec<String>,
    /// Print the checkpoint's records and then the journal's, instead of current values.
    #[arg(long)]
    records: bool,
    /// Skip what is damaged and read on. Values may then be missing or stale.
    #[arg(long)]
    keep_going: bool,
}

pub(super) fn run(arguments: &Arguments) -> Result<(), Error> {
    let source = Source::open(&arguments.directory)?;
    let on_damage = if arguments.keep_going { OnDamage::ReadOn } else { OnDamage::Stop };
    let mut dump = Dump {
        source: &source,
        tables: select(&source.manifest.tables, &arguments.tables)?,
        on_damage,
        out: BufWriter::new(io::stdout().lock()),
    };
    let survey = if arguments.records { dump.records() } else { dump.values() }?;
    dump.out.flush().map_err(Error::Output)?;
    match (survey.damage.first(), on_damage) {
        (None, _) => Ok(()),
        (Some(damage), OnDamage::Stop) => Err(Error::StoppedAt(damage.clone())),
        (Some(_), OnDamage::ReadOn) => Err(Error::Skipped(survey.damage)),
    }
}

type Selection<'a> = BTreeMap<TableId, &'a TableInfo>;

/// The tables with these names, or all if none is named.
fn select<'a>(tables: &'a [TableInfo], names: &[String]) -> Result<Selection<'a>, Error> {
    if let Some(name) = names.iter().find(|name| tables.iter().all(|table| table.name != **name)) {
        return Err(Error::UnknownTable { name: name.clone() });
    }
    let chosen = tables.iter().filter(|table| names.is_empty() || names.contains(&table.name));
    Ok(chosen.map(|table| (table.id, table)).collect())
}

struct Dump<'a> {
    source: &'a Source,
    tables: Selection<'a>,
    on_damage: OnDamage,
    out: BufWriter<StdoutLock<'static>>,
}

#[derive(Serialize)]
struct RecordLine<'a> {
    table: &'a str,
    key: Stored<'a>,
    st: Json<u64>,
    ct: Json<u64>,
    #[serde(flatten)]
    change: ChangeField<'a>,
    file: String,
    /// Of the payload, as an error that names the row gives it.
    offset: u64,
}

#[derive(Serialize)]
#[serde(rename_all = "lowercase")]
enum ChangeField<'a> {
    Absent(bool),
    State(Stored<'a>),
    Effect(Stored<'a>),
    Unchanged(bool),
}

impl Dump<'_> {
    fn records(&mut self) -> Result<Survey, Error> {
        if has_room_for_progress() {
            self.source.begin_pass("dumping");
        }
        self.source.survey(
            self.on_damage,
            &mut |Record { stamps, update, bytes, offset }, batch| {
                let Some(table) = self.tables.get(&update.table) else { return Ok(()) };
                let line = RecordLine {
                    table: &table.name,
                    key: Stored(update.key),
                    st: Json(stamps.st.get()),
                    ct: Json(stamps.ct.get()),
                    change: match update.change {
                        Change::Absent => ChangeField::Absent(true),
                        Change::State => ChangeField::State(Stored(update.payload)),
                        Change::Effect => ChangeField::Effect(Stored(update.payload)),
                        Change::Deadline => ChangeField::Unchanged(true),
                    },
                    file: batch.file.to_string(),
                    offset: batch.plus(offset + bytes.len() - update.payload.bytes.len()).offset,
                };
                write_line(&mut self.out, &line)
            },
        )
    }

    fn values(&mut self) -> Result<Survey, Error> {
        let mut values = Values::default();
        self.source.begin_pass("reading");
        let survey = self.source.survey(self.on_damage, &mut |record, _| {
            if self.tables.contains_key(&record.update.table) {
                values.push(record);
            }
            Ok(())
        })?;
        if self.on_damage == OnDamage::Stop && !survey.damage.is_empty() {
            return Ok(survey);
        }
        let progress = &self.source.progress;
        if has_room_for_progress() {
            let template = "{msg} {wide_bar} {percent}% of {human_len} keys";
            self.source.show_progress("dumping", template, values.key_count());
        } else {
            progress.finish_and_clear();
        }
        for line in self.tables.values().flat_map(|table| values.lines(table)) {
            write_line(&mut self.out, &line)?;
            progress.inc(1);
        }
        Ok(survey)
    }
}

/// A bar would be drawn over lines that go to the terminal too.
fn has_room_for_progress() -> bool {
    !io::stdout().is_terminal()
}

fn write_line(out: &mut impl Write, line: &impl Serialize) -> Result<(), Error> {
    let written = serde_json::to_writer(&mut *out, line).map_err(io::Error::from);
    written.and_then(|()| out.write_all(b"\n")).map_err(Error::Output)
}
