//! The workload's transactions, and what they should leave.

use std::collections::{BTreeMap, BTreeSet};

use crate::testing::crash::fixture::Trail;
use crate::types::{Counter, DataType, Register, Set};
use crate::{Database, Error, Result, Snapshot, Transaction};

const TRAILS: &str = "trails";
const COUNTERS: &str = "counters";
const SETS: &str = "sets";
const NOTES: &str = "notes";

/// The key that all writers update, with effects that commute. Other keys have one writer each, so
/// applying the jobs in commit order gives the right contents however they overlapped.
const SHARED: u8 = u8::MAX;

/// One transaction. What it does follows from these two numbers.
#[derive(Clone, Copy, Debug)]
pub struct Job {
    pub writer: u8,
    pub number: u32,
}

enum Edit {
    Append(u8, u32),
    Increment(u8, i64),
    DeleteCounter(u8),
    Add(u32),
    Remove(u32),
    PutNote(u8, String),
    DeleteNote(u8),
}

impl Edit {
    fn table(&self) -> &'static str {
        match self {
            Self::Append(..) => TRAILS,
            Self::Increment(..) | Self::DeleteCounter(_) => COUNTERS,
            Self::Add(_) | Self::Remove(_) => SETS,
            Self::PutNote(..) | Self::DeleteNote(_) => NOTES,
        }
    }
}

impl Job {
    fn edits(self) -> Vec<Edit> {
        let Self { writer, number } = self;
        let element = u32::from(writer) * 1000 + number;
        let note = writer * 3 + (number % 3) as u8;
        // Every fourth spans several sectors.
        let text = format!("{element:4} ").repeat(if number % 4 == 1 { 250 } else { 1 });
        // Two of the tables are first used, and so created, in the middle of the run.
        let edits = [
            Some(Edit::Append(writer, number)),
            Some(Edit::Increment(SHARED, i64::from(element) + 1)),
            Some(Edit::Increment(writer, 1)),
            (number % 5 == 4).then_some(Edit::DeleteCounter(writer)),
            (number >= 1).then_some(Edit::Add(element)),
            (number >= 2 && number % 3 == 0).then(|| Edit::Remove(element - 1)),
            (number >= 3).then_some(Edit::PutNote(note, text)),
            (number % 7 == 6).then_some(Edit::DeleteNote(note)),
        ];
        edits.into_iter().flatten().collect()
    }

    pub fn tables(self) -> BTreeSet<&'static str> {
        self.edits().iter().map(Edit::table).collect()
    }

    pub fn stage(self, db: &Database, tx: &mut Transaction) -> Result<()> {
        let counters = db.table::<u8, Counter>(COUNTERS)?;
        let sets = || db.table::<u8, Set<u32>>(SETS);
        let notes = || db.table::<u8, Register<String>>(NOTES);
        self.edits().into_iter().try_for_each(|edit| match edit {
            Edit::Append(key, number) => {
                tx.update(&db.table::<u8, Trail>(TRAILS)?, &key, vec![number])
            }
            Edit::Increment(key, amount) => tx.incr(&counters, &key, amount),
            Edit::DeleteCounter(key) => tx.delete(&counters, &key),
            Edit::Add(element) => tx.add(&sets()?, &SHARED, element),
            Edit::Remove(element) => tx.remove(&sets()?, &SHARED, element),
            Edit::PutNote(key, text) => tx.put(&notes()?, &key, text),
            Edit::DeleteNote(key) => tx.delete(&notes()?, &key),
        })
    }
}

/// Makes `tx` one that is refused only after it has taken a timestamp.
pub fn stage_overflow(db: &Database, tx: &mut Transaction) -> Result<()> {
    let counters = db.table::<u8, Counter>(COUNTERS)?;
    (0..2).try_for_each(|_| tx.incr(&counters, &SHARED, i64::MAX))
}

/// Whether the table is there. Asking for it by its own type would create it.
pub fn has_table(db: &Database, name: &str) -> Result<bool> {
    let as_another_type = match name {
        TRAILS => db.table::<u8, Counter>(name).map(drop),
        _ => db.table::<u8, Trail>(name).map(drop),
    };
    match as_another_type {
        Err(Error::TypeMismatch { .. }) => Ok(true),
        other => other.map(|()| false),
    }
}

/// All that the tables hold.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Contents {
    trails: BTreeMap<u8, Vec<u32>>,
    counters: BTreeMap<u8, i64>,
    elements: BTreeSet<u32>,
    notes: BTreeMap<u8, String>,
}

impl Contents {
    pub fn after(jobs: impl Iterator<Item = Job>) -> Self {
        let mut contents = Self::default();
        for edit in jobs.flat_map(Job::edits) {
            match edit {
                Edit::Append(key, number) => contents.trails.entry(key).or_default().push(number),
                Edit::Increment(key, by) => *contents.counters.entry(key).or_default() += by,
                Edit::DeleteCounter(key) => _ = contents.counters.remove(&key),
                Edit::Add(element) => _ = contents.elements.insert(element),
                Edit::Remove(element) => _ = contents.elements.remove(&element),
                Edit::PutNote(key, text) => _ = contents.notes.insert(key, text),
                Edit::DeleteNote(key) => _ = contents.notes.remove(&key),
            }
        }
        contents
    }

    /// What `snapshot` shows of `tables`. Reading the others would create them.
    pub fn read(db: &Database, snapshot: &Snapshot, tables: &BTreeSet<&str>) -> Result<Self> {
        let reader = Reader { db, snapshot, tables };
        Ok(Self {
            trails: reader.entries::<Trail>(TRAILS)?,
            counters: reader.entries::<Counter>(COUNTERS)?,
            elements: reader.entries::<Set<u32>>(SETS)?.values().flatten().copied().collect(),
            notes: reader.entries::<Register<String>>(NOTES)?,
        })
    }
}

struct Reader<'a> {
    db: &'a Database,
    snapshot: &'a Snapshot,
    tables: &'a BTreeSet<&'a str>,
}

impl Reader<'_> {
    fn entries<D: DataType>(&self, name: &str) -> Result<BTreeMap<u8, D::Value>> {
        if !self.tables.contains(name) {
            return Ok(BTreeMap::new());
        }
        self.snapshot.iter(&self.db.table::<u8, D>(name)?)?.collect()
    }
}
