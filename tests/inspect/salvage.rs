use std::fs;

use anabranch::types::Counter;
use anabranch::{Database, NewRows, OldRow, Retention};

use crate::fixture::{BATCH, Fixture, HEADER, MANIFEST, checkpoint, commit, commits_in, segment};
use crate::{BAD_INPUT, DAMAGED, DONE, PARTLY_SALVAGED, assert_line, assert_says, contents, run};

/// Salvages `data`, and checks that the copy holds the first `commits` and can take more.
#[track_caller]
fn salvage(data: &Fixture, status: i32, commits: u64) -> String {
    let report = run("salvage", &data.dir, &[&data.copy]).output(status);
    assert_eq!(commits_in(&data.copy), commits, "{report}");
    commit(&Database::open(&data.copy).unwrap(), 1);
    assert_eq!(commits_in(&data.copy), commits + 1);
    report
}

/// The message of a salvage that must write nothing.
#[track_caller]
fn hopeless(data: &Fixture) -> String {
    let complaint = run("salvage", &data.dir, &[&data.copy]).complaint(DAMAGED);
    assert!(!data.copy.exists());
    complaint
}

#[test]
fn an_intact_database_is_copied_whole_with_its_history() {
    let data = Fixture::checkpointed(5);
    let report = salvage(&data, DONE, 10);
    assert_eq!(report, format!("{} holds every commit; its clock is 10\n", data.copy.display()));
    let copy = Database::open(&data.copy).unwrap();
    let hits = copy.table::<u64, Counter>("hits").unwrap();
    let past = copy.snapshot_at(6).unwrap();
    assert_eq!([5, 6].map(|key| past.get(&hits, &key).unwrap()), [Some(1), None]);
}

#[test]
fn a_database_with_no_commits_is_copied_too() {
    let data = Fixture::empty();
    drop(Database::open(&data.dir).unwrap());
    salvage(&data, DONE, 0);
}

#[test]
fn a_table_whose_migration_is_cut_is_left_out_and_named() {
    let data = Fixture::empty();
    let db = Database::builder().retention(Retention::Everything).open(&data.dir).unwrap();
    for name in ["kept", "migrated"] {
        let table = db.table::<u64, Counter>(name).unwrap();
        db.write(|tx| tx.incr(&table, &0, 1)).unwrap();
    }
    let copy_row = |old: OldRow<u64, Counter>, new: &mut NewRows<u64, Counter>| {
        new.put(old.key()?, old.value()?)
    };
    assert!(db.migrate("migrated", 1, copy_row).unwrap());
    db.close().unwrap();
    data.corrupt(&segment(0), 2);

    let report = run("salvage", &data.dir, &[&data.copy]).output(PARTLY_SALVAGED);
    assert_line(&report, "the table `migrated`, whose migration the damage has cut");
    assert_eq!(Database::open(&data.copy).unwrap().tables(), ["kept"]);
}

#[test]
fn a_torn_tail_is_no_loss() {
    let data = Fixture::journal();
    data.tear();
    salvage(&data, DONE, 9);
}

#[test]
fn the_copy_ends_at_the_damage_and_the_report_says_what_follows_it() {
    let data = Fixture::journal();
    data.corrupt(&segment(4), 2);
    let report = salvage(&data, PARTLY_SALVAGED, 6);
    let rest_bytes = data.size(&segment(4)) - HEADER - 2 * BATCH;
    assert_line(&report, &format!("{} is corrupt at byte 1536", segment(4)));
    assert_line(&report, "the commits at timestamps 6 to 9");
    assert_line(&report, &format!("{}: {rest_bytes} bytes, from byte 1536 on", segment(4)));
    assert_line(&report, &format!("{}: {} bytes", segment(8), data.size(&segment(8))));
    assert_says(&report, "holds the commits below timestamp 6");
}

#[test]
fn what_follows_damage_in_the_last_segment_is_counted() {
    let data = Fixture::journal();
    data.corrupt(&segment(8), 0);
    assert_line(&salvage(&data, PARTLY_SALVAGED, 8), "the commits at timestamps 8 to 9");

    let crashed = data.duplicate();
    crashed.unseal();
    let report = salvage(&crashed, PARTLY_SALVAGED, 8);
    assert_line(&report, "the commits at timestamps 8 to 9, and any later ones");
}

#[test]
fn nothing_after_a_missing_segment_is_copied() {
    let data = Fixture::journal();
    data.remove(&segment(4));
    assert_line(&salvage(&data, PARTLY_SALVAGED, 4), "the commits at timestamps 4 to 9");
}

#[test]
fn a_missing_last_segment_is_a_loss_of_unknown_size() {
    let data = Fixture::journal();
    data.remove(&segment(8));
    assert_line(&salvage(&data, PARTLY_SALVAGED, 8), "any commits from timestamp 8 on");
}

#[test]
#[cfg(target_os = "linux")]
fn a_segment_that_cannot_be_read_is_damage() {
    let data = Fixture::journal();
    data.remove(&segment(4));
    fs::create_dir_all(data.dir.join(segment(4)).join("so that it has a size")).unwrap();
    assert_says(&salvage(&data, PARTLY_SALVAGED, 4), &format!("{} is unreadable", segment(4)));
}

#[test]
fn damage_to_the_first_commit_leaves_nothing_to_copy() {
    let data = Fixture::journal();
    data.corrupt(&segment(0), 0);
    assert_says(&hopeless(&data), "no commit comes before the damage");
}

#[test]
fn either_copy_of_the_manifest_is_enough() {
    for copy in [0, 1] {
        let data = Fixture::journal();
        data.corrupt(MANIFEST, copy);
        let report = salvage(&data, DONE, 10);
        assert_line(&report, &format!("{MANIFEST} is corrupt at byte {}", copy * BATCH));
    }
}

#[test]
fn nothing_can_be_read_without_a_manifest() {
    let data = Fixture::journal();
    data.corrupt(MANIFEST, 0);
    data.corrupt(MANIFEST, 1);
    assert_says(&hopeless(&data), "anabranch.manifest is corrupt at byte 0");
    data.remove(MANIFEST);
    assert_says(&hopeless(&data), "anabranch.manifest is missing");
}

#[test]
fn segments_that_are_newer_than_the_manifest_are_salvaged() {
    let data = Fixture::empty();
    let builder = Database::builder().retention(Retention::Everything);
    let db = builder.segment_bytes(4 * BATCH as u64).open(&data.dir).unwrap();
    commit(&db, 1);
    let old_manifest = fs::read(data.dir.join(MANIFEST)).unwrap();
    commit(&db, 9);
    drop(db);
    fs::write(data.dir.join(MANIFEST), old_manifest).unwrap();
    assert!(Database::open(&data.dir).is_err());
    assert_line(&salvage(&data, DONE, 10), "anabranch.manifest is older than the journal");
}

#[test]
fn a_whole_journal_stands_in_for_a_lost_checkpoint() {
    let data = Fixture::checkpointed(5);
    let missing = data.duplicate();
    data.corrupt(&checkpoint(5), 0);
    assert_says(&salvage(&data, DONE, 10), "1024 bytes, for which the journal stands in");
    missing.remove(&checkpoint(5));
    salvage(&missing, DONE, 10);
}

#[test]
fn a_lost_checkpoint_that_the_journal_cannot_replace_leaves_nothing_to_copy() {
    let data = Fixture::checkpointed(8);
    data.corrupt(&checkpoint(8), 0);
    assert_says(&hopeless(&data), "the journal reaches back only to timestamp 8");
    data.remove(&checkpoint(8));
    assert_says(&hopeless(&data), "is missing, and the journal reaches back only");
}

#[test]
fn damage_that_the_checkpoint_covers_loses_nothing() {
    let intact = Fixture::checkpointed(5);
    for batch in 0..5 {
        let data = intact.duplicate();
        data.corrupt(&segment(0), batch);
        assert_says(&salvage(&data, DONE, 10), "that follow on from the checkpoint");
    }
}

#[test]
fn later_damage_still_ends_the_copy_after_damage_that_the_checkpoint_covers() {
    let intact = Fixture::checkpointed(5);
    for batch in 5..8 {
        let data = intact.duplicate();
        data.corrupt(&segment(0), 1);
        data.corrupt(&segment(0), batch);
        let report = salvage(&data, PARTLY_SALVAGED, batch as u64);
        assert_line(&report, &format!("the commits at timestamps {batch} to 9"));
    }
}

#[test]
fn the_checkpoint_alone_is_a_prefix() {
    for (at, first_segment) in [(5, 0), (8, 8)] {
        let data = Fixture::checkpointed(at);
        data.remove(&segment(first_segment));
        salvage(&data, PARTLY_SALVAGED, at);
    }
}

#[test]
fn a_destination_that_is_not_empty_is_left_alone() {
    let (data, other) = (Fixture::journal(), Fixture::journal());
    other.remove("anabranch.lock");
    for destination in [other.dir.clone(), other.dir.join(MANIFEST)] {
        let before = contents(&other.dir);
        let complaint = run("salvage", &data.dir, &[&destination]).complaint(BAD_INPUT);
        assert_says(&complaint, "must be a missing or empty directory");
        assert!(before == contents(&other.dir));
    }
    fs::create_dir_all(data.copy.join("lost+found")).unwrap();
    salvage(&data, DONE, 10);
}

#[test]
fn no_spelling_of_the_destination_reaches_into_the_original() {
    let data = Fixture::journal();
    let refusal = |destination| run("salvage", &data.dir, &[&destination]).complaint(BAD_INPUT);
    for inside in ["", "copy", "deep/copy", "../data/copy"] {
        assert_says(&refusal(data.dir.join(inside)), "inside the database's directory");
    }
    assert_says(&refusal(data.dir.join("new/../../copy")), "`..` after a directory");
    #[cfg(unix)]
    {
        std::os::unix::fs::symlink(&data.dir, &data.copy).unwrap();
        assert_says(&refusal(data.copy.join("copy")), "inside the database's directory");
    }
}

fn damage_at_random(data: &Fixture, rng: &mut fastrand::Rng) {
    let names = data.names().into_iter().filter(|name| data.size(name) > 0);
    let name = rng.choice(names.collect::<Vec<_>>()).unwrap();
    let at = rng.usize(..data.size(&name).min(8 * BATCH));
    match rng.u8(..8) {
        0 => data.remove(&name),
        1 => data.edit(&name, |bytes| bytes.truncate(at)),
        2 => data.edit(&name, |bytes| bytes[at..].iter_mut().take(BATCH).for_each(|it| *it = 0)),
        _ => data.edit(&name, |bytes| bytes[at] ^= rng.u8(1..)),
    }
}

#[test]
fn after_any_damage_verify_agrees_with_opening_and_a_copy_is_the_prefix_that_it_claims() {
    let intact = [Fixture::journal(), Fixture::checkpointed(5), Fixture::checkpointed(8)];
    let mut statuses = std::collections::BTreeSet::new();
    for seed in 0..120 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let data = intact[rng.u8(..3) as usize].duplicate();
        (0..rng.u8(1..=2)).for_each(|_| damage_at_random(&data, &mut rng));

        let verdict = run("verify", &data.dir, &[]);
        let salvaged = run("salvage", &data.dir, &[&data.copy]);
        let context = format!("seed {seed}: {verdict:?} {salvaged:?}");
        assert_eq!(verdict.status == DONE, Database::open(&data.dir).is_ok(), "{context}");
        match salvaged.status {
            DAMAGED => assert!(verdict.status == DAMAGED && !data.copy.exists(), "{context}"),
            DONE | PARTLY_SALVAGED => {
                let commits = commits_in(&data.copy);
                assert!(salvaged.stdout.ends_with(&format!(" {commits}\n")), "{context}");
                if verdict.status == DONE {
                    assert_eq!((salvaged.status, commits), (DONE, commits_in(&data.dir)));
                }
            }
            _ => panic!("{context}"),
        }
        statuses.insert(salvaged.status);
    }
    assert_eq!(statuses, [DONE, DAMAGED, PARTLY_SALVAGED].into());
}
