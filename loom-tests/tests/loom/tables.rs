//! Dropping, migrating and renaming a table while it is in use.

use anabranch_loom::types::Balance;
use anabranch_loom::{Error, NewRows, OldRow, Result, Table};

use crate::harness::explore::{Racer, THREE_RACERS, explore, race, race_all};
use crate::harness::history::Key::{A, B, C, D, X};
use crate::harness::world::World;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Refusal {
    Stale,
    Migrating,
}

use Refusal::{Migrating, Stale};

/// Any other error fails the test.
fn outcome<T>(result: Result<T>) -> Result<T, Refusal> {
    result.map_err(|error| match error {
        Error::StaleTable { .. } => Stale,
        Error::Migrating { .. } => Migrating,
        error => panic!("{error}"),
    })
}

fn drop_main(world: &World) {
    world.db.drop_table("main").unwrap();
}

/// What a new handle to the table `name` shows of `A`.
fn read_anew(world: &World, name: &str) -> Option<i64> {
    let table: Table<u8, Balance> = world.db.table(name).unwrap();
    world.db.snapshot().get(&table, &A.id()).unwrap()
}

on_stores! {
    [map, ordered]

    /// The commit adds a key to each table, and only the second table's keys may be left.
    fn a_drop_leaves_all_of_a_commit_or_none(store) {
        let seen = explore(store.long().preemptions(2), move || {
            let world = World::new(store);
            let mut tx = world.db.begin();
            tx.put(&world.main, &C.id(), 1).unwrap();
            tx.put(&world.other, &D.id(), 1).unwrap();
            let (_, committed) = race(&world, drop_main, |_| outcome(tx.commit()).map(drop));
            let (stats, snapshot) = (world.db.stats(), world.db.snapshot());
            (committed, snapshot.get(&world.other, &D.id()).unwrap(), stats.keys, stats.versions)
        });
        assert_eq!(seen, [(Ok(()), Some(1), 2, 2), (Err(Stale), None, 1, 1)].into());
    }

    fn a_drop_never_shows_a_read_an_absence(store) {
        let seen = explore(store.preemptions(1), move || {
            let world = World::new(store);
            let snapshot = world.db.snapshot();
            race(&world, drop_main, move |world| outcome(snapshot.get(&world.main, &A.id()))).1
        });
        assert_eq!(seen, [Ok(Some(10)), Err(Stale)].into());
    }
}

on_stores! {
    [ordered]

    fn a_drop_never_shortens_a_scan_silently(store) {
        let seen = explore(store.preemptions(1), move || {
            let world = World::new(store);
            let snapshot = world.db.snapshot();
            let scan = move |world: &World| match outcome(snapshot.range(world.ordered(), ..)) {
                Ok(entries) => entries.map(outcome).collect(),
                Err(refusal) => vec![Err(refusal)],
            };
            race(&world, drop_main, scan).1
        });
        let (a, b, stale) = (Ok((A.id(), 10)), Ok((B.id(), 10)), Err(Stale));
        assert_eq!(seen, [vec![stale], vec![a, stale], vec![a, b, stale], vec![a, b]].into());
    }
}

on_stores! {
    [map]

    fn a_drop_and_the_collector_do_not_both_count_a_version(store) {
        let seen = explore(store.long().preemptions(1), move || {
            let world = World::new(store);
            world.incrementing(A, 1).commit().unwrap();
            race(&world, drop_main, |world| world.db.collect_garbage());
            (world.db.stats().versions, world.read(&world.db.snapshot(), X))
        });
        assert_eq!(seen, [(1, Some(10))].into());
    }

    fn a_migration_keeps_every_commit_that_succeeded(store) {
        let seen = explore(store.long().preemptions(2), move || {
            let world = World::new(store);
            let tx = world.incrementing(A, 1);
            let double = |old: OldRow<u8, Balance>, new: &mut NewRows<u8, Balance>| {
                new.put(old.key()?, 2 * old.value()?)
            };
            let migrate = move |world: &World| world.db.migrate("main", 1, double).unwrap();
            let (_, committed) = race(&world, migrate, |_| outcome(tx.commit()).map(drop));
            (committed, read_anew(&world, "main"))
        });
        let expected = [(Ok(()), Some(22)), (Err(Migrating), Some(20)), (Err(Stale), Some(20))];
        assert_eq!(seen, expected.into());
    }

    fn a_renaming_ends_a_feed_after_every_commit_that_succeeded(store) {
        let seen = explore(THREE_RACERS, move || {
            let world = World::new(store);
            let (tx, feed) = (world.incrementing(A, 1), world.db.watch(&world.main).unwrap().1);
            let racers: [Racer<World, Vec<Result<u64, Refusal>>>; 3] = [
                Box::new(|_| vec![outcome(tx.commit()).map(|ct| ct.get())]),
                Box::new(|world| world.db.rename_table("main", "new").map(|()| vec![]).unwrap()),
                Box::new(|_| feed.map(|it| outcome(it).map(|it| it.timestamp.get())).collect()),
            ];
            let results = race_all(&world, racers);
            (results[0][0], results[2].clone(), read_anew(&world, "new"))
        });
        let committed = (Ok(1), vec![Ok(1), Err(Stale)], Some(11));
        assert_eq!(seen, [committed, (Err(Stale), vec![Err(Stale)], Some(10))].into());
    }
}
