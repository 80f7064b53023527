//! `anabranch dump`: current values, or records, as JSON Lines.

mod deadline;
mod item;
mod json;
mod key;
mod values;

use std::collections::BTreeMap;
use std::io::{self, BufWriter, IsTerminal, StdoutLock, Write};
use std::time::SystemTime;

use clap::Args;
use serde::Serialize;

use super::error::Error;
use super::source::{Source, Target};
use super::survey::{OnDamage, Survey};
use crate::format::frame::{Change, Record, Update};
use crate::format::{TableId, TableInfo};
use crate::time::Time;
use deadline::Deadline;
use json::{Json, Stored};
use key::WantedKey;
pub(super) use values::Values;

#[derive(Args)]
pub(in crate::tool) struct Arguments {
    #[command(flatten)]
    target: Target,
    /// Print only this table. May be given more than once.
    #[arg(long = "table", value_name = "NAME")]
    tables: Vec<String>,
    /// Print only this key, written as the JSON that is printed for it. A string needs no quotes.
    #[arg(long, allow_negative_numbers = true)]
    key: Option<String>,
    /// Print the checkpoint's records and then the journal's, instead of current values.
    #[arg(long)]
    records: bool,
    /// Skip what is damaged and read on. Values may then be missing or stale.
    #[arg(long)]
    keep_going: bool,
}

pub(super) fn run(arguments: &Arguments) -> Result<(), Error> {
    // Before the files are read, so that a key which is renewed in time is not taken for overdue.
    let now = Time::of(SystemTime::now());
    let source = Source::open(&arguments.target)?;
    let on_damage = if arguments.keep_going { OnDamage::ReadOn } else { OnDamage::Stop };
    let mut dump = Dump {
        source: &source,
        wanted: Wanted {
            tables: select(&source, &arguments.tables)?,
            key: arguments.key.as_deref().map(WantedKey::new),
        },
        on_damage,
        out: BufWriter::new(io::stdout().lock()),
    };
    let survey = if arguments.records { dump.records() } else { dump.values(now) }?;
    dump.out.flush().map_err(Error::Output)?;
    match (survey.damage.first(), on_damage) {
        (None, _) => Ok(()),
        (Some(damage), OnDamage::Stop) => Err(Error::StoppedAt(damage.clone())),
        (Some(_), OnDamage::ReadOn) => Err(Error::Skipped(survey.damage)),
    }
}

pub(super) type Selection<'a> = BTreeMap<TableId, &'a TableInfo>;

/// The tables with these names, or all if none is named.
pub(super) fn select<'a>(source: &'a Source, names: &[String]) -> Result<Selection<'a>, Error> {
    if let Some(name) = names.iter().find(|name| source.tables().all(|table| table.name != **name))
    {
        return Err(Error::UnknownTable { name: name.clone() });
    }
    let chosen = source.tables().filter(|table| names.is_empty() || names.contains(&table.name));
    Ok(chosen.map(|table| (table.id, table)).collect())
}

struct Wanted<'a> {
    tables: Selection<'a>,
    key: Option<WantedKey>,
}

impl Wanted<'_> {
    /// The update's table, if the update is wanted.
    fn table_of(&self, update: &Update<'_>) -> Option<&TableInfo> {
        let table = self.tables.get(&update.table)?;
        self.key.as_ref().is_none_or(|key| key.matches(update.key)).then_some(table)
    }
}

struct Dump<'a> {
    source: &'a Source,
    wanted: Wanted<'a>,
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
    #[serde(skip_serializing_if = "Deadline::is_none")]
    deadline: Deadline,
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
                let Some(table) = self.wanted.table_of(&update) else { return Ok(()) };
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
                    deadline: Deadline(update.deadline),
                    file: batch.file.to_string(),
                    offset: batch.plus(offset + bytes.len() - update.payload.bytes.len()).offset,
                };
                write_line(&mut self.out, &line)
            },
        )
    }

    fn values(&mut self, now: Time) -> Result<Survey, Error> {
        let mut values = Values::at(now);
        self.source.begin_pass("reading");
        let survey = self.source.survey(self.on_damage, &mut |record, _| {
            if self.wanted.table_of(&record.update).is_some() {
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
        for line in self.wanted.tables.values().flat_map(|table| values.lines(table)) {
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
