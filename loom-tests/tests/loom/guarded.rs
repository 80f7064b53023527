//! Updates that are safe even at `Causal`, against each other.

use anabranch_loom::Error;

use crate::harness::explore::{explore, race};
use crate::harness::history::Key::{A, C};
use crate::harness::world::World;

on_stores! {
    [map]

    fn of_two_increments_that_together_pass_their_limit_one_is_refused(store) {
        let seen = explore(store.preemptions(2), move || {
            let world = World::new(store);
            let increment = |amount| {
                let mut tx = world.db.begin();
                tx.incr_up_to(&world.main, &A.id(), amount, 12).unwrap();
                |_: &World| tx.commit().map_err(|it| matches!(it, Error::Exceeded { .. })).err()
            };
            (race(&world, increment(1), increment(2)), world.read(&world.db.snapshot(), A))
        });
        assert_eq!(seen, [((None, Some(true)), Some(11)), ((Some(true), None), Some(12))].into());
    }

    fn of_two_inserts_of_one_key_one_is_refused(store) {
        let seen = explore(store.preemptions(2), move || {
            let world = World::new(store);
            let insert = |value| {
                let mut tx = world.db.begin();
                tx.insert(&world.main, &C.id(), value).unwrap();
                |_: &World| tx.commit().map_err(|it| matches!(it, Error::Conflict { .. })).err()
            };
            (race(&world, insert(1), insert(2)), world.read(&world.db.snapshot(), C))
        });
        assert_eq!(seen, [((None, Some(true)), Some(1)), ((Some(true), None), Some(2))].into());
    }
}
