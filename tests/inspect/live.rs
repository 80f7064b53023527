//! `--live` and `backup`, where nothing is being written. `tests/process` has them beside a writer.

use std::fs;

use anabranch::Database;

use crate::fixture::{Fixture, MANIFEST, commit, commits_in, segment};
use crate::{BAD_INPUT, DAMAGED, DONE, IN_USE, assert_line, assert_says, run};

#[test]
fn an_open_database_is_read_with_the_flag_that_its_refusal_names() {
    let data = Fixture::checkpointed(8);
    let db = Database::open(&data.dir).unwrap();
    commit(&db, 2);
    assert_says(&run("dump", &data.dir, &[]).complaint(IN_USE), "--live");

    let [info, verify, dump] = ["info", "verify", "dump"]
        .map(|command| run(command, &data.dir, &[&"--live"]).output(DONE));
    assert_line(&info, "state intact; it may be in use");
    assert_line(&info, "clock 12");
    assert_line(&verify, "intact: it opens with every commit below timestamp 12");
    run("backup", &data.dir, &[&data.copy]).output(DONE);
    drop(db);
    assert_eq!(dump, run("dump", &data.dir, &[]).output(DONE));
    assert_line(&run("info", &data.copy, &[]).output(DONE), "state closed cleanly");
    assert_eq!(commits_in(&data.copy), 12);
}

#[test]
fn a_backup_of_a_crashed_database_has_what_opening_would_recover() {
    let data = Fixture::journal();
    data.tear();
    data.remove("anabranch.lock");
    let report = run("backup", &data.dir, &[&data.copy]).output(DONE);
    assert_says(&report, "holds the commits below timestamp 9");
    assert_eq!(commits_in(&data.copy), 9);
}

#[test]
fn damage_is_not_taken_for_a_writer_at_work() {
    let damages: [fn(&Fixture); 7] = [
        |data| data.remove(&segment(4)),
        |data| data.remove(&segment(8)),
        |data| data.corrupt(&segment(4), 1),
        |data| data.corrupt(&segment(8), 0),
        |data| data.corrupt(MANIFEST, 1),
        |data| data.edit(&segment(8), |bytes| bytes.truncate(1024)),
        |data| {
            data.unseal();
            data.corrupt(&segment(8), 0);
        },
    ];
    let original = Fixture::journal();
    for damage in damages {
        let data = original.duplicate();
        damage(&data);
        let state = |info: String| info.lines().nth(1).unwrap().to_owned();
        assert_eq!(
            state(run("info", &data.dir, &[&"--live"]).output(DAMAGED)),
            state(run("info", &data.dir, &[]).output(DAMAGED)),
        );
        assert_says(&run("backup", &data.dir, &[&data.copy]).complaint(DAMAGED), "no backup");
        assert!(!data.copy.exists());
        let refusal = Database::open_read_only(&data.dir).unwrap_err().to_string();
        assert_eq!(refusal, Database::open(&data.dir).unwrap_err().to_string());
    }
}

#[test]
fn a_manifest_that_stays_older_than_the_journal_is_damage() {
    let data = Fixture::empty();
    let builder = Database::builder().retention(anabranch::Retention::Everything);
    let db = builder.segment_bytes(2048).open(&data.dir).unwrap();
    commit(&db, 1);
    let old = fs::read(data.dir.join(MANIFEST)).unwrap();
    commit(&db, 5);
    drop(db);
    data.edit(MANIFEST, |bytes| *bytes = old);
    assert_says(&run("verify", &data.dir, &[&"--live"]).output(DAMAGED), "older than the journal");
    let opened = Database::open_read_only(&data.dir);
    assert!(matches!(opened, Err(anabranch::Error::Corrupt { .. })), "{opened:?}");
}

#[test]
fn a_backup_needs_a_database_and_an_empty_place_outside_it() {
    let (data, empty) = (Fixture::journal(), Fixture::empty());
    let refusal = |from: &Fixture, to| run("backup", &from.dir, &[&to]).complaint(BAD_INPUT);
    assert_says(&refusal(&empty, data.copy.clone()), "holds no anabranch database");
    assert_says(&refusal(&data, data.dir.join("inner")), "inside the database's directory");
    fs::write(empty.dir.join("notes.txt"), "mine").unwrap();
    assert_says(&refusal(&data, empty.dir.clone()), "is in the way");

    data.edit(MANIFEST, |bytes| [bytes[8], bytes[512 + 8]] = [7; 2]);
    assert_says(&refusal(&data, data.copy.clone()), "is in format 7");
    data.remove(MANIFEST);
    assert_says(&run("backup", &data.dir, &[&data.copy]).complaint(DAMAGED), "is missing");
}
