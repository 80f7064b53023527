//! What the four commands have in common.

use std::fs;
use std::path::Path;

use anabranch::Database;

use crate::fixture::{Fixture, MANIFEST, segment};
use crate::{BAD_INPUT, DAMAGED, DONE, IN_USE, Ran, assert_says, run, tool};

#[track_caller]
fn run_all(dir: &Path, copy: &Path) -> [Ran; 4] {
    let [info, verify, dump] = ["info", "verify", "dump"].map(|command| run(command, dir, &[]));
    [info, verify, dump, run("salvage", dir, &[&copy])]
}

#[track_caller]
fn assert_all_refuse(dir: &Path, copy: &Path, status: i32, message: &str) {
    for ran in run_all(dir, copy) {
        assert_says(&ran.complaint(status), message);
    }
    assert!(!copy.exists());
}

#[test]
fn an_open_database_is_refused() {
    let data = Fixture::journal();
    let _db = Database::open(&data.dir).unwrap();
    assert_all_refuse(&data.dir, &data.copy, IN_USE, "is in use");
}

#[test]
fn a_running_replicas_directory_is_refused_as_a_replicas() {
    let data = Fixture::empty();
    fs::write(data.dir.join("anabranch.replica"), "").unwrap();
    let lock = fs::File::create(data.dir.join("anabranch.lock")).unwrap();
    lock.lock().unwrap();
    assert_all_refuse(&data.dir, &data.copy, BAD_INPUT, "a replica's directory");
}

#[test]
fn readers_share_the_lock() {
    let data = Fixture::journal();
    let lock = fs::File::open(data.dir.join("anabranch.lock")).unwrap();
    lock.lock_shared().unwrap();
    assert_eq!(run_all(&data.dir, &data.copy).map(|ran| ran.status), [DONE; 4]);
}

#[test]
fn a_directory_with_no_lock_file_is_not_given_one() {
    let data = Fixture::journal();
    data.remove("anabranch.lock");
    assert_eq!(run_all(&data.dir, &data.copy).map(|ran| ran.status), [DONE; 4]);
    assert!(!data.dir.join("anabranch.lock").exists());
}

#[test]
fn what_is_not_a_database_is_refused() {
    let data = Fixture::empty();
    assert_all_refuse(&data.dir, &data.copy, BAD_INPUT, "holds no anabranch database");
    fs::write(data.dir.join("notes.txt"), "mine").unwrap();
    assert_all_refuse(&data.dir, &data.copy, BAD_INPUT, "holds no anabranch database");
    fs::write(data.dir.join("anabranch.replica"), "").unwrap();
    assert_all_refuse(&data.dir, &data.copy, BAD_INPUT, "a replica's directory");
    assert_says(
        &run("info", &data.dir, &[&"--live"]).complaint(BAD_INPUT),
        "a replica's directory",
    );
    for name in ["notes.txt", "missing"] {
        assert_all_refuse(&data.dir.join(name), &data.copy, BAD_INPUT, "is not a directory");
    }
}

#[test]
fn a_newer_format_is_refused_by_number() {
    let data = Fixture::journal();
    data.edit(MANIFEST, |bytes| [bytes[8], bytes[512 + 8]] = [7; 2]);
    assert_all_refuse(&data.dir, &data.copy, BAD_INPUT, "is in format 7");
}

#[test]
fn a_closed_pipe_is_no_error_and_hides_no_verdict() {
    let data = Fixture::journal();
    let outcome = |command, options: &[&str]| {
        let (_, closed) = std::io::pipe().unwrap();
        let output = tool(command, &data.dir).args(options).stdout(closed).output().unwrap();
        assert_eq!(String::from_utf8_lossy(&output.stderr), "");
        output.status.code().unwrap()
    };
    assert_eq!(
        [outcome("info", &[]), outcome("dump", &[]), outcome("dump", &["--records"])],
        [0; 3]
    );
    data.remove(&segment(4));
    assert_eq!(outcome("verify", &[]), DAMAGED);
}

#[test]
#[cfg(target_os = "linux")]
fn output_that_cannot_be_written_is_a_failure() {
    let data = Fixture::journal();
    for command in ["info", "verify", "dump"] {
        let full = fs::File::options().write(true).open("/dev/full").unwrap();
        let output = tool(command, &data.dir).stdout(full).output().unwrap();
        assert_eq!(output.status.code(), Some(1));
        assert_says(&String::from_utf8_lossy(&output.stderr), "cannot write the output");
    }
}

#[test]
fn the_help_of_each_command_lists_its_exit_statuses() {
    for command in ["info", "verify", "dump", "salvage"] {
        let help = run(command, Path::new("--help"), &[]).output(DONE);
        assert_says(&help, "4  the database is in use");
    }
}
