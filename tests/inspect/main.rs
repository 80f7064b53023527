//! `anabranch info`, `verify`, `dump`, `backup` and `salvage`, run as a user runs them.
#![cfg(feature = "cli")]
#![expect(clippy::unwrap_used, reason = "a helper that fails should fail its test")]

mod dump;
mod fixture;
mod increments;
mod info;
mod live;
mod rows;
mod salvage;
mod spellings;
mod usage;
mod verify;

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::SystemTime;

const DONE: i32 = 0;
const BAD_INPUT: i32 = 2;
const DAMAGED: i32 = 3;
const IN_USE: i32 = 4;
const PARTLY_SALVAGED: i32 = 5;

#[derive(Debug)]
struct Ran {
    status: i32,
    stdout: String,
    stderr: String,
}

impl Ran {
    /// The output of a command that must have ended with `status` and no complaint.
    #[track_caller]
    fn output(self, status: i32) -> String {
        assert_eq!((self.status, self.stderr.as_str()), (status, ""), "{self:?}");
        self.stdout
    }

    /// The message of a command that must have failed with `status` before printing anything.
    #[track_caller]
    fn complaint(self, status: i32) -> String {
        assert_eq!((self.status, self.stdout.as_str()), (status, ""), "{self:?}");
        self.stderr
    }
}

fn tool(command: &str, dir: &Path) -> Command {
    let mut tool = Command::new(env!("CARGO_BIN_EXE_anabranch"));
    tool.arg(command).arg(dir);
    tool
}

/// Runs a command on `dir`, and checks that nothing there has changed.
#[track_caller]
fn run(command: &str, dir: &Path, more: &[&dyn AsRef<OsStr>]) -> Ran {
    let before = contents(dir);
    let output = tool(command, dir).args(more.iter().map(AsRef::as_ref)).output().unwrap();
    assert!(before == contents(dir), "`{command}` changed the original");
    let [stdout, stderr] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    Ran { status: output.status.code().unwrap(), stdout, stderr }
}

/// The bytes and the time of last change of `path` and of everything in it.
fn contents(path: &Path) -> BTreeMap<PathBuf, (Option<Vec<u8>>, Option<SystemTime>)> {
    let entries = fs::read_dir(path).into_iter().flatten().map(|entry| entry.unwrap().path());
    let describe = |path: PathBuf| {
        let found = (fs::read(&path).ok(), fs::metadata(&path).and_then(|it| it.modified()).ok());
        (path, found)
    };
    entries.chain([path.to_owned()]).map(describe).collect()
}

/// Checks that a line of `text` is `expected`, whatever the widths of its columns.
#[track_caller]
fn assert_line(text: &str, expected: &str) {
    let is_expected = |line: &str| line.split_whitespace().eq(expected.split_whitespace());
    assert!(text.lines().any(is_expected), "no line {expected:?} in:\n{text}");
}

#[track_caller]
fn assert_says(text: &str, expected: &str) {
    assert!(text.contains(expected), "no {expected:?} in:\n{text}");
}
