//! The history files' results, and the options that change them.

use crate::{ENGINE_STORES, MODEL_STORES, STORES, case, complaint, histories_in, replay, run};

#[test]
fn every_history_gives_its_expected_output_on_every_store() {
    for name in histories_in("").into_iter().chain(histories_in("anomalies/")) {
        let history = case(&format!("{name}.history"));
        let stores = if name == "vector-clocks" { &MODEL_STORES[..] } else { &STORES[..] };
        for store in stores {
            let expected = case(&format!("{name}.expected"));
            assert_eq!(replay(&history, &["--store", store]), expected, "{name} on {store}");
        }
    }
}

#[test]
fn each_premise_refuses_the_commits_that_it_should() {
    // What the other transaction does, and whether strong, running and precise let `w` pass it.
    for (other, allowed) in [
        ("u begin 5\nu read k", [false, false, false]),
        ("u begin 5\nu incr k 1", [false, false, false]),
        ("u begin 5\nu read other", [false, true, true]),
        ("u begin 5\nu read k\nu commit 6", [false, false, false]),
        ("u begin 5\nu read other\nu commit 6", [false, false, true]),
        ("lookup k 5", [false, false, false]),
        ("lookup other 5", [false, false, true]),
        ("u begin 5\nu read k\nu abort", [true, true, true]),
        ("u begin 3\nu read k", [true, true, true]),
    ] {
        let history =
            format!("key k counter\nkey other counter\nw begin 0\nw incr k 1\n{other}\nw commit 3");
        for (premise, allowed) in ["strong", "running", "precise"].into_iter().zip(allowed) {
            let expected = if allowed { "w commit = ok" } else { "w commit = refused inversion" };
            for store in MODEL_STORES {
                let output = replay(&history, &["--store", store, "--premise", premise]);
                assert_eq!(output.lines().last(), Some(expected), "{other:?} under {premise}");
            }
        }
    }
}

#[test]
fn a_timestamp_left_out_comes_after_those_written_out() {
    let history = |ct| {
        format!(
            "key k counter\na begin\na incr k 1\na commit {ct}\nb begin\nb incr k 2\nb read k\nb commit\nlookup k"
        )
    };
    let expected = "a commit = ok\nb read k = 3\nb commit = ok\nlookup k = 3\n";
    for store in STORES {
        assert_eq!(replay(history("70"), &["--store", store]), expected);
        assert_eq!(replay(history("4611686018427387904"), &["--store", store]), expected);
    }
    for store in MODEL_STORES {
        assert_eq!(replay(history("[0,7]"), &["--store", store]), expected);
    }
}

#[test]
fn the_latest_of_concurrent_vectors_has_the_highest_sum_and_then_the_highest_components() {
    for (a, b, winner) in [("[2,0]", "[0,3]", "b"), ("[3,0]", "[0,3]", "a")] {
        let history = format!(
            "key k lww\na begin\nb begin\na assign k a\nb assign k b\na commit {a}\nb commit {b}\nlookup k"
        );
        for store in MODEL_STORES {
            assert!(replay(&history, &["--store", store]).ends_with(&format!("k = {winner}\n")));
        }
    }
}

#[test]
fn the_engine_calls_every_low_timestamp_an_inversion() {
    let history = "a begin 0\nb begin 0\nc begin 0\na commit 10\nb commit 10\nc commit 5";
    let output = |b, c| format!("a commit = ok\nb commit = {b}\nc commit = {c}\n");
    for store in MODEL_STORES {
        assert_eq!(replay(history, &["--store", store]), output("refused duplicate", "ok"));
    }
    for store in ENGINE_STORES {
        let refused = "refused inversion";
        assert_eq!(replay(history, &["--store", store]), output(refused, refused));
    }
}

#[test]
fn vectors_and_premises_on_the_engine_point_to_the_model() {
    for store in ENGINE_STORES {
        let message = complaint(run("a begin\na commit [1,0]", &["--store", store]));
        assert!(
            message.contains("line 2: vector timestamps need `--store model-map`"),
            "{message}"
        );
        let message = complaint(run("", &["--store", store, "--premise", "precise"]));
        assert!(message.contains("`--premise` needs `--store model-map`"), "{message}");
    }
}

#[test]
fn a_key_beyond_the_engines_limit_gets_its_line_number() {
    let key = "k".repeat(1 << 20);
    let history = format!("key {key} counter\nt begin\nt incr {key} 1\nt commit");
    let message = complaint(run(history, &["--store", "durable"]));
    assert!(message.contains("line 4: ") && message.contains("over the limit"), "{message}");
}

#[test]
fn time_is_a_transactions_name_before_a_verb() {
    assert_eq!(replay("time begin\ntime 5\ntime commit", &[]), "time commit = ok\n");
    let message = complaint(run("time -1", &[]));
    assert!(message.contains("line 1: `-1` is not a whole number of milliseconds"), "{message}");
}
