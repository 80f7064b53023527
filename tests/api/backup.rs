//! Copies of a running database.

use std::fs;

use anabranch::{Builder, Database, Error, Retention};

use crate::support::*;

#[test]
fn a_backup_under_load_is_one_snapshot_with_every_commit_that_had_returned() {
    // Small segments, so that rotations and checkpoints race with the copying.
    on_with(
        Store::LOCAL,
        |builder: Builder| builder.segment_bytes(32 << 10),
        |db, fixture| {
            let (total, orders) = (counters(db), texts(db));
            let mut next = 0;
            let sell = || {
                commit(db, |tx| {
                    tx.incr(&total, &0, 1).and(tx.put(&orders, &(next % 100), next.to_string()))
                });
                next += 1;
            };
            while_repeating(sell, || {
                let mut returned = 0;
                for _ in 0..4 {
                    eventually("more is sold", || read(db, &total, &0) > Some(returned + 20));
                    returned = read(db, &total, &0).unwrap();
                    let dir = tempfile::tempdir().unwrap();
                    db.backup(dir.path().join("copy")).unwrap();

                    let copy = fixture.store.builder().open(dir.path().join("copy")).unwrap();
                    let sold = read(&copy, &counters(&copy), &0).unwrap();
                    assert!(sold >= returned, "the copy has {sold} of {returned}");
                    let mut last: Vec<_> = (0.max(sold - 100)..sold)
                        .map(|n| (n as u64 % 100, n.to_string()))
                        .collect();
                    last.sort();
                    assert_eq!(contents(&copy, &texts(&copy)), last);
                    assert_eq!(bump(&copy, &counters(&copy), 0).get(), sold.cast_unsigned());
                }
            });
        },
    );
}

#[test]
fn a_backup_of_a_new_database_opens_and_takes_commits() {
    on_every_store(|db, _| {
        let dir = tempfile::tempdir().unwrap();
        db.backup(&dir).unwrap();
        for expected in 1..=2 {
            let copy = Database::open(&dir).unwrap();
            bump(&copy, &counters(&copy), 0);
            assert_eq!(read(&copy, &counters(&copy), &0), Some(expected));
        }
        assert_eq!(read(db, &counters(db), &0), None);
    });
}

#[test]
fn a_backup_has_unopened_tables_and_the_retained_history() {
    on_with(
        Store::ON_DISK,
        |builder| builder.retention(Retention::Everything),
        |db, fixture| {
            let [first, _] = [(); 2].map(|()| bump(db, &counters(db), 0));
            let dir = tempfile::tempdir().unwrap();
            fixture.reopen().backup(&dir).unwrap();
            let copy = Database::open(&dir).unwrap();
            assert_eq!(
                copy.snapshot_after(first).unwrap().get(&counters(&copy), &0).unwrap(),
                Some(1)
            );
            assert_eq!(read(&copy, &counters(&copy), &0), Some(2));
        },
    );
}

#[test]
fn a_backup_overwrites_nothing() {
    on_every_store(|db, _| {
        let [earlier, occupied] = [(); 2].map(|()| tempfile::tempdir().unwrap());
        db.backup(&earlier).unwrap();
        bump(db, &counters(db), 0);
        assert_fails!(db.backup(&earlier), Error::ForeignFile { .. });
        let copy = Database::open(&earlier).unwrap();
        assert_eq!(read(&copy, &counters(&copy), &0), None);

        let notes = occupied.path().join("notes");
        fs::write(&notes, "mine").unwrap();
        assert_fails!(db.backup(&occupied), Error::ForeignFile { path, .. } if path == notes);
        assert_fails!(db.backup(&notes), Error::Io { .. });
        assert_eq!(occupied.path().read_dir().unwrap().count(), 1);
        assert_eq!(fs::read_to_string(&notes).unwrap(), "mine");
    });
}

#[test]
fn a_backup_into_the_databases_own_directory_is_refused() {
    on(Store::ON_DISK, |db, fixture| {
        assert_fails!(db.backup(fixture.path()), Error::Locked { .. } | Error::ForeignFile { .. });
        assert_fails!(Database::open(fixture.path()), Error::Locked { .. });
    });
}
