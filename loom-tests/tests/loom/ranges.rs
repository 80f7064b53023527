//! Scans against writers. To the model a scan reads every key in its range, absent ones too.

use crate::harness::history::{Call, Key};
use crate::harness::script::prelude::*;

fn scanner(scan: Call, written: Key) -> Script {
    ready(&[Begin(Serializable), scan, Put(written, 1)]).racing(&[Commit])
}

on_stores! {
    [ordered]

    fn a_snapshot_scans_all_of_an_insert_or_none(store) {
        let scripts =
            [Script::committing(&[Put(C, 1), Put(D, 1)]), racing(&[Begin(Causal), Scan(C, D)])];
        check(store, &scripts, &["ok | none none => C=1 D=1", "ok | 1 1 => C=1 D=1"]);
    }

    /// The two share no latch, so only the record of commits in flight can tell the scanner.
    fn an_insert_with_a_lower_stamp_is_a_phantom(store) {
        let scripts = [scanner(Scan(C, D), X), Script::committing(&[Put(D, 1)])];
        check(store, &scripts, &["ok | ok => D=1 X=1", "conflict | ok => D=1 X=10"]);
    }

    /// The scanner waits at the latch of `C`, and that of `D` must have nothing pending by then.
    fn a_phantom_is_found_in_the_last_shard_of_a_commit(store) {
        let scripts = [scanner(Scan(D, D), X), Script::committing(&[Put(C, 1), Put(D, 1)])];
        check(store, &scripts, &["ok | ok => C=1 D=1 X=1", "conflict | ok => C=1 D=1 X=10"]);
    }

    fn an_insert_that_is_refused_is_no_phantom(store) {
        let scripts = [scanner(Scan(C, D), X), Script::committing(&[Put(D, 1), Incr(B, -11)])];
        check(store, &scripts, &["ok | insufficient => B=10 D=none X=1"]);
    }

    fn of_two_that_insert_into_each_others_range_one_is_refused(store) {
        let scripts = [scanner(Scan(C, D), C), scanner(Scan(C, D), D)];
        check(store, &scripts, &["ok | conflict => C=1 D=none", "conflict | ok => C=none D=1"]);
    }

    /// The first commit must clear its bit while it has the latch, or it could clear the second's.
    fn a_scan_waits_for_the_next_holder_of_a_latch(store) {
        let scripts = [
            Script::committing(&[Incr(A, 1)]).racing(&[Commit, Begin(Causal), Scan(A, A)]),
            Script::committing(&[Incr(A, 2)]),
        ];
        check(store, &scripts, &["ok 11 | ok => A=13", "ok 13 | ok => A=13"]);
    }

    fn a_scan_shows_nothing_of_a_commit_that_is_taken_back(store) {
        let scripts = [
            Script::committing(&[Incr(A, 1), Put(C, 1), Incr(X, -11)]),
            racing(&[Begin(Causal), Scan(A, C)]),
        ];
        check(store, &scripts, &["insufficient | 10 10 none => A=10 C=none X=10"]);
    }

    fn a_phantom_is_found_under_a_version_that_is_taken_back(store) {
        let writer =
            ready(&[Begin(Causal), Put(D, 1), Commit, Begin(Causal), Incr(D, 1), Incr(B, -11)]);
        let scripts = [scanner(Scan(C, D), X), writer.racing(&[Commit])];
        check(store, &scripts, &["conflict | insufficient => B=10 D=1 X=10"]);
    }

    /// The scanner never waits for the higher commit. If that has ended it counts, to be safe.
    fn an_insert_with_a_higher_stamp_is_never_refused_for_a_scan(store) {
        let scripts = [
            scanner(Scan(C, D), X).racing(&[CommitAt(3)]),
            Script::committing(&[Put(D, 1)]).racing(&[CommitAt(5)]),
        ];
        let expected =
            ["ok | ok => D=1 X=1", "inversion | ok => D=1 X=10", "conflict | ok => D=1 X=10"];
        check(store, &scripts, &expected);
    }

    /// `C` is outside the range and in the shard of `A`.
    fn an_insert_beside_the_range_is_no_phantom(store) {
        let scripts =
            [scanner(Scan(A, A), X).racing(&[CommitAt(5)]), Script::committing(&[Put(C, 1)])];
        check(store, &scripts, &["ok | ok => C=1 X=1"]);
    }
}

on_stores! {
    [map, ordered]

    fn a_snapshot_iterates_over_all_of_an_insert_or_none(store) {
        let scripts =
            [Script::committing(&[Put(C, 1), Put(D, 1)]), racing(&[Begin(Causal), Iterate])];
        let expected = ["ok | 10 10 none none => C=1 D=1", "ok | 10 10 1 1 => C=1 D=1"];
        check(store.long(), &scripts, &expected);
    }

    fn an_insert_conflicts_with_an_iteration(store) {
        let scripts = [scanner(Iterate, X), Script::committing(&[Put(D, 1)])];
        check(store, &scripts, &["ok | ok => D=1 X=1", "conflict | ok => D=1 X=10"]);
    }
}

/// A leaf whose keys are all deleted is marked, and later snapshots pass over it.
mod dead_leaf {
    use super::*;

    fn deleting_both() -> Script {
        Script::committing(&[Delete(A), Delete(B)])
    }

    on_stores! {
        [ordered]

        fn is_still_scanned_by_an_older_snapshot(store) {
            let scripts = [deleting_both(), racing(&[Begin(Causal), Scan(A, B)])];
            let expected = ["ok | 10 10 => A=none B=none", "ok | none none => A=none B=none"];
            check(store, &scripts, &expected);
        }

        fn is_still_a_conflict_for_a_scanner(store) {
            let expected = ["ok | ok => A=none B=none X=1", "conflict | ok => A=none B=none X=10"];
            check(store, &[scanner(Scan(A, B), X), deleting_both()], &expected);
        }

        fn revives_when_its_deletion_is_taken_back(store) {
            let scripts = [
                Script::committing(&[Delete(A), Delete(B), Incr(X, -11)]),
                racing(&[Begin(Causal), Scan(A, B)]),
            ];
            check(store, &scripts, &["insufficient | 10 10 => A=10 B=10 X=10"]);
        }

        /// The collector may make room in the leaf first, so that it does not split.
        fn revives_when_a_key_is_inserted(store) {
            let scripts = [
                ready(&[Begin(Causal), Delete(A), Delete(B), Commit]).racing(&[Collect]),
                Script::committing(&[Put(C, 1)]).racing(&[Commit, Begin(Causal), Scan(A, C)]),
            ];
            check(store, &scripts, &["- | ok none none 1 => A=none B=none C=1"]);
        }
    }
}
