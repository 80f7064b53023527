use anabranch::Database;
use anabranch::types::Counter;

use crate::fixture::{Fixture, segment};
use crate::{DAMAGED, DONE, assert_line, assert_says, run};

#[test]
fn info_gives_the_clock_the_files_and_the_tables() {
    let data = Fixture::checkpointed(8);
    let info = run("info", &data.dir, &[]).output(DONE);
    assert_line(&info, "format 2");
    assert_line(&info, "state closed cleanly");
    assert_line(&info, "clock 10");
    assert_line(&info, "retention everything");
    assert_line(&info, "checkpoint 1024 bytes at timestamp 8");
    assert_line(&info, &format!("journal {} bytes in 1 segment", data.size(&segment(8))));
    // Nine keys in the checkpoint, and two commits of two keys each.
    assert_line(&info, "hits counter 13 103 11");
}

#[test]
fn info_tells_of_a_crash() {
    let data = Fixture::journal();
    data.tear();
    let info = run("info", &data.dir, &[]).output(DONE);
    assert_line(&info, "state not closed cleanly; opening recovers it");
    assert_line(&info, "clock 9");
}

#[test]
fn info_describes_a_damaged_database_as_far_as_it_can() {
    let data = Fixture::journal();
    data.remove(&segment(4));
    let info = run("info", &data.dir, &[]).output(DAMAGED);
    assert_line(&info, &format!("state damaged: {} is missing", segment(4)));
    assert_line(&info, "clock at least 10");
    assert_says(&info, "hits");
}

#[test]
fn a_table_name_cannot_drive_the_terminal() {
    let data = Fixture::empty();
    Database::open(&data.dir).unwrap().table::<u64, Counter>("two\nlines\x1b[2J").unwrap();
    assert_line(&run("info", &data.dir, &[]).output(DONE), r"two\nlines\u{1b}[2J counter 0 0 0");
}
