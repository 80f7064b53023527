//! Deadlines: the timeline's ticks and the sweeper, against commits and snapshots.

use std::collections::BTreeSet;
use std::sync::Arc;

use anabranch_loom::{Error, Isolation, Snapshot, Transaction};

use crate::harness::clock::{self, at};
use crate::harness::explore::{Preemptions, explore, race};
use crate::harness::history::Key::{self, A, B, X};
use crate::harness::world::{Store, World};

/// A sweep is a tick, a begin, a commit and a collection.
const WITH_SWEEPER: Preemptions = Preemptions::AtMost(1);
/// For races in which a tick can come at any step of a commit.
const WITH_TICK: Preemptions = Preemptions::AtMost(1);

const DEADLINE: u64 = 10;
const LATE: u64 = 20;
const RENEWED: u64 = 100;

/// A world in which `A` was given its deadline at timestamp 1.
fn expiring(store: Store) -> Arc<World> {
    let world = World::new(store);
    setting_deadline(&world, A, DEADLINE).commit().unwrap();
    world
}

fn setting_deadline(world: &World, key: Key, seconds: u64) -> Transaction {
    let mut tx = world.db.begin();
    tx.expire_at(&world.main, &key.id(), at(seconds)).unwrap();
    tx
}

/// It ticks, unless another thread has got as far.
fn snapshot_at(world: &World, seconds: u64) -> Snapshot {
    clock::set(seconds);
    world.db.snapshot()
}

fn sweep(world: &World) {
    clock::set(LATE);
    world.db.collect_garbage();
}

fn scan(world: &World, snapshot: &Snapshot) -> Vec<u8> {
    let entries = snapshot.iter(&world.main).unwrap();
    Vec::from_iter(BTreeSet::from_iter(entries.map(|entry| entry.unwrap().0)))
}

/// Races the sweeper with a write to an overdue key, and gives its timestamp and what it leaves.
fn swept_and_written(
    store: Store,
    write: fn(&World, &mut Transaction),
) -> BTreeSet<(u64, Option<i64>)> {
    explore(WITH_SWEEPER, move || {
        let world = expiring(store);
        clock::set(LATE);
        let mut tx = world.db.begin();
        write(&world, &mut tx);
        let (ct, ()) = race(&world, |_| tx.commit().unwrap().get(), sweep);
        (ct, world.read(&world.db.snapshot(), A))
    })
}

/// Races a serializable iteration's commit with `update`, and gives its timestamp if it has one.
fn iteration_against(store: Store, update: fn(&World) -> Transaction) -> BTreeSet<Option<u64>> {
    explore(store.long().preemptions(2), move || {
        let world = World::new(store);
        let (mut scanner, update) = (world.db.begin_with(Isolation::Serializable), update(&world));
        assert_eq!(scanner.iter(&world.main).unwrap().count(), 2);
        scanner.incr(&world.other, &X.id(), 1).unwrap();
        let commit = |_: &World| match scanner.commit() {
            Err(Error::Conflict { .. }) => None,
            committed => Some(committed.unwrap().get()),
        };
        race(&world, commit, |_| update.commit().unwrap()).0
    })
}

on_stores! {
    [map, ordered]

    /// The sweeper can find the old deadline in the schedule after the renewal has its stamp.
    fn the_sweeper_never_undoes_a_renewal(store) {
        let seen = explore(WITH_SWEEPER, move || {
            let world = expiring(store);
            let renewal = setting_deadline(&world, A, RENEWED);
            let renew = |world: &World| {
                renewal.commit().unwrap();
                world.read(&world.db.snapshot(), A)
            };
            (race(&world, renew, sweep).0, world.read(&world.db.snapshot(), A))
        });
        assert_eq!(seen, [(Some(10), Some(10)), (None, None)].into());
    }

    fn the_sweeper_never_removes_what_a_put_wrote(store) {
        let seen = swept_and_written(store, |world, tx| tx.put(&world.main, &A.id(), 5).unwrap());
        assert_eq!(seen, [(2, Some(5)), (3, Some(5))].into());
    }

    fn a_sweep_changes_nothing_for_a_snapshot_from_before_the_deadline_or_after(store) {
        let seen = explore(WITH_SWEEPER, move || {
            let world = expiring(store);
            let snapshots = [world.db.snapshot(), snapshot_at(&world, LATE)];
            let reader = |world: &World| snapshots.map(|it| (world.read(&it, A), scan(world, &it)));
            (race(&world, reader, sweep).0, world.db.snapshot().timestamp().get())
        });
        let shown = [(Some(10), vec![A.id(), B.id()]), (None, vec![B.id()])];
        assert_eq!(seen, [(shown, 3)].into());
    }
}

on_stores! {
    [map, composed]

    /// Under `Sync` the snapshot may begin below a renewal that was in time and is not yet durable.
    fn a_key_that_is_renewed_just_in_time_never_vanishes_and_returns(store) {
        let seen = explore(WITH_TICK, move || {
            let world = expiring(store);
            let renewal = setting_deadline(&world, A, RENEWED);
            let reader = |world: &World| {
                let snapshot = snapshot_at(world, LATE);
                (snapshot.timestamp().get(), world.read(&snapshot, A))
            };
            let (_, (st, shown)) = race(&world, |_| renewal.commit().unwrap(), reader);
            (st, shown, world.read(&world.db.snapshot(), A))
        });
        let mut expected = BTreeSet::from([(2, None, None), (3, None, None), (3, Some(10), Some(10))]);
        expected.extend(store.syncs_each_commit().then_some((2, Some(10), Some(10))));
        assert_eq!(seen, expected);
    }
}

on_stores! {
    [map]

    fn an_increment_of_an_overdue_key_starts_from_nothing_swept_or_not(store) {
        let seen = swept_and_written(store, |world, tx| tx.incr(&world.main, &A.id(), 1).unwrap());
        assert_eq!(seen, [(2, Some(1)), (3, Some(1))].into());
    }

    fn a_snapshot_that_a_renewal_and_a_tick_overtake_keeps_its_time(store) {
        let seen = explore(store.long().preemptions(1), move || {
            let world = expiring(store);
            let renewal = setting_deadline(&world, A, RENEWED);
            let reader = |world: &World| {
                let snapshot = world.db.snapshot();
                (snapshot.timestamp().get(), world.read(&snapshot, A))
            };
            let overtake = |world: &World| {
                renewal.commit().unwrap();
                drop(snapshot_at(world, LATE));
            };
            race(&world, reader, overtake).0
        });
        assert_eq!(seen, [(2, Some(10)), (3, Some(10))].into());
    }

    /// `B` expires between the two times.
    fn two_ticks_at_once_never_take_the_time_back(store) {
        let seen = explore(store.long().preemptions(0), move || {
            let world = expiring(store);
            setting_deadline(&world, B, LATE + 1).commit().unwrap();
            let ticker = |seconds| move |world: &World| snapshot_at(world, seconds);
            let (earlier, later) = race(&world, ticker(LATE), ticker(LATE + 2));
            [earlier, later, world.db.snapshot()].map(|snapshot| scan(&world, &snapshot))
        });
        assert_eq!(seen, [[vec![B.id()], vec![], vec![]], [vec![], vec![], vec![]]].into());
    }

    fn of_a_leases_holder_and_its_taker_only_one_commits(store) {
        let seen = explore(WITH_TICK, move || {
            let world = expiring(store);
            let mut holder = world.db.begin_with(Isolation::Serializable);
            assert_eq!(holder.get(&world.main, &A.id()).unwrap(), Some(10));
            holder.expire_at(&world.main, &A.id(), at(RENEWED)).unwrap();
            let renew = |_: &World| match holder.commit() {
                Err(Error::Conflict { .. }) => false,
                committed => committed.map(|_| true).unwrap(),
            };
            let take = |world: &World| {
                clock::set(LATE);
                let mut taker = world.db.begin();
                match taker.insert(&world.main, &A.id(), 5) {
                    Err(Error::Exists { .. }) => false,
                    inserted => inserted.and_then(|()| taker.commit()).map(|_| true).unwrap(),
                }
            };
            (race(&world, renew, take), world.read(&world.db.snapshot(), A))
        });
        assert_eq!(seen, [((true, false), Some(10)), ((false, true), Some(5))].into());
    }

    fn an_update_that_leaves_a_deadline_as_it_was_is_no_conflict_for_an_iteration(store) {
        let seen = iteration_against(store, |world| {
            let mut tx = world.db.begin();
            tx.persist(&world.main, &B.id()).unwrap();
            tx
        });
        assert_eq!(seen, [Some(1), Some(2)].into());
    }

    fn an_update_that_changes_a_deadline_is_a_conflict_for_an_iteration(store) {
        let seen = iteration_against(store, |world| setting_deadline(world, B, RENEWED));
        assert_eq!(seen, [Some(1), None].into());
    }

    /// The commit at 2 is past the deadline, so a snapshot that sees it must not show the key.
    fn a_snapshot_that_begins_during_the_first_deadline_has_a_time(store) {
        let seen = explore(WITH_TICK, move || {
            let world = World::new(store);
            let later = world.incrementing(B, 1);
            let writer = |world: &World| {
                setting_deadline(world, A, DEADLINE).commit().unwrap();
                clock::set(LATE);
                later.commit().unwrap();
            };
            let (snapshot, ()) = race(&world, |world| world.db.snapshot(), writer);
            (snapshot.timestamp().get(), world.read(&snapshot, A))
        });
        assert_eq!(seen, [(1, Some(10)), (2, Some(10)), (2, None), (3, None)].into());
    }
}
