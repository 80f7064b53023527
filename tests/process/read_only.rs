//! What a read-only handle shows, refuses and holds.

use std::fs;
use std::path::Path;
use std::time::Duration;

use anabranch::{Builder, Database, Error, Retention, StoreKind};

use crate::files::{fingerprint, named};
use crate::os::{Resource, with_limit};
use crate::rows::*;
use crate::stages::{alone, crash, in_stages};
use crate::support::{Clock, commit, entries, pending};

fn both_stores() -> [Builder; 2] {
    [Database::builder(), journal_store()]
}

#[test]
fn a_crashed_database_is_read_with_no_room_and_every_change_is_refused() {
    let write = |root: &Path| {
        let db = Database::open(root.join("data")).unwrap();
        put_each(&db, &rows(&db), 0..5);
        crash()
    };
    let read = |root: &Path| {
        let dir = root.join("data");
        fs::remove_file(dir.join("anabranch.lock")).unwrap();
        let before = fingerprint(&dir);
        for builder in both_stores() {
            let db = with_limit(Resource::FileBytes, 0, || builder.open_read_only(&dir)).unwrap();
            let table = rows(&db);
            assert_fails!(put(&db, &table, 5), Error::ReadOnly);
            let delete = pending(&db, |tx| tx.delete(&table, &0));
            assert_fails!(pollster::block_on(delete.commit_async()), Error::ReadOnly);
            assert_fails!(db.begin_at(100), Error::ReadOnly);
            assert_fails!(db.begin().commit_at(100), Error::ReadOnly);
            assert_fails!(db.checkpoint(), Error::ReadOnly);
            assert_fails!(open_table(&db, "other"), Error::NoSuchTable { .. });
            assert!(db.write(|tx| tx.get(&table, &0)).is_ok());
            assert_holds(&db, &table, 0..5);
            assert!(db.stats().journal_bytes > 5 * ROW_BYTES as u64);
            db.close().unwrap();
            assert_fails!(open_table(&db, "rows"), Error::Closed);
        }
        assert_eq!(fingerprint(&dir), before);
    };
    in_stages(&[&write, &read]);
}

#[test]
fn a_directory_with_no_database_is_not_given_one() {
    alone(|dir| {
        assert_fails!(Database::open_read_only(dir.join("missing")), Error::Io { .. });
        assert_fails!(Database::open_read_only(dir), Error::MissingFile { .. });
        assert!(fingerprint(dir).is_empty());
    });
}

#[test]
fn a_reader_outlasts_its_files_and_keeps_no_writer_out() {
    alone(|root| {
        let dir = root.join("data");
        let db = Database::open(&dir).unwrap();
        put_each(&db, &rows(&db), 0..3);
        db.checkpoint().unwrap();
        put_each(&db, &rows(&db), 3..6);
        let readers = both_stores().map(|builder| builder.open_read_only(&dir).unwrap());
        let files = [named(&dir, "checkpoint-"), named(&dir, "segment-")].concat();
        drop(db);

        let db = Database::open(&dir).unwrap();
        put_each(&db, &rows(&db), 6..9);
        db.checkpoint().unwrap();
        assert!(files.iter().all(|file| !file.exists()));
        for (number, reader) in readers.iter().enumerate() {
            let table = reader.ordered_table("rows").unwrap();
            assert_holds(reader, &table, 0..6);
            let scanned = entries(reader.snapshot().range(&table, 4..));
            assert_eq!(crate::support::keys(scanned), [4, 5]);
            let copy = root.join(number.to_string());
            reader.backup(&copy).unwrap();
            assert_opens_with(&copy, 0..6);
        }
    });
}

#[test]
#[cfg(target_os = "linux")]
fn closing_gives_back_every_descriptor() {
    alone(|dir| {
        let db = Database::open(dir).unwrap();
        put_each(&db, &rows(&db), 0..3);
        drop(db);
        let open_files = || {
            let links = fs::read_dir("/proc/self/fd").unwrap();
            let targets = links.filter_map(|link| fs::read_link(link.ok()?.path()).ok());
            targets.filter(|target| target.to_string_lossy().contains("segment-")).count()
        };
        for builder in both_stores() {
            let reader = builder.open_read_only(dir).unwrap();
            assert_holds(&reader, &rows(&reader), 0..3);
            assert_eq!(open_files(), 1);
            reader.close().unwrap();
            assert_eq!(open_files(), 0);
        }
    });
}

#[test]
fn a_whole_history_may_have_more_segments_than_there_are_descriptors() {
    alone(|dir| {
        let db = journal_store().segment_bytes(1).open(dir).unwrap();
        put_each(&db, &rows(&db), 0..120);
        drop(db);
        with_limit(Resource::Descriptors, 100, || {
            let reader = Database::open_read_only(dir).unwrap();
            let table = rows(&reader);
            assert_holds(&reader, &table, 0..120);
            assert_eq!(reader.snapshot_at(7).unwrap().len(&table).unwrap(), 7);
        });
        with_limit(Resource::Descriptors, 20, || {
            assert_fails!(Database::open_read_only(dir), Error::Io { .. });
        });
        let short = Database::builder().store(StoreKind::Journal).retention(Retention::Latest);
        assert_fails!(
            short.open_read_only(dir).unwrap().snapshot_at(7),
            Error::SnapshotTooOld { .. }
        );
    });
}

#[test]
fn overdue_keys_are_hidden_and_never_swept() {
    alone(|dir| {
        let db = Clock::default().drive(Database::builder()).open(dir).unwrap();
        let table = rows(&db);
        put_each(&db, &table, 0..3);
        commit(&db, |tx| tx.expire(&table, &0, Duration::from_secs(10)));
        commit(&db, |tx| tx.expire(&table, &1, Duration::from_secs(20)));
        for builder in both_stores() {
            let clock = Clock::default();
            clock.set(15);
            let reader = clock.drive(builder).open_read_only(dir).unwrap();
            let table = rows(&reader);
            assert_holds(&reader, &table, 1..3);
            clock.set(25);
            reader.collect_garbage();
            assert_holds(&reader, &table, 2..3);
            let stats = reader.stats();
            assert_eq!((stats.commits, stats.refusals.other, stats.keys), (0, 0, 3));
        }
    });
}
