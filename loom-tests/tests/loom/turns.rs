//! Callers of `transact` that have lost so often that they are given a turn.
//!
//! They are tasks, so that a test can stop one just as it has queued.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::task::{Context, Waker};

use anabranch_loom::internals::block_on;
use anabranch_loom::{Isolation, Transaction};

use crate::harness::explore::{Preemptions, explore, race};
use crate::harness::history::Key::{self, A, X};
use crate::harness::world::World;

const BOUND: Preemptions = Preemptions::AtMost(2);
const LOSSES_BEFORE_QUEUEING: u32 = 6;

/// An increment that has lost until it queued. It gives the attempts that it needs from then on.
fn loser(world: &Arc<World>, key: Key) -> Pin<Box<dyn Future<Output = u32> + Send>> {
    let attempts = Arc::new(AtomicU32::new(0));
    let (world, counted) = (Arc::clone(world), Arc::clone(&attempts));
    let mut task = Box::pin(async move {
        let transact = world.db.transact_async(Isolation::Snapshot, |tx| {
            let attempt = counted.fetch_add(1, Ordering::Relaxed) + 1;
            if attempt <= LOSSES_BEFORE_QUEUEING {
                world.incrementing(key, 0).commit()?;
            }
            tx.incr(world.table(key), &key.id(), 1).map(|()| attempt)
        });
        transact.await.unwrap() - LOSSES_BEFORE_QUEUEING
    });
    while attempts.load(Ordering::Relaxed) < LOSSES_BEFORE_QUEUEING {
        assert!(task.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
    }
    task
}

fn increment(world: &World, key: Key) {
    let body = |tx: &mut Transaction| tx.incr(world.table(key), &key.id(), 1);
    block_on(world.db.transact_async(Isolation::Causal, body)).unwrap();
}

on_stores! {
    [map]

    fn the_holder_wins_and_whoever_gave_way_goes_on(store) {
        let seen = explore(BOUND, move || {
            let world = World::new(store);
            let holder = loser(&world, A);
            let (attempts, ()) = race(&world, |_| block_on(holder), |world| increment(world, A));
            (attempts, world.read(&world.db.snapshot(), A))
        });
        assert_eq!(seen, [(1, Some(12))].into());
    }

    fn a_plain_commit_gives_way_too(store) {
        let seen = explore(BOUND, move || {
            let world = World::new(store);
            let (holder, tx) = (loser(&world, A), world.incrementing(A, 2));
            let (attempts, _) = race(&world, |_| block_on(holder), |_| tx.commit().unwrap());
            (attempts, world.read(&world.db.snapshot(), A))
        });
        assert_eq!(seen, [(1, Some(13))].into());
    }

    /// The holder can go on only once its thread's commit has returned.
    fn a_commit_on_the_holders_own_thread_does_not_give_way(store) {
        let seen = explore(BOUND, move || {
            let world = World::new(store);
            let holder = loser(&world, A);
            world.incrementing(A, 2).commit().unwrap();
            (block_on(holder), world.read(&world.db.snapshot(), A))
        });
        assert_eq!(seen, [(1, Some(13))].into());
    }

    fn a_holder_that_is_dropped_passes_the_turn_on(store) {
        let seen = explore(BOUND, move || {
            let world = World::new(store);
            let [first, second] = [A, X].map(|key| loser(&world, key));
            race(&world, |_| drop(first), |_| block_on(second)).1
        });
        assert_eq!(seen, [1].into());
    }

    fn two_in_the_queue_commit_in_its_order(store) {
        let seen = explore(BOUND, move || {
            let world = World::new(store);
            let [first, second] = [A, X].map(|key| loser(&world, key));
            let later = |world: &World| (block_on(second), world.read(&world.db.snapshot(), A));
            race(&world, |_| block_on(first), later)
        });
        assert_eq!(seen, [(1, (1, Some(11)))].into());
    }

    /// The holder never runs, so giving way would be a deadlock.
    fn a_writer_of_another_table_does_not_give_way(store) {
        let seen = explore(BOUND, move || {
            let world = World::new(store);
            let _holder = loser(&world, A);
            race(&world, |world| increment(world, X), |world| increment(world, X));
            world.read(&world.db.snapshot(), X)
        });
        assert_eq!(seen, [Some(12)].into());
    }
}
