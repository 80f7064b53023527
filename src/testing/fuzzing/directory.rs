//! Whole directories, opened with each store, read, written to and reopened.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;
use std::fs;
use std::path::Path;

use super::Verdict;
use super::data_types::Fuzzed;
use super::formats::{batch_of, forged_manifest, manifest_of};
use super::input::Input;
use super::sample::{Sample, encoded};
use crate::codec::{self, Encoded, Encoding};
use crate::format::batch::{self, Kind, LAST_WRITABLE_CLOCK, Site};
use crate::format::frame::{self, Change, Record, Update};
use crate::format::manifest::SegmentInfo;
use crate::format::{FileName, Format, TableId};
use crate::time::Time;
use crate::timestamp::{Span, Stamps};
use crate::types::{Counter, DataType, MultiValue, Set};
use crate::{Builder, Database, Error, Result, Retention, StoreKind, Timestamp};

type Files = BTreeMap<String, Vec<u8>>;
/// Each table's keys with their encoded values.
type Contents = [BTreeMap<u8, String>; 3];

const DATA_TYPES: [&str; 3] = [Counter::NAME, Set::<u8>::NAME, MultiValue::<Sample>::NAME];
/// The odds against mangling each piece, which leave many a directory with one flaw or none.
const ODDS: u8 = 40;

pub(super) fn check_opening(input: &mut Input<'_>, scratch: &Path) -> Verdict {
    let (files, retention) = generate(input);
    let [map, journal] = [StoreKind::Map, StoreKind::Journal].map(|store| {
        fs::create_dir(scratch).expect("the scratch directory is new");
        for (name, bytes) in &files {
            fs::write(scratch.join(name), bytes).expect("the scratch directory is writable");
        }
        // Named, or the journal store would keep everything, and have to decode more than the other.
        let builder = || Database::builder().store(store).retention(retention);
        let contents = open(&files, builder, scratch);
        fs::remove_dir_all(scratch).expect("the scratch directory can be removed");
        contents
    });
    // The journal store decodes only what is read, so it may accept what the map store refuses.
    if map.is_some() {
        assert_eq!(map, journal, "the stores disagree");
    }
    map.is_some().into()
}

fn generate(input: &mut Input<'_>) -> (Files, Retention) {
    let mut manifest = manifest_of(input, &DATA_TYPES);
    let salt = manifest.salt;
    let site = |file, offset: usize| Site { salt, file, offset: offset as u64 };
    let (mut files, format) = (Vec::new(), input.pick([Format::One, Format::Two]));
    let mut clock = Timestamp::ZERO;
    let mut layers = Vec::new();
    while layers.len() < 3 && input.one_in(2) {
        let start = layers.last().map_or(Timestamp::ZERO, |last: &Span| last.end);
        let at = Timestamp::new(start.get().saturating_add(input.number()));
        let span = Span { start, end: at };
        let (file, mut bytes) = (FileName::covering(span), Vec::new());
        for _ in 0..input.below(2) {
            let frames = frames(input, span, format);
            if start > Timestamp::ZERO || !deletes_an_own_row(&frames) {
                bytes.extend(batch_of(&frames, span, site(file, bytes.len())));
            }
        }
        bytes.extend(batch::marker(
            Format::LATEST,
            Kind::Seal,
            input.pick([at, Timestamp::ZERO]),
            site(file, bytes.len()),
        ));
        files.push((file, bytes));
        layers.push(span);
        manifest.put_layer(span, 0);
        clock = at.back(input.below(2).into());
    }
    for _ in 0..=input.below(2) {
        let (file, mut bytes) = (FileName::Segment(clock), Vec::new());
        let (started_unix_seconds, has_header) = (input.number(), input.one_in(2));
        manifest.segments.push(SegmentInfo { start: clock, started_unix_seconds, has_header });
        if has_header {
            bytes = batch::marker(Format::LATEST, Kind::Start, clock, site(file, 0));
        }
        for _ in 0..input.below(4) {
            let end = Timestamp::new(clock.get().saturating_add(input.below(4).into())).next();
            let span = Span { start: clock, end };
            bytes.extend(batch_of(&frames(input, span, format), span, site(file, bytes.len())));
            clock = end;
        }
        if input.one_in(2) {
            bytes.extend(batch::marker(Format::LATEST, Kind::Seal, clock, site(file, bytes.len())));
        }
        files.push((file, bytes));
    }
    let is_forged = input.one_in(ODDS / 4);
    let bytes = if is_forged { forged_manifest(input, &manifest) } else { manifest.encode() };
    files.extend([(FileName::Manifest, bytes), (FileName::Lock, Vec::new())]);
    let mangled =
        |(file, bytes): (FileName, _)| (file.to_string(), input.mangle_one_in(ODDS, bytes));
    (files.into_iter().map(mangled).collect(), manifest.retention)
}

/// Commits in `span`, in order. Unlike real ones they may share a timestamp or repeat a key. Only
/// format 1 stores one key under several bytes, and leaves the old ones there.
fn frames(input: &mut Input<'_>, span: Span, format: Format) -> Vec<u8> {
    let mut commits = input.several(4, |input| span.end.back(1 + u64::from(input.below(4))));
    commits.sort_unstable();
    let mut bytes = Vec::new();
    for ct in commits.into_iter().map(|ct| ct.max(span.start)) {
        frame::push_begin(&mut bytes, Stamps { st: ct.back(input.below(4).into()), ct });
        for _ in 0..input.below(4) {
            let table = usize::from(input.below(3));
            let changes = [change::<Counter>, change::<Set<u8>>, change::<MultiValue<Sample>>];
            let (change, payload) = changes[table](input);
            let key = encoded(&input.below(3));
            let (mangled_key, payload) =
                (input.mangle_one_in(ODDS, key.clone()), input.mangle_one_in(ODDS, payload));
            let (key, payload_encoding) = match format {
                Format::One => (
                    Encoded { encoding: input.pick(Encoding::ALL), bytes: &mangled_key },
                    Encoding::Compact,
                ),
                Format::Two => {
                    (Encoded { encoding: Encoding::Common, bytes: &key }, input.pick(Encoding::ALL))
                }
            };
            let payload = Encoded { encoding: payload_encoding, bytes: &payload };
            let (change, deadline) = match input.change() {
                _ if format == Format::One || change == Change::Absent => (change, Time::NEVER),
                (Change::Deadline, deadline) => (Change::Deadline, deadline),
                (_, deadline) => (change, deadline),
            };
            let update = Update { table: TableId::nth(table), change, deadline, key, payload };
            frame::push_update(&mut bytes, update);
        }
        frame::push_commit(&mut bytes);
    }
    input.mangle_one_in(ODDS, bytes)
}

/// No release writes such an oldest layer, and readers rely on that to need no memory for its keys.
fn deletes_an_own_row(frames: &[u8]) -> bool {
    let (mut written, mut is_found) = (BTreeSet::new(), false);
    let _ = frame::for_each_record(frames, drop, |Record { update, .. }| {
        let is_new = written.insert((update.table, codec::decode::<u8>(update.key).ok()));
        is_found |= !is_new && update.change == Change::Absent;
        Ok(())
    });
    is_found
}

fn change<D: Fuzzed>(input: &mut Input<'_>) -> (Change, Vec<u8>) {
    if input.one_in(2) {
        return (Change::Effect, encoded(&D::effect(input)));
    }
    D::state(input).map_or((Change::Absent, Vec::new()), |state| (Change::State, encoded(&state)))
}

/// What a database reads from these files, unless it refuses them.
fn open(files: &Files, builder: impl Fn() -> Builder, dir: &Path) -> Option<Contents> {
    let db = match builder().open(dir) {
        Ok(db) => db,
        Err(
            Error::Corrupt { .. } | Error::MissingFile { .. } | Error::UnsupportedFormat { .. },
        ) => {
            let is_untouched =
                |(name, bytes)| fs::read(dir.join(name)).ok().as_ref() == Some(bytes);
            assert!(files.iter().all(is_untouched), "a refused directory was changed");
            return None;
        }
        Err(other) => panic!("bad bytes were reported as: {other}"),
    };
    let contents = read(&db).ok()?;

    // What was accepted must be safe to build on.
    let added = db.table::<u8, Counter>("added");
    if db.snapshot().timestamp() > LAST_WRITABLE_CLOCK {
        assert!(matches!(added, Err(Error::Halted { .. })), "its timestamps could run out");
        return Some(contents);
    }
    let added = added.expect("a table can be added");
    let mut tx = db.begin();
    tx.incr(&added, &0, 1).and_then(|()| tx.commit()).expect("a commit can be added");
    db.checkpoint().and_then(|()| db.close()).expect("what was read can be written");
    let db = builder().open(dir).expect("it opens again");
    assert_eq!(read(&db).as_ref().ok(), Some(&contents), "reopening changed the data");
    assert_eq!(read_table::<Counter>(&db, "added").map(|table| table.len()).ok(), Some(1));
    Some(contents)
}

fn read(db: &Database) -> Result<Contents> {
    let counters = read_table::<Counter>(db, "0");
    let sets = read_table::<Set<u8>>(db, "1");
    let values = read_table::<MultiValue<Sample>>(db, "2");
    Ok([counters?, sets?, values?])
}

fn read_table<D: DataType<Value: Debug>>(
    db: &Database,
    name: &str,
) -> Result<BTreeMap<u8, String>> {
    let (table, snapshot) = (db.table::<u8, D>(name)?, db.snapshot());
    snapshot
        .iter(&table)?
        .map(|entry| entry.map(|(key, value)| (key, format!("{value:?}"))))
        .collect()
}
