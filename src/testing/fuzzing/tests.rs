//! The checks on seeded random input, and the worst cases by name.

use std::fs;
use std::panic::{self, AssertUnwindSafe};

use serde::de::IgnoredAny;

use super::input::Input;
use super::sample::{Sample, decode_both, encoded};
use super::{Verdict, data_types, directory, formats, sample};
use crate::format::batch::{self, Kind, LAST_WRITABLE_CLOCK, MAX_TIMESTAMP, Site};
use crate::format::manifest::{Manifest, SegmentInfo};
use crate::format::{FileName, Format, TableId, TableInfo};
use crate::timestamp::Span;
use crate::types::{Counter, DataType};
use crate::{Database, Error, Limit, Retention, Timestamp, codec};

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

#[test]
fn a_directory_whose_clock_nears_the_formats_limit_takes_no_commit_and_stays_readable() {
    let scratch = tempfile::tempdir().unwrap();
    let last_writable = LAST_WRITABLE_CLOCK.get();
    for clock in [last_writable, last_writable + 1, MAX_TIMESTAMP - 1, MAX_TIMESTAMP] {
        let (dir, at) = (scratch.path().join(clock.to_string()), Timestamp::new(clock));
        let mut manifest = Manifest::empty(0, Retention::Latest);
        manifest.put_table(TableInfo::new(TableId::nth(0), "counters", Counter::NAME));
        manifest.put_layer(Span { start: Timestamp::ZERO, end: at }, 0);
        manifest.segments.push(SegmentInfo::starting_now(at));
        fs::create_dir(&dir).unwrap();
        fs::write(dir.join(FileName::Manifest.to_string()), manifest.encode()).unwrap();
        for (file, kind) in
            [(FileName::Checkpoint(at), Kind::Seal), (FileName::Segment(at), Kind::Start)]
        {
            let marker = batch::marker(Format::LATEST, kind, at, Site { salt: 0, file, offset: 0 });
            fs::write(dir.join(file.to_string()), marker).unwrap();
        }

        for run in 0..2 {
            let db = Database::open(&dir).unwrap();
            let counters = db.table::<u8, Counter>("counters").unwrap();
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
