//! The change feed against commits and closing.

use std::pin::pin;
use std::task::{Context, Waker};

use anabranch_loom::internals::block_on;
use anabranch_loom::types::Balance;
use anabranch_loom::{Error, Feed};

use crate::harness::explore::{Preemptions, Racer, explore, race, race_all};
use crate::harness::history::Key::{A, B, X};
use crate::harness::stall::{Gate, Stall};
use crate::harness::world::World;

fn watch(world: &World) -> Feed<u8, Balance> {
    world.db.watch(&world.main).unwrap().1
}

/// The timestamps of the commits that a feed delivers before it ends, which it must by closing.
fn timestamps(feed: Feed<u8, Balance>) -> Vec<u64> {
    feed.map(|commit| commit.unwrap().timestamp.get()).collect()
}

on_stores! {
    [map, composed]

    fn a_commit_is_in_the_snapshot_or_in_the_feed_and_not_in_both(store) {
        let seen = explore(store.preemptions(1), move || {
            let world = World::new(store);
            let tx = world.incrementing(A, 1);
            let watcher = |world: &World| world.db.watch(&world.main).unwrap();
            let (_, (snapshot, feed)) = race(&world, |_| tx.commit().unwrap(), watcher);
            let shown = world.read(&snapshot, A);
            world.db.close().unwrap();
            (shown, timestamps(feed))
        });
        assert_eq!(seen, [(Some(10), vec![1]), (Some(11), vec![])].into());
    }

    fn a_waiting_watcher_gets_a_commit_once_snapshots_show_it(store) {
        let seen = explore(store.long().preemptions(1), move || {
            let world = World::new(store);
            let (tx, mut feed) = (world.incrementing(A, 1), watch(&world));
            let watcher = move |world: &World| {
                let commit = feed.recv().unwrap();
                assert!(!store.syncs_each_commit() || world.has_synced(commit.timestamp));
                (commit.changes, world.read(&world.db.snapshot(), A))
            };
            race(&world, |_| tx.commit().unwrap(), watcher).1
        });
        assert_eq!(seen, [(vec![(A.id(), Some(11))], Some(11))].into());
    }
}

on_stores! {
    [map]

    /// The watcher's own commit may reach the log before the other, which has the lower stamp.
    fn commits_on_different_shards_arrive_in_order(store) {
        let seen = explore(store.long().preemptions(2), move || {
            let world = World::new(store);
            let mut feed = watch(&world);
            let [other, own] = [A, B].map(|key| world.incrementing(key, 1));
            let watcher = move |_: &World| {
                own.commit().unwrap();
                [(); 2].map(|()| feed.recv().unwrap().timestamp.get())
            };
            race(&world, |_| other.commit().unwrap(), watcher).1
        });
        assert_eq!(seen, [[1, 2]].into());
    }

    fn a_commit_that_is_ready_does_not_wait_for_a_later_one_in_flight(store) {
        let seen = explore(store.long().preemptions(1), move || {
            let world = World::new(store);
            let (gate, mut feed) = (Gate::table(&world), watch(&world));
            world.incrementing(A, 1).commit().unwrap();
            let mut later = world.incrementing(B, 1);
            let stall = Stall::installing(&mut later, &gate, 1);
            let watcher = move |_: &World| {
                stall.wait_until_reached();
                let ready = feed.recv().unwrap();
                stall.resume();
                [ready, feed.recv().unwrap()].map(|commit| commit.timestamp.get())
            };
            race(&world, |_| later.commit().unwrap(), watcher).1
        });
        assert_eq!(seen, [[2, 3]].into());
    }

    fn a_task_yields_while_an_earlier_commit_is_in_flight(store) {
        let seen = explore(store.long().preemptions(2), move || {
            let world = World::new(store);
            let (gate, mut feed) = (Gate::table(&world), watch(&world));
            let [mut earlier, own] = [B, A].map(|key| world.incrementing(key, 1));
            let stall = Stall::installing(&mut earlier, &gate, 1);
            let executor = move |_: &World| {
                stall.wait_until_reached();
                own.commit().unwrap();
                let first = {
                    let mut first = pin!(feed.recv_async());
                    assert!(first.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
                    stall.resume();
                    block_on(first)
                };
                [first, feed.recv()].map(|commit| commit.unwrap().timestamp.get())
            };
            race(&world, |_| earlier.commit().unwrap(), executor).1
        });
        assert_eq!(seen, [[2, 3]].into());
    }

    fn closing_ends_it_after_the_last_commit_that_got_in(store) {
        let seen = explore(Preemptions::AtMost(2), move || {
            let world = World::new(store);
            let (tx, feed) = (world.incrementing(A, 1), watch(&world));
            let racers: [Racer<World, Vec<u64>>; 3] = [
                Box::new(|_| match tx.commit() {
                    Err(Error::Closed) => Vec::new(),
                    committed => vec![committed.unwrap().get()],
                }),
                Box::new(|world| world.db.close().map(|()| Vec::new()).unwrap()),
                Box::new(|_| timestamps(feed)),
            ];
            let results = race_all(&world, racers);
            (results[0].clone(), results[2].clone())
        });
        assert_eq!(seen, [(vec![], vec![]), (vec![1], vec![1])].into());
    }
}

on_stores! {
    [composed]

    /// The commit that fails is on another table, so nothing reaches the log.
    fn a_failed_sync_wakes_a_waiting_watcher(store) {
        let seen = explore(store.preemptions(1), move || {
            let world = World::new(store);
            let (tx, mut feed) = (world.incrementing(X, 1), watch(&world));
            world.disk.fail_next_sync();
            let watcher = move |_: &World| matches!(feed.recv(), Err(Error::Halted { .. }));
            race(&world, |_| tx.commit().is_err(), watcher)
        });
        assert_eq!(seen, [(true, true)].into());
    }
}

on_stores! {
    [periodic]

    /// A commit that had room before the failure can still take effect after it.
    fn nothing_is_delivered_after_a_failure_has_been(store) {
        let seen = explore(store.preemptions(2), move || {
            let world = World::new(store);
            world.incrementing(X, 1).commit().unwrap();
            let (tx, mut feed) = (world.incrementing(A, 1), watch(&world));
            world.disk.fail_next_sync();
            let watcher = |world: &World| {
                world.db.sync().unwrap_err();
                (feed.recv().is_ok(), feed)
            };
            let (_, (is_first_a_commit, mut feed)) = race(&world, |_| tx.commit(), watcher);
            (is_first_a_commit, feed.recv().is_ok())
        });
        assert_eq!(seen, [(true, false), (false, false)].into());
    }
}
