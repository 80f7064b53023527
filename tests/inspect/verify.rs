use std::fs;

use crate::fixture::{Fixture, MANIFEST, checkpoint, commits_in, segment};
use crate::{DAMAGED, DONE, assert_line, assert_says, run};

#[track_caller]
fn assert_condition(report: &str, data: &Fixture, name: &str, condition: &str) {
    assert_line(report, &format!("{name} {} {condition}", data.size(name)));
}

#[test]
fn every_file_of_an_intact_database_is_ok() {
    let data = Fixture::checkpointed(5);
    let report = run("verify", &data.dir, &[]).output(DONE);
    for name in [MANIFEST, &checkpoint(5), &segment(0), &segment(8)] {
        assert_condition(&report, &data, name, "ok");
    }
    assert_line(&report, "intact: it opens with every commit below timestamp 10");
}

#[test]
fn a_crash_between_writes_leaves_no_torn_tail() {
    let data = Fixture::journal();
    data.unseal();
    assert_condition(&run("verify", &data.dir, &[]).output(DONE), &data, &segment(8), "ok");
}

#[test]
fn a_torn_tail_is_not_damage() {
    let data = Fixture::journal();
    data.tear();
    let report = run("verify", &data.dir, &[]).output(DONE);
    assert_condition(&report, &data, &segment(8), "ok, with a torn tail from byte 1024");
    assert_says(&report, "every commit below timestamp 9, and drops");
    assert_eq!(commits_in(&data.dir), 9);
}

#[test]
fn the_same_bytes_before_a_seal_are_damage() {
    let data = Fixture::journal();
    data.corrupt(&segment(8), 1);
    let report = run("verify", &data.dir, &[]).output(DAMAGED);
    assert_condition(&report, &data, &segment(8), "corrupt at byte 1024");
}

#[test]
fn damage_in_one_file_does_not_hide_that_in_the_next() {
    let data = Fixture::checkpointed(5);
    data.corrupt(MANIFEST, 1);
    data.corrupt(&checkpoint(5), 0);
    data.corrupt(&segment(0), 6);
    data.remove(&segment(8));
    let report = run("verify", &data.dir, &[]).output(DAMAGED);
    assert_condition(&report, &data, MANIFEST, "corrupt at byte 512; its other copy is intact");
    assert_condition(&report, &data, &checkpoint(5), "corrupt at byte 0");
    assert_condition(&report, &data, &segment(0), "corrupt at byte 3584");
    assert_line(&report, &format!("{} 0 missing", segment(8)));
}

#[test]
fn other_files_are_listed_and_are_not_damage() {
    let data = Fixture::checkpointed(8);
    let strays = ["notes.txt".to_owned(), segment(0), format!("{}.tmp", checkpoint(9))];
    strays.iter().for_each(|name| fs::write(data.dir.join(name), "left over").unwrap());
    let report = run("verify", &data.dir, &[]).output(DONE);
    for name in &strays {
        assert_condition(&report, &data, name, "not part of the database");
    }
    assert_eq!(commits_in(&data.dir), 10);
}
