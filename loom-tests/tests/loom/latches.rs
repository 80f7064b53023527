//! Who waits at a latch, who passes, and who is woken.
//!
//! No test here has a recorder, so nothing makes up for a weak ordering or a lost wake-up.

use std::sync::Arc;

use anabranch_loom::{Isolation, Snapshot, Transaction};

use crate::harness::explore::{Racer, THREE_RACERS, explore, race, race_all};
use crate::harness::history::Key::{A, B};
use crate::harness::stall::{Gate, Stall};
use crate::harness::world::{Layout, World};

/// An increment of `A` that stalls once that is installed, and is then refused if `amount` is negative.
fn stalling(world: &World, amount: i64) -> (Transaction, Arc<Stall>) {
    let gate = Gate::table(world);
    let mut tx = world.incrementing(A, 1);
    let stall = Stall::installing(&mut tx, &gate, amount);
    (tx, stall)
}

/// `A`, by a scan if the table is ordered, since that waits in another way.
fn look(world: &World, snapshot: &Snapshot) -> Option<i64> {
    if world.store.layout == Layout::Plain {
        return world.read(snapshot, A);
    }
    snapshot.range(world.ordered(), A.id()..=A.id()).unwrap().next().map(|it| it.unwrap().1)
}

on_stores! {
    [map]

    /// The third queues at the turnstile while the second sleeps at its front.
    fn is_handed_from_each_of_three_commits_to_the_next(store) {
        let seen = explore(THREE_RACERS, move || {
            let world = World::new(store);
            let committer = |amount| -> Racer<World, ()> {
                let tx = world.incrementing(A, amount);
                Box::new(|_| tx.commit().map(drop).unwrap())
            };
            race_all(&world, [1, 2, 4].map(committer));
            world.read(&world.db.snapshot(), A)
        });
        assert_eq!(seen, [Some(17)].into());
    }

    fn shows_its_next_holder_that_the_shard_was_written(store) {
        let seen = explore(store.preemptions(2), move || {
            let world = World::new(store);
            let overwriter = |value| {
                let mut tx = world.db.begin_with(Isolation::Snapshot);
                tx.put(&world.main, &A.id(), value).unwrap();
                |_: &World| tx.commit().is_ok()
            };
            race(&world, overwriter(1), overwriter(2))
        });
        assert_eq!(seen, [(true, false), (false, true)].into());
    }

    fn one_release_wakes_both_a_reader_and_a_commit(store) {
        let seen = explore(THREE_RACERS, move || {
            let world = World::new(store);
            let committer = |amount| -> Racer<World, Option<(u64, Option<i64>)>> {
                let tx = world.incrementing(A, amount);
                Box::new(|_| tx.commit().map(|_| None).unwrap())
            };
            let reader = Box::new(|world: &World| {
                let snapshot = world.db.snapshot();
                Some((snapshot.timestamp().get(), world.read(&snapshot, A)))
            });
            race_all(&world, [committer(1), reader, committer(1)])[1].unwrap()
        });
        assert_eq!(seen, [(1, Some(10)), (2, Some(11)), (3, Some(12))].into());
    }

    fn a_reader_of_another_shard_passes_a_stalled_commit(store) {
        let seen = explore(store.preemptions(1), move || {
            let world = World::new(store);
            let (tx, stall) = stalling(&world, 1);
            let reader = move |world: &World| {
                stall.wait_until_reached();
                let shown = world.read(&world.db.snapshot(), B);
                stall.resume();
                shown
            };
            race(&world, |_| tx.commit().is_ok(), reader)
        });
        assert_eq!(seen, [(true, Some(10))].into());
    }
}

on_stores! {
    [map, ordered]

    /// The commit cannot end until the read has.
    fn an_older_snapshot_passes_a_commit_in_progress(store) {
        let seen = explore(store.preemptions(1), move || {
            let world = World::new(store);
            let (tx, stall) = stalling(&world, 1);
            let snapshot = world.db.snapshot();
            let reader = move |world: &World| {
                let shown = look(world, &snapshot);
                stall.resume();
                shown
            };
            race(&world, |_| tx.commit().is_ok(), reader)
        });
        assert_eq!(seen, [(true, Some(10))].into());
    }

    /// The version is there when the snapshot begins, so only waiting can tell whether it stays.
    fn a_newer_snapshot_waits_for_the_verdict(store) {
        for (amount, verdict) in [(1, (true, Some(11))), (-1, (false, Some(10)))] {
            let seen = explore(store.preemptions(1), move || {
                let world = World::new(store);
                let (tx, stall) = stalling(&world, amount);
                let reader = move |world: &World| {
                    stall.wait_until_reached();
                    let snapshot = world.db.snapshot();
                    stall.resume();
                    look(world, &snapshot)
                };
                race(&world, |_| tx.commit().is_ok(), reader)
            });
            assert_eq!(seen, [verdict].into());
        }
    }
}
