//! The engine against the reference model, step by step on seeded random histories.
//! The histories take turns at plain tables, ordered ones, and ones that are ordered on the way.
#![cfg(feature = "model")]
#![expect(clippy::unwrap_used, reason = "a helper that fails should fail its test")]

#[path = "../../src/tool/replay/bridge.rs"]
mod bridge;
mod cases;
mod deadlines;
#[path = "../model/generate.rs"]
mod generate;
mod guarded;
mod pair;
mod reads;
mod setup;
mod time;
mod wall_clock;
mod writes;

use std::time::Duration;

// The bridge finds these at the root of whichever crate it is in.
use anabranch::{Database, Error, Isolation, Result, Table, Transaction, model, types};
use anabranch::{Durability, Retention};
use fastrand::Rng;

use cases::{Case, Counts, assert_reached};
use generate::{KEYS, Shape, seeds};
use pair::Pair;
use setup::{Opening, Plan, Stamping};

const PERIODIC: Durability = Durability::Periodic(Duration::from_millis(2));

const MEMORY: Opening = Opening::memory(Retention::Everything);
const DURABLE: Opening = Opening::durable(Retention::Everything);
const JOURNAL: Opening = Opening::journal(Retention::Everything);

/// Under these a store collects versions, and writes checkpoints.
const SHORT_RETENTIONS: [Retention; 2] = [Retention::Latest, Retention::Timestamps(5)];

/// Runs `usual_seeds` histories with issued timestamps, and as many with chosen ones.
/// Returns the cases that they met.
fn check_shapes(usual_seeds: u64, plan: Plan<'_>, shape: impl Fn(&mut Rng) -> Shape) -> Counts {
    let mut counts = Counts::new();
    for seed in seeds(usual_seeds) {
        for stamping in [Stamping::Issued, Stamping::Chosen] {
            let mut rng = Rng::with_seed(seed);
            let shape = shape(&mut rng);
            cases::add(&mut counts, Pair::new(seed, plan, stamping, &shape, rng).run());
        }
    }
    counts
}

fn check(usual_seeds: u64, plan: Plan<'_>) {
    use model::Refusal::{BeforeSnapshot, Conflict, Insufficient, Inversion, Overflow};
    let refusals = [BeforeSnapshot, Inversion, Conflict, Overflow, Insufficient];
    assert_reached(&check_shapes(usual_seeds, plan, Shape::random), &refusals.map(Case::Refused));
}

#[test]
fn the_map_store_equals_the_model() {
    check(500, Plan::once(&MEMORY));
}

#[test]
fn the_durable_store_equals_the_model() {
    check(30, Plan::once(&DURABLE));
}

#[test]
fn the_journal_store_equals_the_model() {
    check(30, Plan::once(&JOURNAL));
    check(30, Plan::once(&JOURNAL.with(PERIODIC)));
}

#[test]
fn collecting_after_every_step_changes_nothing() {
    for retention in SHORT_RETENTIONS {
        check(500, Plan::once(&Opening::memory(retention)).collecting());
        check(30, Plan::once(&Opening::durable(retention)).collecting());
    }
}

#[test]
fn reopening_changes_nothing() {
    for opening in [DURABLE, JOURNAL] {
        check(30, Plan::reopening(&[opening, opening.with(PERIODIC)]));
    }
}

#[test]
fn reopening_after_checkpoints_changes_nothing() {
    for opening in SHORT_RETENTIONS.map(Opening::durable) {
        check(30, Plan::reopening(&[opening, opening.with(PERIODIC)]).collecting());
    }
}

#[test]
fn a_directory_written_by_either_store_opens_with_the_other() {
    let [latest, recent] = SHORT_RETENTIONS.map(Opening::durable);
    check(30, Plan::reopening(&[DURABLE, JOURNAL.with(PERIODIC)]));
    check(30, Plan::reopening(&[latest, JOURNAL, recent.with(PERIODIC), JOURNAL]).collecting());
}

const MOVES: [Case; 3] =
    [Case::MovedUnderTransaction, Case::Increment, Case::ReopenedWithIncrement];

/// The journal store under each short retention, and the map store on what that has left.
fn moving_openings() -> [Opening; 4] {
    let [latest, recent] = SHORT_RETENTIONS.map(|it| Opening::journal(it).with(PERIODIC));
    [latest, recent, Opening::journal(Retention::Latest), Opening::durable(Retention::Latest)]
}

#[test]
fn moving_the_journal_stores_values_changes_nothing() {
    let openings = moving_openings();
    for opening in &openings[..2] {
        assert_reached(&check_shapes(10, Plan::once(opening), Shape::random), &MOVES[..2]);
    }
    assert_reached(
        &check_shapes(20, Plan::reopening(&openings).collecting(), Shape::random),
        &MOVES,
    );
}

#[test]
fn deadlines_survive_the_moving_of_values() {
    assert_reached(&check_timed(20, &[Plan::reopening(&moving_openings()).collecting()]), &MOVES);
}

/// A set is journalled as effects, and as a whole state only after a few dozen edits.
#[test]
fn long_lived_sets_equal_the_model() {
    let sets = |rng: &mut Rng| Shape {
        keys: KEYS[10..].to_vec(),
        levels: vec![model::Isolation::Causal],
        steps: 1200,
        words: rng.usize(4..10),
        updates_per_deletion: 200,
        ..Shape::random(rng)
    };
    let [latest, recent] = SHORT_RETENTIONS.map(Opening::durable);
    let openings = [JOURNAL, latest, JOURNAL, DURABLE, recent].map(|it| it.with(PERIODIC));
    check_shapes(4, Plan::once(&openings[0]), sets);
    check_shapes(8, Plan::reopening(&openings).collecting(), sets);
    assert_reached(&check_shapes(2, Plan::reopening(&moving_openings()), sets), &MOVES);
}

/// A long history of causal transactions on the one key, so that most commits merge.
fn hot_key(key: (&'static str, model::DataType), steps: usize, rng: &mut Rng) -> Shape {
    Shape { keys: vec![key], levels: vec![model::Isolation::Causal], steps, ..Shape::random(rng) }
}

/// A key with many versions prunes itself as it is written, without waiting for the collector.
#[test]
fn hot_keys_equal_the_model() {
    for retention in SHORT_RETENTIONS {
        let shape = |rng: &mut Rng| hot_key(KEYS[rng.usize(..KEYS.len())], 1500, rng);
        check_shapes(12, Plan::once(&Opening::memory(retention)), shape);
    }
}

/// A state that comes back from the disk must still know what each later merge needs.
#[test]
fn stored_states_of_every_type_go_on_merging() {
    let openings = [JOURNAL, JOURNAL, DURABLE].map(|opening| opening.with(PERIODIC));
    for key in KEYS.into_iter().step_by(2) {
        check_shapes(5, Plan::reopening(&openings), |rng| hot_key(key, 400, rng));
    }
}

/// Runs histories with deadlines on each plan. Half of them use both keys of one table.
fn check_timed(usual_seeds: u64, plans: &[Plan<'_>]) -> Counts {
    let shape = |rng: &mut Rng| {
        let shape = Shape { steps: 160, ..Shape::random(rng) };
        let table = KEYS.chunks(2).nth(rng.usize(..KEYS.len() / 2)).unwrap();
        if rng.bool() { Shape { keys: table.to_vec(), ..shape } } else { shape }
    };
    let mut counts = Counts::new();
    for plan in plans {
        cases::add(&mut counts, check_shapes(usual_seeds, plan.timed(), shape));
    }
    assert_reached(&counts, &cases::TIMED);
    counts
}

#[test]
fn deadlines_and_guarded_updates_equal_the_model_in_memory() {
    let short = SHORT_RETENTIONS.map(Opening::memory);
    check_timed(150, &[Plan::once(&MEMORY)]);
    check_timed(60, &short.each_ref().map(|opening| Plan::once(opening).collecting()));
}

#[test]
fn deadlines_and_guarded_updates_equal_the_model_on_the_journal_store() {
    check_timed(20, &[Plan::once(&JOURNAL.with(PERIODIC))]);
}

#[test]
fn deadlines_survive_checkpoints_and_reopening_with_either_store() {
    let [latest, recent] = SHORT_RETENTIONS.map(Opening::durable);
    let whole = [DURABLE.with(PERIODIC), JOURNAL, JOURNAL.with(PERIODIC)];
    let short = [latest.with(PERIODIC), JOURNAL.with(PERIODIC), recent.with(PERIODIC), latest];
    let counts = check_timed(20, &[Plan::reopening(&whole), Plan::reopening(&short).collecting()]);
    let cases = [Case::ReopenedWithDeadline, Case::ReopenedOverdue, Case::OverdueShownWithoutTime];
    assert_reached(&counts, &cases);
}
