//! The quick share of each command, run as a user runs it.

#![allow(clippy::unwrap_used, reason = "a helper that fails should fail its test")]

use std::fs;
use std::process::{Command, Output};

use serde_json::Value;
use tempfile::TempDir;

/// Runs the tool in a directory of its own, which also takes its temporary files.
struct Stress(TempDir);

impl Stress {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn run(&self, arguments: &str) -> Output {
        let mut command = Command::new(env!("CARGO_BIN_EXE_stress"));
        command.args(arguments.split_whitespace()).current_dir(&self.0);
        command.env("TMPDIR", self.0.path()).output().unwrap()
    }

    #[track_caller]
    fn passes(&self, arguments: &str) -> String {
        let output = self.run(arguments);
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    #[track_caller]
    fn report(&self, arguments: &str) -> Value {
        serde_json::from_str(&self.passes(&format!("{arguments} --json"))).unwrap()
    }

    #[track_caller]
    fn fails(&self, arguments: &str, status: i32, messages: &[&str]) {
        let output = self.run(arguments);
        let errors = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(status), "{arguments}: {errors}");
        for message in messages {
            assert!(errors.contains(message), "`{message}` is not in: {errors}");
        }
    }

    fn read(&self, file: &str) -> String {
        fs::read_to_string(self.0.path().join(file)).unwrap()
    }
}

fn rows(report: &Value) -> &[Value] {
    report["rows"].as_array().unwrap()
}

fn total(report: &Value, field: &str) -> u64 {
    rows(report).iter().map(|row| row[field].as_u64().unwrap()).sum()
}

#[test]
fn every_workload_keeps_its_invariants_on_every_store_level_and_kind_of_table() {
    let report = Stress::new().report("--threads 2,16 --run-ms 15");
    // On both kinds of table, eleven workloads at three levels and `skew` at one; and `phantoms`.
    // Each is on five stores, at two thread counts.
    assert_eq!(rows(&report).len(), (2 * (11 * 3 + 1) + 1) * 5 * 2);
    let cases = rows(&report).chunk_by(|a, b| a["store"] == b["store"]);
    for runs in cases {
        assert!(runs.iter().any(|run| run["commits"].as_u64().unwrap() > 0), "{runs:?}");
    }
}

#[test]
fn a_sweep_prints_a_table_draws_a_plot_and_leaves_no_other_file() {
    let stress = Stress::new();
    let table = stress.passes(
        "--workloads bank --levels causal --stores memory,map-sync --threads 1,64 --plot plot.svg",
    );
    assert_eq!(table.lines().filter(|line| line.starts_with("bank")).count(), 8, "{table}");
    assert!(table.contains("p99.9") && table.contains("Every invariant held: 8 runs"), "{table}");
    let plot = stress.read("plot.svg");
    assert!(plot.contains("bank, causal, ordered") && plot.contains("map-sync"));
    assert_eq!(plot.matches("<circle").count(), 8);
    assert_eq!(fs::read_dir(&stress.0).unwrap().count(), 1);
}

#[test]
fn a_soak_repeats_its_runs_until_the_time_is_up() {
    let started = std::time::Instant::now();
    let report = Stress::new()
        .report("--workloads phantoms --stores memory --threads 2 --run-ms 5 --soak 0.02");
    assert!(started.elapsed().as_secs_f64() >= 0.02 * 60.0);
    assert_eq!(rows(&report).len(), 1);
}

#[test]
fn phantoms_and_write_skew_are_caught_at_snapshot_isolation() {
    for (workload, invariant) in [("phantoms", "no range holds more"), ("skew", "is on duty")] {
        // A run ends at its first violation, so its length is only a deadline.
        let arguments = format!(
            "--workloads {workload} --levels snapshot --tables ordered --stores memory --threads 8 \
             --run-ms 120000 --weak --seed 7"
        );
        Stress::new().fails(&arguments, 1, &["violated", invariant, "seed: 7", &arguments]);
    }
}

#[test]
fn a_run_that_overstays_is_reported_as_a_hang_with_its_seed() {
    // With no patience at all, closing and reopening after the run is too long.
    let arguments = "--stores journal-sync --threads 8 --hang-seconds 0 --seed 7";
    Stress::new().fails(arguments, 1, &["hang", "seed: 7"]);
}

#[test]
fn the_outside_checker_accepts_each_level_on_every_store() {
    let verdicts = Stress::new().passes("elle --transactions 2000");
    for verdict in [
        "serializable  passes strict-serializable",
        "snapshot      passes strong-snapshot-isolation",
    ] {
        assert_eq!(verdicts.matches(verdict).count(), 5, "{verdicts}");
    }
}

#[test]
fn the_outside_checker_finds_that_a_snapshot_run_is_not_serializable() {
    let arguments = "elle --stores memory --levels snapshot --model serializable --seed 7";
    Stress::new().fails(arguments, 1, &["is False", "G2-item", "seed: 7"]);
}

#[test]
fn an_exported_history_can_be_judged_from_its_file() {
    let stress = Stress::new();
    stress.passes("elle --stores map-sync --levels serializable --transactions 300 --export out");
    let history = adya::History::parse(&stress.read("out/map-sync-serializable.json")).unwrap();
    assert_eq!(history.ops.len(), 2 * 300);
    let report = adya::check(&history, adya::Workload::ListAppend, &adya::Opts::default());
    assert_eq!(report.valid, adya::Valid::True);
}

#[test]
fn killed_writers_lose_nothing_acknowledged() {
    // Where a kill lands is up to the scheduler, so go on until each kind has been seen.
    let mut unseen = vec![
        "in_recovery",
        "left_checkpoint_files",
        "acknowledged_commits",
        "unsynced_commits_lost",
    ];
    for _ in 0..20 {
        let report = Stress::new().report("crash --kills 60");
        assert_eq!((rows(&report).len(), total(&report, "kills")), (4, 60));
        unseen.retain(|field| total(&report, field) == 0);
        if unseen.is_empty() {
            return;
        }
    }
    panic!("no kill gave any {unseen:?}");
}

#[test]
fn bad_arguments_are_refused_with_a_reason() {
    let stress = Stress::new();
    stress.fails("--threads 0", 2, &["--threads"]);
    stress.fails("--soak=-1", 2, &["--soak"]);
    stress.fails("crash --stores memory", 2, &["map-sync"]);
    stress.fails("--workloads phantoms --levels causal", 1, &["--weak"]);
    stress.fails("--workloads phantoms --tables plain", 1, &["ordered"]);
    let unwritable = "--workloads skew --stores memory --threads 1 --plot missing/plot.svg";
    stress.fails(unwritable, 1, &["missing/plot.svg"]);
}
