//! A serializable writer's reads, which it checks with no latch.

use anabranch_loom::internals::block_on;
use anabranch_loom::{Isolation, Transaction};

use crate::harness::explore::{explore, race};
use crate::harness::history::Key;
use crate::harness::script::prelude::*;
use crate::harness::stall::{Gate, Stall};
use crate::harness::world::World;

fn reader() -> Script {
    ready(&[Begin(Serializable), Read(A), Put(X, 1)]).racing(&[Commit])
}

fn reading_a(world: &World, written: Key) -> Transaction {
    let mut tx = world.db.begin_with(Isolation::Serializable);
    assert_eq!(tx.get(&world.main, &A.id()).unwrap(), Some(10));
    tx.incr(world.table(written), &written.id(), 1).unwrap();
    tx
}

on_stores! {
    [map, ordered]

    fn a_write_with_a_lower_stamp_is_a_conflict(store) {
        let scripts = [reader(), Script::committing(&[Put(A, 1)])];
        check(store, &scripts, &["ok | ok => A=1 X=1", "conflict | ok => A=1 X=10"]);
    }

    fn a_write_that_is_refused_is_no_conflict(store) {
        let scripts = [reader(), Script::committing(&[Put(A, 1), Incr(B, -11)])];
        check(store, &scripts, &["ok | insufficient => A=10 B=10 X=1"]);
    }

    fn a_conflict_is_found_under_a_version_that_is_taken_back(store) {
        let writer =
            ready(&[Begin(Causal), Put(A, 1), Commit, Begin(Causal), Incr(A, 1), Incr(B, -11)]);
        let scripts = [reader(), writer.racing(&[Commit])];
        check(store, &scripts, &["conflict | insufficient => A=1 B=10 X=10"]);
    }
}

on_stores! {
    [map]

    fn a_deletion_is_a_conflict_though_it_is_collected(store) {
        let scripts = [reader(), Script::committing(&[Delete(A)]).racing(&[Commit, Collect])];
        let expected = ["ok | ok => A=none X=1", "conflict | ok => A=none X=10"];
        check(store.long(), &scripts, &expected);
    }

    /// The first cannot end until the second has.
    fn two_that_read_one_key_commit_at_once(store) {
        let seen = explore(store.preemptions(1), move || {
            let world = World::new(store);
            let gate = Gate::table(&world);
            let (mut first, second) = (reading_a(&world, B), reading_a(&world, X));
            let stall = Stall::installing(&mut first, &gate, 1);
            let overtake = move |_: &World| {
                stall.wait_until_reached();
                let is_committed = second.commit().is_ok();
                stall.resume();
                is_committed
            };
            race(&world, |_| first.commit().is_ok(), overtake)
        });
        assert_eq!(seen, [(true, true)].into());
    }
}

on_stores! {
    [map, periodic]

    /// `C` is in the shard of `A`. The task gives up after its stamp, and so commits above 2.
    fn a_task_that_meets_a_lower_commit_yields_and_stamps_again(store) {
        let seen = explore(store.preemptions(2), move || {
            let world = World::new(store);
            let (reader, insert) = (reading_a(&world, X), world.incrementing(C, 1));
            let task = |_: &World| block_on(reader.commit_async()).unwrap().get();
            let (_, ct) = race(&world, |_| insert.commit().unwrap(), task);
            world.db.sync().unwrap();
            (ct > 2, world.read(&world.db.snapshot(), X))
        });
        assert_eq!(seen, [(false, Some(11)), (true, Some(11))].into());
    }
}
