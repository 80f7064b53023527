//! The classic ways for concurrent transactions to go wrong.

use crate::harness::history::{Key, Level};
use crate::harness::script::prelude::*;

/// Reads one key and empties another.
fn skewed(level: Level, read: Key, written: Key) -> Script {
    ready(&[Begin(level), Read(read), Put(written, 0)]).racing(&[Commit])
}

on_every_store! {
    /// The paper's inversion: the first takes its timestamp and stalls, and the second commits later
    /// and begins again. The checker holds that snapshot to every commit below it.
    fn a_slow_committer_is_in_every_snapshot_past_its_timestamp(store) {
        let scripts = [
            Script::committing(&[Incr(A, 1)]),
            Script::committing(&[Incr(B, 1)]).racing(&[Commit, Begin(Causal), Read(A)]),
        ];
        check(store, &scripts, &["ok | ok 10 => A=11 B=11", "ok | ok 11 => A=11 B=11"]);
    }

    fn keys_in_two_shards_and_two_tables_appear_at_once(store) {
        let scripts = [
            Script::committing(&[Incr(A, -2), Incr(B, 1), Incr(X, 1)]),
            racing(&[Begin(Causal), Read(X), Read(B), Read(A)]),
        ];
        check(
            store.long(),
            &scripts,
            &["ok | 10 10 10 => A=8 B=11 X=11", "ok | 11 11 8 => A=8 B=11 X=11"],
        );
    }

    fn two_withdrawals_cannot_overdraw(store) {
        let scripts = [Script::committing(&[Incr(A, -6)]), Script::committing(&[Incr(A, -7)])];
        check(store, &scripts, &["ok | insufficient => A=4", "insufficient | ok => A=3"]);
    }
}

on_stores! {
    [map, composed]

    /// The loser begins again, and must then see the commit that refused it.
    fn snapshot_isolation_loses_no_update(store) {
        let writer = |value| ready(&[Begin(Snapshot), Read(A), Put(A, value)]);
        let scripts =
            [writer(11).racing(&[Commit]), writer(12).racing(&[Commit, Begin(Causal), Read(A)])];
        check(store, &scripts, &["ok | conflict 11 => A=11", "conflict | ok 12 => A=12"]);
    }

    fn serializable_refuses_write_skew(store) {
        let scripts = [skewed(Serializable, A, B), skewed(Serializable, B, A)];
        check(store, &scripts, &["ok | conflict => A=10 B=0", "conflict | ok => A=0 B=10"]);
    }
}

// Latching and conflicts are the same code on every store.
on_stores! {
    [map]

    fn opposite_key_orders_do_not_deadlock(store) {
        let scripts = [
            Script::committing(&[Incr(A, 1), Incr(B, 1)]),
            Script::committing(&[Incr(B, 2), Incr(A, 2)]),
        ];
        check(store, &scripts, &["ok | ok => A=13 B=13"]);
    }

    fn opposite_table_orders_do_not_deadlock(store) {
        let scripts = [
            Script::committing(&[Incr(A, 1), Incr(X, 1)]),
            Script::committing(&[Incr(X, 2), Incr(A, 2)]),
        ];
        check(store, &scripts, &["ok | ok => A=13 X=13"]);
    }

    fn snapshot_isolation_allows_write_skew(store) {
        check(store, &[skewed(Snapshot, A, B), skewed(Snapshot, B, A)], &["ok | ok => A=0 B=0"]);
    }

    fn two_first_inserts_of_one_key_conflict(store) {
        let insert = |value| ready(&[Begin(Snapshot), Put(C, value)]).racing(&[Commit]);
        check(store, &[insert(1), insert(2)], &["ok | conflict => C=1", "conflict | ok => C=2"]);
    }

    /// If it commits, it comes before the overwrite: nobody sees `A` changed and `B` not.
    fn a_serializable_writer_stalled_before_its_stamp_is_not_overtaken(store) {
        let overwriter =
            Script::committing(&[Put(A, 1)]).racing(&[Commit, Begin(Causal), Read(A), Read(B)]);
        let expected = ["ok | ok 1 0 => A=1 B=0", "conflict | ok 1 10 => A=1 B=10"];
        check(store, &[skewed(Serializable, A, B), overwriter], &expected);
    }

    fn blind_serializable_increments_do_not_conflict(store) {
        let increment = ready(&[Begin(Serializable), Incr(A, 1)]).racing(&[Commit]);
        check(store, &[increment.clone(), increment], &["ok | ok => A=12"]);
    }

    /// The stamp of the commit that is refused halfway is below that of the other.
    fn a_refused_commit_neither_conflicts_nor_merges_with_the_next(store) {
        let scripts = [
            Script::committing(&[Incr(A, 5), Incr(B, -11)]),
            ready(&[Begin(Snapshot), Incr(A, 1)]).racing(&[Commit]),
        ];
        check(store, &scripts, &["insufficient | ok => A=11 B=10"]);
    }
}
