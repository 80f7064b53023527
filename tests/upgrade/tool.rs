//! The `anabranch` tool, which has no types, on records of both formats.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fmt::Debug;
use std::fs;
use std::net::IpAddr;
use std::process::Command;

use anabranch::StoreKind;
use serde::Deserialize;
use serde_json::Value;
use tempfile::TempDir;
use uuid::Uuid;

use crate::rows::{Edit, Rows, SCRIPTS};
use crate::tables::Account;
use crate::{STORES, Step, copy_of_the_database, format_of, open};

fn files(dir: &TempDir) -> BTreeMap<OsString, Vec<u8>> {
    let entries = fs::read_dir(dir).unwrap().map(Result::unwrap);
    entries.map(|entry| (entry.file_name(), fs::read(entry.path()).unwrap())).collect()
}

/// The output of a command, which must succeed and change no byte of `dir`.
#[track_caller]
fn run(command: &str, dir: &TempDir, more: &[&OsStr]) -> String {
    let before = files(dir);
    let mut tool = Command::new(env!("CARGO_BIN_EXE_anabranch"));
    let output = tool.arg(command).arg(dir.path()).args(more).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    assert!(before == files(dir), "`{command}` changed the original");
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
fn assert_info_gives_format(dir: &TempDir, format: &str) {
    let info = run("info", dir, &[]);
    assert!(info.lines().any(|line| line.split_whitespace().eq(["format", format])), "{info}");
}

/// An address in its compact form or as text.
fn address(dumped: &Value) -> IpAddr {
    match (dumped.get("V4"), dumped.get("V6")) {
        (Some(octets), _) => <[u8; 4]>::deserialize(octets).unwrap().into(),
        (_, Some(octets)) => <[u8; 16]>::deserialize(octets).unwrap().into(),
        _ => IpAddr::deserialize(dumped).unwrap(),
    }
}

/// An id as bytes or as text.
fn uuid(dumped: &Value) -> Uuid {
    Uuid::deserialize(dumped.get("$bytes").unwrap_or(dumped)).unwrap()
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn dump(dir: &TempDir) -> Vec<Value> {
    run("dump", dir, &[]).lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// Compares lists, in which a row that is dumped twice shows.
#[track_caller]
fn assert_table<T: Ord + Debug>(
    dumped: &[Value],
    table: &str,
    parse: impl Fn(&Value) -> T,
    expected: impl IntoIterator<Item = T>,
) {
    let mut found: Vec<_> = dumped.iter().filter(|row| row["table"] == table).map(parse).collect();
    found.sort();
    assert_eq!(found, Vec::from_iter(expected), "in {table}");
}

/// Leaves out the accounts: format 1 already stored those under two spellings each.
#[track_caller]
fn assert_dump_agrees(dir: &TempDir, rows: &Rows) {
    let dumped = dump(dir);
    let hits = |row: &Value| (address(&row["key"]), row["value"].as_i64().unwrap());
    assert_table(&dumped, "hits", hits, rows.hits.clone());

    let host = |row: &Value| (uuid(&row["key"]), address(&row["value"]["address"]));
    assert_table(&dumped, "hosts", host, rows.hosts.iter().map(|(id, it)| (*id, it.address)));

    let peers = |row: &Value| {
        let mut members: Vec<_> = items(&row["value"]).map(address).collect();
        members.sort();
        (uuid(&row["key"]), members)
    };
    let expected = rows.peers.iter().map(|(id, members)| (*id, members.iter().copied().collect()));
    assert_table(&dumped, "peers", peers, expected);

    let trail = |row: &Value| {
        let hops = items(&row["effects"]).map(|effect| &effect["effect"]);
        (uuid(&row["key"]), items(&row["state"]).chain(hops).map(address).collect())
    };
    assert_table(&dumped, "trails", trail, rows.trails.clone());
}

#[test]
fn no_command_changes_a_directory_in_format_1() {
    let (dir, copy) = (copy_of_the_database(), tempfile::tempdir().unwrap());
    assert_info_gives_format(&dir, "1");
    run("verify", &dir, &[]);
    run("dump", &dir, &["--records".as_ref()]);
    assert_dump_agrees(&dir, &Rows::stored());
    run("salvage", &dir, &[copy.path().as_ref()]);
    assert_eq!(format_of(&dir), 1);
    Rows::stored().assert_held_by(&open(StoreKind::Map, &copy));
}

#[test]
fn info_gives_format_2_after_a_write() {
    let dir = copy_of_the_database();
    Rows::stored().edit(&open(StoreKind::Map, &dir), &[Edit::Update(1)]);
    assert_info_gives_format(&dir, "2");
}

#[test]
fn records_of_both_formats_verify_and_are_salvaged() {
    let (dir, copy) = (copy_of_the_database(), tempfile::tempdir().unwrap());
    let mut rows = Rows::stored();
    rows.edit(&open(StoreKind::Map, &dir), SCRIPTS[2][0]);
    run("verify", &dir, &[]);
    run("salvage", &dir, &[copy.path().as_ref()]);
    STORES.iter().for_each(|&store| rows.assert_held_by(&open(store, &copy)));
}

#[test]
fn dump_shows_each_row_once_after_old_rows_are_edited() {
    for store in STORES {
        for step in Step::ALL {
            for script in SCRIPTS {
                let (mut dir, mut rows) = (copy_of_the_database(), Rows::stored());
                for edits in script {
                    println!("on {store:?}: {edits:?}, then {step:?}");
                    rows.edit(&open(store, &dir), edits);
                    dir = step.take(dir);
                    assert_dump_agrees(&dir, &rows);
                }
            }
        }
    }
}

#[test]
fn a_checkpoint_of_the_open_table_retires_the_spellings_that_format_1_left() {
    let account =
        |row: &Value| (Account::deserialize(&row["key"]).unwrap(), row["value"].as_u64().unwrap());
    for edits in [&[], SCRIPTS[0][0], SCRIPTS[1][0]] {
        let (dir, mut rows) = (copy_of_the_database(), Rows::stored());
        rows.edit(&open(StoreKind::Map, &dir), edits);
        let expected = rows.accounts.into_iter().map(|(key, value)| (key, value.into()));
        assert_table(&dump(&Step::CheckpointOpened.take(dir)), "accounts", account, expected);
    }
}
