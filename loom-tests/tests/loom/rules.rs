//! Each of the six rules, against those that can disturb it.

use crate::harness::script::prelude::*;

fn increment() -> Script {
    Script::committing(&[Incr(A, 1)])
}

fn increment_at(ct: u64) -> Script {
    increment().racing(&[CommitAt(ct)])
}

fn reader() -> Script {
    racing(&[Begin(Causal), Read(A)])
}

mod begin {
    use super::*;

    on_every_store! {
        fn sees_every_commit_that_has_returned(store) {
            check(store, &[increment(), reader()], &["ok | 10 => A=11", "ok | 11 => A=11"]);
        }

        fn ahead_of_the_clock_sees_a_commit_or_pushes_it_past(store) {
            let scripts = [increment(), racing(&[BeginAt(5), Read(A)])];
            check(store, &scripts, &["ok | 10 => A=11", "ok | 11 => A=11"]);
        }

        fn ahead_of_the_clock_sees_a_lower_chosen_commit_or_refuses_it(store) {
            let scripts = [increment_at(3), racing(&[BeginAt(5), Read(A)])];
            check(store, &scripts, &["ok | 11 => A=11", "inversion | 10 => A=10"]);
        }
    }
}

mod init_key {
    use super::*;

    on_every_store! {
        fn looks_up_the_snapshot_whatever_is_committed_and_collected(store) {
            let scripts = [
                ready(&[Begin(Causal)]).racing(&[Read(A)]),
                increment().racing(&[Commit, Collect]),
            ];
            check(store.long(), &scripts, &["10 | ok => A=11"]);
        }

        fn finds_a_first_insert_that_is_below_the_snapshot(store) {
            let scripts = [Script::committing(&[Put(C, 1)]), racing(&[Begin(Causal), Read(C)])];
            check(store, &scripts, &["ok | none => C=1", "ok | 1 => C=1"]);
        }
    }
}

mod read {
    use super::*;

    on_every_store! {
        fn repeats_across_a_commit(store) {
            let scripts = [increment(), racing(&[Begin(Causal), Read(A), Read(A)])];
            check(store, &scripts, &["ok | 10 10 => A=11", "ok | 11 11 => A=11"]);
        }

        fn shows_its_own_updates_on_top_of_the_snapshot(store) {
            let scripts = [increment(), racing(&[Begin(Causal), Incr(A, 5), Read(A)])];
            check(store, &scripts, &["ok | 15 => A=11", "ok | 16 => A=11"]);
        }
    }
}

mod update {
    use super::*;

    on_every_store! {
        fn is_hidden_until_the_commit(store) {
            let scripts = [increment().racing(&[Incr(A, 1), Commit]), reader()];
            check(store, &scripts, &["ok | 10 => A=12", "ok | 12 => A=12"]);
        }

        fn that_assigns_masks_only_the_increments_that_it_saw(store) {
            let scripts = [increment(), racing(&[Begin(Causal), Put(A, 0), Commit])];
            check(store, &scripts, &["ok | ok => A=0", "ok | ok => A=1"]);
        }
    }
}

mod abort {
    use super::*;

    on_every_store! {
        fn leaves_nothing_to_a_reader_or_to_the_next_transaction(store) {
            let aborter = ready(&[Begin(Causal), Incr(A, 5)]).racing(&[
                Abort,
                Begin(Causal),
                Incr(B, 1),
                Commit,
            ]);
            check(store, &[aborter, reader()], &["ok | 10 => A=10 B=11"]);
        }

        fn conflicts_with_no_commit(store) {
            let writer = |value| ready(&[Begin(Snapshot), Put(A, value)]);
            let scripts = [writer(1).racing(&[Abort]), writer(2).racing(&[Commit])];
            check(store, &scripts, &["- | ok => A=2"]);
        }

        fn releases_its_own_snapshot_and_no_other(store) {
            let scripts = [
                ready(&[Begin(Causal)]).racing(&[Read(A)]),
                ready(&[Begin(Causal)]).racing(&[
                    Abort,
                    Begin(Causal),
                    Incr(A, 1),
                    Commit,
                    Collect,
                ]),
            ];
            check(store.long(), &scripts, &["10 | ok => A=11"]);
        }
    }
}

mod commit {
    use super::*;

    on_every_store! {
        fn merges_concurrent_increments(store) {
            check(store, &[increment(), Script::committing(&[Incr(A, 2)])], &["ok | ok => A=13"]);
        }

        fn grants_a_chosen_timestamp_once(store) {
            let scripts =
                [increment_at(3), Script::committing(&[Incr(B, 1)]).racing(&[CommitAt(3)])];
            check(store, &scripts, &["ok | inversion => A=11 B=10", "inversion | ok => A=10 B=11"]);
        }

        fn refuses_a_chosen_timestamp_that_was_just_issued(store) {
            let scripts = [increment_at(1), Script::committing(&[Incr(B, 1)])];
            check(store, &scripts, &["ok | ok => A=11 B=11", "inversion | ok => A=10 B=11"]);
        }

        /// `A` and the new key `C` are installed before `X` is found to be overdrawn. The reader's
        /// snapshot is past the refused timestamp.
        fn that_is_refused_halfway_shows_nothing(store) {
            let scripts = [
                Script::committing(&[Incr(A, 1), Incr(C, 1), Incr(X, -11)]),
                racing(&[BeginAt(5), Read(A), Read(C)]),
            ];
            check(store.long(), &scripts, &["insufficient | 10 none => A=10 C=none X=10"]);
        }
    }
}
