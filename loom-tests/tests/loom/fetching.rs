//! A commit to the journal store that lets go of its latches to read the disk, and tries again.

use anabranch_loom::Isolation;

use crate::harness::explore::{explore, race};
use crate::harness::history::Key::A;
use crate::harness::stall::{Point, Stall};
use crate::harness::world::World;

on_stores! {
    [journal, ordered_journal]

    /// The second commit is on disk before the first goes on. That must build on it, with the state
    /// that it handed over and no read but the one that had stalled.
    fn holds_no_latch_and_is_handed_what_was_committed_meanwhile(store) {
        let seen = explore(store.preemptions(2), move || {
            let world = World::new(store);
            let [first, second] = [1, 5].map(|amount| world.incrementing(A, amount));
            let stall = Stall::at(Point::DiskRead);
            let overtaker = move |world: &World| {
                stall.wait_until_reached();
                second.commit().unwrap();
                let reads = world.disk.reads();
                stall.resume();
                reads
            };
            let (_, meanwhile) = race(&world, |_| first.commit().unwrap(), overtaker);
            (world.disk.reads() - meanwhile, world.read(&world.db.snapshot(), A))
        });
        assert_eq!(seen, [(1, Some(16))].into());
    }

    fn checks_for_conflicts_again(store) {
        let seen = explore(store.preemptions(2), move || {
            let world = World::new(store);
            let committer = |amount| {
                let mut tx = world.db.begin_with(Isolation::Snapshot);
                tx.incr(&world.main, &A.id(), amount).unwrap();
                |_: &World| tx.commit().is_ok()
            };
            (race(&world, committer(1), committer(2)), world.read(&world.db.snapshot(), A))
        });
        assert_eq!(seen, [((true, false), Some(11)), ((false, true), Some(12))].into());
    }
}
