//! Opening a plain table as an ordered one, which moves its keys to a tree, while it is in use.

use anabranch_loom::OrderedTable;
use anabranch_loom::types::Balance;

use crate::harness::explore::{explore, race};
use crate::harness::history::Key::{A, B, C};
use crate::harness::world::World;

fn order(world: &World) -> OrderedTable<u8, Balance> {
    world.db.ordered_table("main").unwrap()
}

fn scan(world: &World, table: &OrderedTable<u8, Balance>) -> (u64, Vec<(u8, i64)>) {
    let snapshot = world.db.snapshot();
    (snapshot.timestamp().get(), snapshot.range(table, ..).unwrap().map(Result::unwrap).collect())
}

on_stores! {
    [map]

    fn hides_no_key_from_a_read(store) {
        let seen = explore(store.preemptions(1), move || {
            race(&World::new(store), order, |world| world.read(&world.db.snapshot(), A)).1
        });
        assert_eq!(seen, [Some(10)].into());
    }

    fn leaves_an_iteration_each_key_once(store) {
        let seen = explore(store.preemptions(1), move || {
            let iterate = |world: &World| {
                let snapshot = world.db.snapshot();
                let entries = snapshot.iter(&world.main).unwrap();
                let mut keys: Vec<_> = entries.map(|entry| entry.unwrap().0).collect();
                keys.sort_unstable();
                keys
            };
            race(&World::new(store), order, iterate).1
        });
        assert_eq!(seen, [vec![A.id(), B.id()]].into());
    }

    /// The commit either ends before the keys move, or is in flight for the scan that follows.
    fn loses_no_commit_and_shows_a_scan_all_of_it_or_none(store) {
        let seen = explore(store.preemptions(2), move || {
            let world = World::new(store);
            let mut tx = world.incrementing(A, 1);
            tx.put(&world.main, &C.id(), 1).unwrap();
            let (_, during) =
                race(&world, |_| tx.commit().unwrap(), |world| scan(world, &order(world)));
            (during, scan(&world, &order(&world)))
        });
        let before = (1, vec![(A.id(), 10), (B.id(), 10)]);
        let after = (2, vec![(A.id(), 11), (B.id(), 10), (C.id(), 1)]);
        assert_eq!(seen, [(before, after.clone()), (after.clone(), after)].into());
    }

    fn costs_the_collector_no_visit(store) {
        let versions = explore(store.preemptions(1), move || {
            let world = World::new(store);
            world.incrementing(A, 1).commit().unwrap();
            race(&world, order, |world| world.db.collect_garbage());
            world.db.collect_garbage();
            world.db.stats().versions
        });
        assert_eq!(versions, [3].into());
    }
}
