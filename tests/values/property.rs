//! Seeded random forms, judged by serde_json: what it round-trips is accepted, what is accepted
//! reads back, and the rest is refused without a trace.
//!
//! `ANABRANCH_SEEDS` sets the number of seeds.

use std::ops::Range;

use anabranch::{Error, StoreKind};
use fastrand::Rng;

use crate::forms::Form;
use crate::generate;
use crate::support::{STORES, open};
use crate::trial::{PLACES, Trial};

const DEPTH: u32 = 4;
const FORMS_PER_ROUND: usize = 20;

fn seeds(usual: u64) -> Range<u64> {
    let asked = std::env::var("ANABRANCH_SEEDS").ok();
    0..asked.map_or(usual, |count| count.parse().expect("ANABRANCH_SEEDS is a number"))
}

fn json_round_trips(form: &Form) -> bool {
    let copy = serde_json::to_string(form).and_then(|text| serde_json::from_str::<Form>(&text));
    copy.is_ok_and(|copy| copy == *form)
}

#[derive(Debug, Default)]
struct Tally {
    accepted: u64,
    refused: u64,
}

impl Tally {
    #[track_caller]
    fn assert_met_both(&self) {
        assert!(self.accepted > 0 && self.refused > 0, "the seeds are too few: {self:?}");
    }
}

fn offer_everywhere(trial: &mut Trial, form: &Form, tally: &mut Tally) {
    let is_required = json_round_trips(form);
    for place in PLACES {
        match trial.offer(place, form) {
            Ok(()) => tally.accepted += 1,
            Err(message) => {
                assert!(!is_required, "{}: {form:?} as {place:?}: {message}", trial.name);
                tally.refused += 1;
            }
        }
    }
}

fn check(store: StoreKind) {
    let mut tally = Tally::default();
    for seed in seeds(12) {
        let mut rng = Rng::with_seed(seed);
        let mut trial = Trial::new(store, &format!("seed {seed}"));
        let mut earlier = Vec::new();
        // The second round meets rows that were decoded from the first round's files.
        for _ in 0..2 {
            earlier.iter().filter(|_| rng.bool()).for_each(|form| trial.withdraw(form));
            earlier = (0..FORMS_PER_ROUND).map(|_| generate::form(&mut rng, DEPTH)).collect();
            earlier.iter().for_each(|form| offer_everywhere(&mut trial, form, &mut tally));
            if rng.bool() {
                trial.db.checkpoint().unwrap_or_else(|error| panic!("{}: {error}", trial.name));
            }
            trial.assert_survives();
        }
    }
    tally.assert_met_both();
}

#[test]
fn the_map_store_reads_back_or_refuses_any_form() {
    check(StoreKind::Map);
}

#[test]
fn the_journal_store_reads_back_or_refuses_any_form() {
    check(StoreKind::Journal);
}

#[test]
fn a_backup_from_memory_reads_back_or_is_refused() {
    let mut tally = Tally::default();
    for seed in seeds(60) {
        let mut rng = Rng::with_seed(seed);
        let mut trial = Trial::in_memory(&format!("seed {seed}"));
        // Few, because one bad form fails the whole backup.
        let forms = [(); 3].map(|()| generate::form(&mut rng, DEPTH));
        for form in &forms {
            trial.accept(PLACES[rng.usize(..PLACES.len())], form);
        }
        let copy = tempfile::tempdir().unwrap();
        match trial.db.backup(&copy) {
            Ok(()) => {
                for store in STORES {
                    trial.assert_held_by(&open(store, &copy), "in the copy");
                }
                tally.accepted += 1;
            }
            Err(Error::Encode { .. }) if !forms.iter().all(json_round_trips) => tally.refused += 1,
            Err(error) => panic!("seed {seed}: {forms:?}: {error}"),
        }
        trial.assert_held_by(&trial.db, "after the backup");
    }
    tally.assert_met_both();
}
