//! Async commits, which yield where a thread would sleep. Under loom they give up at once.

use std::pin::pin;
use std::task::{Context, Waker};

use anabranch_loom::Isolation;
use anabranch_loom::internals::block_on;

use crate::harness::explore::{Racer, THREE_RACERS, explore, race, race_all};
use crate::harness::history::Key::{A, B, C, X};
use crate::harness::stall::{Gate, Stall};
use crate::harness::world::World;

on_stores! {
    [map]

    /// It takes the latch of `A` and finds that of `B` held. Its own thread then commits to `A`.
    fn a_commit_that_yields_holds_no_latch(store) {
        let seen = explore(store.preemptions(2), move || {
            let world = World::new(store);
            let gate = Gate::table(&world);
            let [mut holder, mut task, other] =
                [(B, 1), (A, 2), (A, 4)].map(|(key, amount)| world.incrementing(key, amount));
            task.incr(&world.main, &B.id(), 2).unwrap();
            let stall = Stall::installing(&mut holder, &gate, 1);
            let executor = move |_: &World| {
                stall.wait_until_reached();
                let mut commit = pin!(task.commit_async());
                assert!(commit.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
                other.commit().unwrap();
                stall.resume();
                block_on(commit).unwrap();
            };
            race(&world, |_| holder.commit().unwrap(), executor);
            let snapshot = world.db.snapshot();
            [A, B].map(|key| world.read(&snapshot, key))
        });
        assert_eq!(seen, [[Some(16), Some(13)]].into());
    }

    /// The task may find the turnstile taken by a thread that is asleep.
    fn a_commit_gets_its_latch_among_two_threads(store) {
        let seen = explore(THREE_RACERS, move || {
            let world = World::new(store);
            let [first, second, task] = [1, 2, 4].map(|amount| world.incrementing(A, amount));
            let racers: [Racer<World, _>; 3] = [
                Box::new(|_| first.commit().is_ok()),
                Box::new(|_| second.commit().is_ok()),
                Box::new(|_| block_on(task.commit_async()).is_ok()),
            ];
            (race_all(&world, racers), world.read(&world.db.snapshot(), A))
        });
        assert_eq!(seen, [(vec![true; 3], Some(17))].into());
    }

    fn two_commits_wake_each_other(store) {
        let seen = explore(store.preemptions(2), move || {
            let world = World::new(store);
            let task = |amount| {
                let tx = world.incrementing(A, amount);
                |_: &World| block_on(tx.commit_async()).unwrap().get()
            };
            (race(&world, task(1), task(2)), world.read(&world.db.snapshot(), A))
        });
        assert_eq!(seen, [((1, 2), Some(13)), ((2, 1), Some(13))].into());
    }
}

on_stores! {
    [ordered, ordered_periodic]

    /// It gives up after its stamp, which the journal must hear of, and so commits above 2.
    fn a_scanner_that_meets_a_lower_commit_yields_and_stamps_again(store) {
        let seen = explore(store.preemptions(2), move || {
            let world = World::new(store);
            let mut scanner = world.db.begin_with(Isolation::Serializable);
            assert_eq!(scanner.range(world.ordered(), A.id()..=A.id()).unwrap().count(), 1);
            scanner.incr(&world.other, &X.id(), 1).unwrap();
            let insert = world.incrementing(C, 1);
            let task = |_: &World| block_on(scanner.commit_async()).unwrap().get();
            let (_, ct) = race(&world, |_| insert.commit().unwrap(), task);
            world.db.sync().unwrap();
            (ct > 2, world.read(&world.db.snapshot(), X))
        });
        assert_eq!(seen, [(false, Some(11)), (true, Some(11))].into());
    }
}
