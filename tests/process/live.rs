//! Readers beside another process that writes, adds tables and checkpoints all the time.
//!
//! Step `n` puts `n` under the key `n % KEYS` of the table for its era, and adds one to a total. So
//! the total decides all that a consistent prefix holds.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use anabranch::types::Counter;
use anabranch::{Database, Error};

use crate::files::named;
use crate::os::fork;
use crate::rows::journal_store;
use crate::stages::alone;
use crate::support::{Counters, commit, contents, eventually};

const KEYS: u64 = 8;
const STEPS_PER_ERA: u64 = 25;
const TOTAL: u64 = 0;
/// The readers go on until they have seen this many different states and checkpoints.
const CHANGES: usize = 15;

type State = BTreeMap<(String, u64), i64>;

fn era(step: u64) -> String {
    format!("era {}", step / STEPS_PER_ERA)
}

fn write_until(dir: &Path, stop: &Path) {
    let db = Database::builder().segment_bytes(2 << 10).open(dir).unwrap();
    let total: Counters = db.table("total").unwrap();
    for step in (0..).take_while(|_| !stop.exists()) {
        let table = db.table::<u64, Counter>(&era(step)).unwrap();
        commit(&db, |tx| {
            tx.put(&table, &(step % KEYS), step.cast_signed())?;
            tx.incr(&total, &TOTAL, 1)
        });
        if step % 10 == 9 {
            db.checkpoint().unwrap();
        }
    }
    db.close().unwrap();
}

/// Gives the number of steps.
#[track_caller]
fn assert_consistent(state: &State) -> u64 {
    let total = ("total".to_owned(), TOTAL);
    let steps = state[&total].cast_unsigned();
    let rows = (0..steps).map(|step| ((era(step), step % KEYS), step.cast_signed()));
    assert_eq!(*state, rows.chain([(total, steps.cast_signed())]).collect());
    steps
}

fn state_of(db: &Database) -> State {
    let eras = (0..).map(|number| era(number * STEPS_PER_ERA));
    let mut state = State::new();
    for name in ["total".to_owned()].into_iter().chain(eras) {
        let table: Counters = match db.table(&name) {
            Err(Error::NoSuchTable { .. }) => break,
            opened => opened.unwrap(),
        };
        state.extend(contents(db, &table).into_iter().map(|(key, it)| ((name.clone(), key), it)));
    }
    state
}

/// Repeats `read`, which gives the steps that it saw, while a child process writes.
fn beside_a_writer(root: &Path, mut read: impl FnMut(&Path) -> u64) {
    let (dir, stop) = (root.join("data"), root.join("stop"));
    let ((), writer) = fork((), |()| write_until(&dir, &stop));
    eventually("there is a checkpoint", || dir.exists() && !named(&dir, "checkpoint-").is_empty());
    let (mut seen, mut checkpoints, mut changes) = (0, Vec::new(), 0);
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
        eventually("the writer has gone on", || {
            let (steps, now) = (read(&dir), named(&dir, "checkpoint-"));
            assert!(steps >= seen, "a reader went back from {seen} steps to {steps}");
            changes += usize::from(steps > seen && now != checkpoints);
            (seen, checkpoints) = (steps, now);
            changes >= CHANGES
        });
    }));
    fs::write(&stop, "").unwrap();
    writer.join();
    outcome.unwrap();
}

#[test]
fn each_read_only_opening_is_a_consistent_prefix() {
    alone(|root| {
        beside_a_writer(root, |dir| {
            let readers = [Database::builder(), journal_store()];
            let readers = readers.map(|builder| builder.open_read_only(dir).unwrap());
            let [earlier, later] = readers.map(|reader| assert_consistent(&state_of(&reader)));
            assert!(earlier <= later);
            later
        });
    });
}

#[test]
#[cfg(feature = "cli")]
fn each_command_of_the_tool_sees_a_consistent_prefix() {
    fn run(command: &str, dir: &Path, last: impl AsRef<std::ffi::OsStr>) -> String {
        let mut tool = std::process::Command::new(env!("CARGO_BIN_EXE_anabranch"));
        let output = tool.arg(command).arg(dir).arg(last).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    }
    let row = |line: &str| {
        let row: serde_json::Value = serde_json::from_str(line).unwrap();
        let table = row["table"].as_str().unwrap().to_owned();
        ((table, row["key"].as_u64().unwrap()), row["value"].as_i64().unwrap())
    };
    let last_number = |line: &str| line.split(' ').next_back().unwrap().parse::<u64>().unwrap();
    alone(|root| {
        beside_a_writer(root, |dir| {
            run("verify", dir, "--live");
            let info = run("info", dir, "--live");
            let sum =
                |label| info.lines().filter(|it| it.starts_with(label)).map(last_number).sum();
            let (steps, rows): (u64, u64) = (sum("clock"), sum("era"));
            assert_eq!(rows, steps / STEPS_PER_ERA * KEYS + KEYS.min(steps % STEPS_PER_ERA));

            let dumped = assert_consistent(&run("dump", dir, "--live").lines().map(row).collect());
            let copy = tempfile::tempdir_in(root).unwrap();
            run("backup", dir, copy.path());
            Database::open(&copy).unwrap().close().unwrap();
            let copied = assert_consistent(&state_of(&Database::open_read_only(&copy).unwrap()));
            assert!(steps <= dumped && dumped <= copied);
            copied
        });
    });
}
