//! The appender: its order, its acknowledgements, its bound, its failure and its end.
//!
//! Only the test of the order has a recorder, so nothing here makes up for a missing fence or wake-up.

use std::collections::BTreeSet;
use std::pin::pin;
use std::task::{Context, Waker};

use anabranch_loom::{Error, Result, Transaction};

use crate::harness::explore::{Racer, explore, race, race_all};
use crate::harness::script::prelude::*;
use crate::harness::stall::{Gate, Stall};
use crate::harness::world::World;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Answer {
    Done,
    Closed,
    Halted,
    Unknown,
}

use Answer::{Closed, Done, Halted, Unknown};

fn answer<T>(result: Result<T>) -> Answer {
    match result {
        Ok(_) => Done,
        Err(Error::Closed) => Closed,
        Err(Error::Halted { .. }) => Halted,
        Err(Error::OutcomeUnknown { .. }) => Unknown,
        Err(other) => panic!("no test expects this: {other}"),
    }
}

/// Commits, and gives the timestamp with whether a crash at the return would have kept it.
fn commit(tx: Transaction) -> impl FnOnce(&World) -> (u64, bool) {
    |world| tx.commit().map(|ct| (ct.get(), world.has_synced(ct))).unwrap()
}

/// Under loom the journal has room for two commits.
fn fill_half(world: &World) {
    world.incrementing(X, 1).commit().unwrap();
}

on_stores! {
    [composed]

    /// They are in different shards, so the later stamp can be sent first. They may share a batch.
    fn writes_in_timestamp_order(store) {
        let scripts = [Script::committing(&[Incr(A, 1)]), Script::committing(&[Incr(B, 1)])];
        let histories = check(store, &scripts, &["ok | ok => A=11 B=11"]);
        let has_own_batch = histories.iter().map(|it| it.crashes.iter().any(|at| at.clock == 2));
        assert_eq!(BTreeSet::from_iter(has_own_batch), [false, true].into());
    }

    fn acknowledges_each_commit_and_only_once_it_is_synced(store) {
        let seen = explore(store.preemptions(2), move || {
            let world = World::new(store);
            race(&world, commit(world.incrementing(A, 1)), commit(world.incrementing(B, 1)))
        });
        assert_eq!(seen, [((1, true), (2, true)), ((2, true), (1, true))].into());
    }

    /// The second waits at the latch, so the appender has long been woken for it and gone back to sleep.
    fn a_commit_that_comes_while_another_writes_its_own_batch_is_not_stranded(store) {
        let seen = explore(store.preemptions(2), move || {
            let world = World::new(store);
            let gate = Gate::table(&world);
            let (mut first, second) = (world.incrementing(A, 1), world.incrementing(A, 2));
            let stall = Stall::installing(&mut first, &gate, 1);
            let follow = move |world: &World| {
                stall.wait_until_reached();
                stall.resume();
                commit(second)(world).1
            };
            race(&world, |world| commit(first)(world).1, follow)
        });
        assert_eq!(seen, [(true, true)].into());
    }

    fn shows_a_commit_only_once_it_is_synced(store) {
        let seen = explore(store.preemptions(1), move || {
            let world = World::new(store);
            let reader = |world: &World| {
                let shown = world.read(&world.db.snapshot(), A);
                (shown, world.after_crash().values[A as usize])
            };
            race(&world, commit(world.incrementing(A, 1)), reader).1
        });
        let expected = [(10, 10), (10, 11), (11, 11)];
        assert_eq!(seen, expected.map(|(shown, synced)| (Some(shown), Some(synced))).into());
    }

    /// The first poll commits, unless it finds the latch held.
    fn a_commit_whose_future_is_dropped_holds_up_nobody(store) {
        let seen = explore(store.preemptions(2), move || {
            let world = World::new(store);
            let abandoned = world.incrementing(A, 1);
            let poll_once = |_: &World| {
                let mut context = Context::from_waker(Waker::noop());
                pin!(abandoned.commit_async()).poll(&mut context).is_ready()
            };
            let (_, (_, is_synced)) = race(&world, poll_once, commit(world.incrementing(A, 2)));
            world.db.close().unwrap();
            (is_synced, world.after_crash().values[A as usize])
        });
        assert_eq!(seen, [(true, Some(12)), (true, Some(13))].into());
    }

    fn a_failed_sync_answers_every_committer_and_shows_nothing(store) {
        let seen = explore(store.preemptions(2), move || {
            let world = World::new(store);
            let before = world.contents();
            let [first, second] = [A, B].map(|key| world.incrementing(key, 1));
            world.disk.fail_next_sync();
            let answers = race(&world, |_| answer(first.commit()), |_| answer(second.commit()));
            assert_eq!(answer(world.db.close()), Halted);
            assert_eq!((world.contents(), world.after_crash()), (before, before));
            answers
        });
        assert_eq!(seen, [(Unknown, Unknown), (Unknown, Halted), (Halted, Unknown)].into());
    }
}

on_stores! {
    [composed, periodic]

    fn closing_syncs_a_commit_or_refuses_it(store) {
        let seen = explore(store.preemptions(1), move || {
            let world = World::new(store);
            let tx = world.incrementing(A, 1);
            let close = |world: &World| {
                world.db.close().unwrap();
                world.after_crash().values[A as usize]
            };
            race(&world, |_| answer(tx.commit()), close)
        });
        assert_eq!(seen, [(Done, Some(11)), (Closed, Some(10))].into());
    }
}

on_stores! {
    [periodic]

    /// The other commit may hold the lower stamp and not have sent it yet.
    fn sync_covers_every_commit_that_has_returned(store) {
        let seen = explore(store.preemptions(2), move || {
            let world = World::new(store);
            let [other, own] = [A, B].map(|key| world.incrementing(key, 1));
            let syncer = |world: &World| {
                let ct = own.commit().unwrap();
                world.db.sync().unwrap();
                (ct.get(), world.has_synced(ct))
            };
            race(&world, |_| other.commit().unwrap(), syncer).1
        });
        assert_eq!(seen, [(1, true), (2, true)].into());
    }

    fn sync_wakes_an_appender_that_is_waiting_out_its_interval(store) {
        let seen = explore(store.preemptions(1), move || {
            let world = World::new(store);
            let tx = world.incrementing(A, 1);
            let syncer = |world: &World| {
                let shown = world.db.snapshot().timestamp().get();
                world.db.sync().unwrap();
                assert!(world.after_crash().clock >= shown);
                shown
            };
            race(&world, |_| tx.commit().unwrap(), syncer).1
        });
        assert_eq!(seen, [1, 2].into());
    }

    /// The third of three commits gets in only once an earlier one has been written.
    fn a_full_journal_holds_a_writer_back_until_there_is_room(store) {
        let seen = explore(store.preemptions(2), move || {
            let world = World::new(store);
            fill_half(&world);
            let unsynced_after = |tx: Transaction| {
                |world: &World| {
                    let clock = tx.commit().unwrap().get() + 1;
                    clock.saturating_sub(world.after_crash().clock)
                }
            };
            let [first, second] = [A, B].map(|key| unsynced_after(world.incrementing(key, 1)));
            let (first, second) = race(&world, first, second);
            world.db.close().unwrap();
            assert_eq!(world.after_crash().clock, 4);
            first.max(second)
        });
        assert_eq!(seen.last(), Some(&2), "the most commits that were ever waiting");
    }

    fn a_failed_sync_wakes_a_writer_that_waits_for_room(store) {
        let seen = explore(store.preemptions(1), move || {
            let world = World::new(store);
            world.disk.fail_next_sync();
            fill_half(&world);
            fill_half(&world);
            let tx = world.incrementing(A, 1);
            race_all(&world, [Box::new(|_: &World| answer(tx.commit())) as Racer<_, _>])
        });
        assert_eq!(seen, [vec![Halted]].into());
    }

    fn a_failed_sync_wakes_everyone_who_waits_for_it(store) {
        let seen = explore(store.preemptions(2), move || {
            let world = World::new(store);
            fill_half(&world);
            world.disk.fail_next_sync();
            let sync = |world: &World| answer(world.db.sync());
            race(&world, sync, sync)
        });
        assert_eq!(seen, [(Halted, Halted)].into());
    }
}
