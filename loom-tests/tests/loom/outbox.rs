//! A replica's outbox: every record is sent once, and its caller is always told.

use std::sync::Arc;

use anabranch_loom::Error;
use anabranch_loom::internals::{OutboxRig, block_on};

use crate::harness::explore::{Preemptions, Racer, THREE_RACERS, explore, race, race_all};

fn joined() -> Arc<OutboxRig> {
    Arc::new(OutboxRig::joined().unwrap())
}

fn commit(rig: &OutboxRig, number: u64) -> Vec<u64> {
    vec![block_on(rig.commit(number)).unwrap()]
}

fn apply_two(rig: &OutboxRig) -> Vec<u64> {
    let mut applied = rig.apply_next().unwrap();
    if applied.len() < 2 {
        applied.extend(rig.apply_next().unwrap());
    }
    applied
}

#[test]
fn a_record_that_is_queued_behind_a_batch_is_sent_and_gets_its_own_verdict() {
    let seen = explore(THREE_RACERS, || {
        let racers: Vec<Racer<OutboxRig, _>> = vec![
            Box::new(|rig| commit(rig, 1)),
            Box::new(|rig| commit(rig, 2)),
            Box::new(apply_two),
        ];
        race_all(&joined(), racers).concat()
    });
    assert_eq!(seen, [vec![1, 2, 1, 2], vec![1, 2, 2, 1]].into());
}

#[test]
fn a_commit_that_races_a_halt_is_refused_or_unknown_and_never_waits() {
    let seen = explore(Preemptions::AtMost(3), || {
        let outcome = |rig: &OutboxRig| match (rig.is_halted(), block_on(rig.commit(1))) {
            (false, Err(Error::OutcomeUnknown { .. })) => "unknown",
            (false, Err(Error::Halted { .. })) => "refused",
            (true, Err(Error::Halted { .. })) => "refused, as the statistics foretold",
            other => panic!("{other:?}"),
        };
        race(&joined(), outcome, OutboxRig::halt).0
    });
    assert_eq!(seen, ["unknown", "refused", "refused, as the statistics foretold"].into());
}
