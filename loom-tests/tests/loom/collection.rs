//! The map store's collector against readers and writers.

use std::collections::BTreeSet;

use anabranch_loom::internals::block_on;

use crate::harness::explore::{explore, race};
use crate::harness::script::prelude::*;
use crate::harness::world::{Store, World};

fn deleted() -> Script {
    ready(&[Begin(Causal), Delete(A), Commit])
}

/// It has no recorder, whose ordering of calls after returns would make up for a missing fence.
fn against_overwrite_and_collection<T: Ord + Send + 'static>(
    store: Store,
    reader: fn(&World) -> T,
) -> BTreeSet<T> {
    explore(store.preemptions(1), move || {
        let world = World::new(store);
        let tx = world.incrementing(A, 1);
        let collector = |world: &World| {
            tx.commit().unwrap();
            world.db.collect_garbage();
        };
        race(&world, collector, reader).1
    })
}

on_stores! {
    [map]

    fn keeps_what_a_snapshot_that_is_registering_reads(store) {
        let seen = against_overwrite_and_collection(store, |world| {
            let snapshot = world.db.snapshot();
            (snapshot.timestamp().get(), world.read(&snapshot, A))
        });
        assert_eq!(seen, [(1, Some(10)), (2, Some(11))].into());
    }

    fn refuses_a_chosen_snapshot_or_keeps_what_it_reads(store) {
        let seen = against_overwrite_and_collection(store, |world| {
            world.db.snapshot_at(1).ok().map(|snapshot| world.read(&snapshot, A))
        });
        assert_eq!(seen, [None, Some(Some(10))].into());
    }

    /// Under loom a key prunes itself from its second old version on.
    fn a_hot_key_prunes_nothing_that_a_reader_needs(store) {
        let again = [Commit, Begin(Causal), Incr(A, 1), Commit];
        let writer = ready(&[Begin(Causal), Incr(A, 1), Commit, Begin(Causal), Incr(A, 1)]);
        let scripts = [writer.racing(&again), racing(&[Begin(Causal), Read(A)])];
        let expected = ["ok ok | 11 => A=13", "ok ok | 12 => A=13", "ok ok | 13 => A=13"];
        check(store.long(), &scripts, &expected);
    }

    fn keeps_a_deletion_that_a_running_writer_conflicts_with(store) {
        let scripts = [
            ready(&[Begin(Snapshot), Put(C, 1)]).racing(&[Commit]),
            ready(&[Begin(Causal), Delete(C), Commit]).racing(&[Collect]),
        ];
        check(store, &scripts, &["conflict | - => C=none"]);
    }

    /// A collector that finds a shard locked, or a version in use, must come back to it.
    fn leaves_one_version_of_each_key_in_the_end(store) {
        let left = explore(store.preemptions(1), move || {
            let world = World::new(store);
            let mut deletion = world.incrementing(A, 1);
            deletion.delete(&world.main, &B.id()).unwrap();
            deletion.commit().unwrap();
            let tx = world.incrementing(A, 1);
            race(&world, |_| tx.commit().unwrap(), |world| world.db.collect_garbage());
            world.db.collect_garbage();
            let stats = world.db.stats();
            (stats.keys, stats.versions)
        });
        assert_eq!(left, [(2, 2)].into());
    }

    fn two_collectors_keep_what_a_reader_needs(store) {
        let scripts =
            [ready(&[Begin(Causal)]).racing(&[Collect, Read(A)]), deleted().racing(&[Collect])];
        check(store, &scripts, &["10 | - => A=none"]);
    }
}

on_stores! {
    [ordered]

    fn removing_a_slot_leaves_a_new_insert_in_the_order(store) {
        let writer = racing(&[Begin(Causal), Put(A, 1), Commit, Begin(Causal), Scan(A, B)]);
        check(store, &[deleted().racing(&[Collect]), writer], &["- | ok 1 10 => A=1"]);
    }
}

on_stores! {
    [map, ordered]

    /// The refused commit's snapshot is too old to keep `A=11`, which it replaces for a moment.
    fn keeps_the_version_under_one_that_is_taken_back(store) {
        let scripts = [
            Script::committing(&[Incr(A, 5), Incr(X, -11)]),
            ready(&[Begin(Causal), Incr(A, 1), Commit]).racing(&[Collect]),
        ];
        check(store, &scripts, &["insufficient | - => A=11 X=10"]);
    }
}

on_stores! {
    [map, ordered, composed]

    /// With a journal, recovery must agree, though it collects nothing.
    fn removing_a_slot_loses_no_increment_and_revives_no_value(store) {
        let scripts = [deleted().racing(&[Collect]), Script::committing(&[Incr(A, 1)])];
        check(store, &scripts, &["- | ok => A=1"]);
    }
}

on_stores! {
    [composed]

    fn keeps_the_durable_version_under_one_that_is_only_installed(store) {
        let scripts =
            [Script::committing(&[Incr(A, 1)]), racing(&[Collect, Begin(Causal), Read(A)])];
        check(store, &scripts, &["ok | 10 => A=11", "ok | 11 => A=11"]);
    }

    /// A thread that writes its own batch still holds its snapshot then, and a task does not.
    fn keeps_the_durable_version_while_a_task_waits_for_the_appender(store) {
        let seen = explore(store.preemptions(1), move || {
            let world = World::new(store);
            let tx = world.incrementing(A, 1);
            let reader = |world: &World| {
                world.db.collect_garbage();
                world.read(&world.db.snapshot(), A)
            };
            race(&world, |_| block_on(tx.commit_async()).unwrap(), reader).1
        });
        assert_eq!(seen, [Some(10), Some(11)].into());
    }
}
