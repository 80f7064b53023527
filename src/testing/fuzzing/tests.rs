//! The checks on seeded random input, and the worst cases by name.

use std::collections::BTreeMap;
use std::fs;
use std::hash::{Hash, Hasher};
use std::panic::{self, AssertUnwindSafe};
use std::path::Path;

use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use super::input::Input;
use super::sample::{Sample, decode_both, encoded};
use super::{Verdict, data_types, directory, formats, sample};
use crate::codec::{self, Encoded, Encoding};
use crate::format::batch::{self, Kind, LAST_WRITABLE_CLOCK, MAX_TIMESTAMP, Site};
use crate::format::frame::{self, Change, Update};
use crate::format::manifest::{Manifest, SegmentInfo};
use crate::format::{FileName, Format, TableId, TableInfo};
use crate::time::Time;
use crate::timestamp::{Span, Stamps};
use crate::types::{Counter, DataType, Increment, Register};
use crate::{Database, Error, Limit, Retention, StoreKind, Timestamp};

const INPUT_BYTES: usize = 2048;

/// Both verdicts must be common, or the inputs would not be reaching the decoder's depths.
fn check_seeds(seeds: u64, check: impl Fn(&mut Input<'_>) -> Verdict) {
    let is_accepted = |&seed: &u64| {
        let mut bytes = [0; INPUT_BYTES];
        fastrand::Rng::with_seed(seed).fill(&mut bytes);
        let verdict = panic::catch_unwind(AssertUnwindSafe(|| check(&mut Input::new(&bytes))));
        verdict.unwrap_or_else(|_| panic!("with seed {seed}")) == Verdict::Accepted
    };
    let percent = 100 * (0..seeds).filter(is_accepted).count() as u64 / seeds;
    assert!((2..98).contains(&percent), "{percent}% were accepted");
}

#[test]
fn batches_round_trip_and_no_header_is_trusted() {
    check_seeds(20_000, formats::check_batch);
}

#[test]
fn frames_round_trip_and_mangled_ones_end() {
    check_seeds(20_000, formats::check_frames);
}

#[test]
fn manifests_round_trip_and_forged_ones_are_refused_or_consistent() {
    check_seeds(10_000, formats::check_manifest);
}

#[test]
fn keys_and_values_round_trip_and_mangled_ones_never_panic() {
    check_seeds(20_000, sample::check_codec);
}

#[test]
fn any_state_and_effect_that_decode_can_be_applied() {
    check_seeds(20_000, data_types::check_built_in);
}

#[test]
fn a_directory_is_refused_untouched_or_read_alike_by_both_stores() {
    let scratch = tempfile::tempdir().unwrap();
    check_seeds(300, |input| directory::check_opening(input, &scratch.path().join("data")));
}

/// A directory with one table, `rows`, whose journal has one batch for `span`.
fn forge_directory(dir: &Path, data_type: &str, span: Span, frames: &[u8]) {
    let mut manifest = Manifest::empty(0, Retention::Latest);
    manifest.put_table(TableInfo::new(TableId::nth(0), "rows", data_type));
    manifest.put_layer(Span { start: Timestamp::ZERO, end: span.start }, 0);
    manifest.segments.push(SegmentInfo::starting_now(span.start));
    let site = |file, offset: usize| Site { salt: 0, file, offset: offset as u64 };
    let marker = |kind, file| batch::marker(Format::LATEST, kind, span.start, site(file, 0));
    let (checkpoint, segment) = (FileName::Checkpoint(span.start), FileName::Segment(span.start));
    let mut journal = marker(Kind::Start, segment);
    journal.extend(formats::batch_of(frames, span, site(segment, journal.len())));

    fs::create_dir(dir).unwrap();
    for (file, bytes) in [
        (FileName::Manifest, manifest.encode()),
        (checkpoint, marker(Kind::Seal, checkpoint)),
        (segment, journal),
    ] {
        fs::write(dir.join(file.to_string()), bytes).unwrap();
    }
}

/// A key that is equal whatever its second field, like the decimals 1.0 and 1.00.
#[derive(Clone, Serialize, Deserialize)]
struct Padded(u8, bool);

impl PartialEq for Padded {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl Eq for Padded {}

impl Hash for Padded {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

/// Each key has its own three puts or deletions, under either of two spellings, in one to three commits.
#[test]
fn a_checkpoint_keeps_the_last_of_a_format_1_keys_updates_under_any_bytes() {
    let span = Span { start: Timestamp::new(1), end: Timestamp::new(4) };
    let (mut frames, mut expected) = (Vec::new(), BTreeMap::new());
    for commit in 0..3 {
        let ct = Timestamp::new(span.start.get() + u64::from(commit));
        frame::push_begin(&mut frames, Stamps { st: ct, ct });
        for (key, step) in (0..=u8::MAX).flat_map(|key| (0..3u8).map(move |step| (key, step))) {
            if (key >> 6 & ((1 << step) - 1)).count_ones() != commit {
                continue;
            }
            let is_set = |bit: u8| key >> (2 * step + bit) & 1 == 1;
            let spelling = encoded(&Padded(key, is_set(0)));
            let (change, payload) = if is_set(1) {
                expected.insert(key, step);
                (Change::State, encoded(&step))
            } else {
                expected.remove(&key);
                (Change::Absent, Vec::new())
            };
            let [key, payload] =
                [&spelling, &payload].map(|bytes| Encoded { encoding: Encoding::Compact, bytes });
            let (table, deadline) = (TableId::nth(0), Time::NEVER);
            frame::push_update(&mut frames, Update { table, change, deadline, key, payload });
        }
        frame::push_commit(&mut frames);
    }

    for store in [StoreKind::Map, StoreKind::Journal] {
        let scratch = tempfile::tempdir().unwrap();
        let dir = scratch.path().join("data");
        forge_directory(&dir, Register::<u8>::NAME, span, &frames);
        for run in 0..3 {
            let db = Database::builder().store(store).open(&dir).unwrap();
            let rows = db.table::<Padded, Register<u8>>("rows").unwrap();
            for key in 0..=u8::MAX {
                let found = db.snapshot().get(&rows, &Padded(key, false)).unwrap();
                assert_eq!(found.as_ref(), expected.get(&key), "{key:#b}, {store:?}, run {run}");
            }
            let runs = db.table::<u8, Counter>("runs").unwrap();
            db.write(|tx| tx.incr(&runs, &0, 1)).and_then(|()| db.checkpoint()).unwrap();
        }
    }
}

#[test]
fn a_row_whose_effects_do_not_replay_fails_its_reads_and_no_checkpoint() {
    let span = Span { start: Timestamp::new(1), end: Timestamp::new(3) };
    let (key, mut frames) = (encoded(&0u8), Vec::new());
    for ct in [span.start, span.start.next()] {
        let payload = encoded(&Counter::increment(i64::MAX));
        let [key, payload] =
            [&key, &payload].map(|bytes| Encoded { encoding: Encoding::Common, bytes });
        let (table, change, deadline) = (TableId::nth(0), Change::Effect, Time::NEVER);
        frame::push_begin(&mut frames, Stamps { st: ct, ct });
        frame::push_update(&mut frames, Update { table, change, deadline, key, payload });
        frame::push_commit(&mut frames);
    }
    let scratch = tempfile::tempdir().unwrap();
    let dir = scratch.path().join("data");
    forge_directory(&dir, Counter::NAME, span, &frames);

    for run in 1..=2 {
        let builder = Database::builder().store(StoreKind::Journal).retention(Retention::Latest);
        let db = builder.open(&dir).unwrap();
        let rows = db.table::<u8, Counter>("rows").unwrap();
        db.write(|tx| tx.incr(&rows, &1, 1)).and_then(|()| db.checkpoint()).unwrap();
        assert!(matches!(db.snapshot().get(&rows, &0), Err(Error::Overflow { .. })));
        assert_eq!(db.snapshot().get(&rows, &1).unwrap(), Some(run));
    }
}

#[test]
fn a_directory_whose_clock_nears_the_formats_limit_takes_no_commit_and_stays_readable() {
    let scratch = tempfile::tempdir().unwrap();
    let last_writable = LAST_WRITABLE_CLOCK.get();
    for clock in [last_writable, last_writable + 1, MAX_TIMESTAMP - 1, MAX_TIMESTAMP] {
        let (dir, end) = (scratch.path().join(clock.to_string()), Timestamp::new(clock));
        forge_directory(&dir, Counter::NAME, Span { start: end.back(1), end }, &[]);
        for run in 0..2 {
            let db = Database::open(&dir).unwrap();
            let counters = db.table::<u8, Counter>("rows").unwrap();
            match db.write(|tx| tx.incr(&counters, &0, 1)) {
                Ok(()) => assert_eq!((clock, run), (last_writable, 0)),
                Err(refusal) => assert!(matches!(refusal, Error::Halted { .. }), "{refusal}"),
            }
            let count = db.snapshot().get(&counters, &0).unwrap();
            assert_eq!(count, (clock == last_writable).then_some(1));
        }
    }
}

#[cfg(feature = "replica")]
#[test]
fn a_replica_stops_at_what_it_cannot_read_and_otherwise_agrees_with_another() {
    super::replicas(&[]);
    check_seeds(600, crate::replica::fuzzing::check);
}

#[test]
fn the_fuzzers_entry_points_take_input_that_runs_out_and_leave_no_files() {
    let scratch = tempfile::tempdir().unwrap();
    let data = scratch.path().join("data");
    (0..5).for_each(|first_byte| super::decoders(&[first_byte]));
    super::opening(&[], &data);
    assert!(!data.exists());
}

#[test]
fn nesting_is_stored_up_to_the_limit_and_refused_beyond_it() {
    let max = Limit::Nesting.max();
    let store = |value: &Sample| {
        codec::encode(&mut Vec::new(), &codec::payload(value), Some(Limit::ValueBytes))
    };
    let deepest = Sample::Unit.wrapped(max);
    assert!(store(&deepest).is_ok());
    assert!(decode_both::<Sample>(&encoded(&deepest)).into_iter().all(|it| it.unwrap() == deepest));
    assert!(store(&Sample::Unit.wrapped(max + 1)).is_err());
}

#[test]
fn a_million_levels_of_nesting_are_refused_without_exhausting_the_stack() {
    let nested = |level: &[u8]| [level.repeat(1_000_000), encoded(&Sample::Unit)].concat();
    for level in [&b"\xa1\x67Wrapped"[..], b"\xa1\x64List\x81", b"\x81", b"\x9f", b"\x7f"] {
        let bytes = nested(level);
        assert!(decode_both::<Sample>(&bytes).iter().all(Result::is_err));
        assert!(decode_both::<serde_json::Value>(&bytes).iter().all(Result::is_err));
        // Today's decoder passes over what it ignores without recursion.
        let [compact, _] = decode_both::<IgnoredAny>(&bytes);
        assert!(compact.is_err());
    }
}

#[test]
fn a_million_tags_do_not_exhaust_the_stack() {
    let bytes = [vec![0xc1; 1_000_000], encoded(&Sample::Unit)].concat();
    let [compact, readable] = decode_both::<Sample>(&bytes);
    assert_eq!((compact.ok(), readable.ok()), (Some(Sample::Unit), None));
    let somes = [b"\xd9\xa5\xa5".repeat(1_000_000), encoded(&())].concat();
    assert!(decode_both::<serde_json::Value>(&somes).iter().all(Result::is_err));
}

/// Reserving any of these lengths would abort the process.
#[test]
fn a_claimed_length_reserves_no_memory_to_match() {
    for (variant, head) in [(&b"\x64Text"[..], 0x7b), (b"\x64List", 0x9b), (b"\x63Map", 0xbb)] {
        for length in [1 << 50, u64::MAX] {
            let bytes = [b"\xa1", variant, &[head], &length.to_be_bytes()].concat();
            assert!(decode_both::<Sample>(&bytes).iter().all(Result::is_err));
        }
    }
}
