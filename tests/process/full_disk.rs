//! After a crash on a full disk, the data can be read before any space is freed.

use std::fs;
use std::path::Path;

use anabranch::{Builder, Database, Error};

use crate::os::{Resource, with_limit};
use crate::rows::*;
use crate::stages::{crash, in_stages};

/// Opens with this much room in each file, and gives the number of rows, which must have no gap.
fn read_without_room(builder: Builder, dir: &Path, room: libc::rlim_t) -> u64 {
    with_limit(Resource::FileBytes, room, || {
        let db = builder.open(dir).unwrap();
        let table = rows(&db);
        let count = keys(&db, &table).len() as u64;
        assert_fails!(put(&db, &table, count), Error::Halted { .. });
        assert_holds(&db, &table, 0..count);
        count
    })
}

fn assert_works_fully(dir: &Path, count: u64) {
    let db = Database::open(dir).unwrap();
    let table = rows(&db);
    assert_holds(&db, &table, 0..count);
    put_each(&db, &table, count..count + 5);
    db.checkpoint().unwrap();
    db.close().unwrap();
    assert_opens_with(dir, 0..count + 5);
}

fn opens_for_reading_after_a_crash(builder: fn() -> Builder) {
    let write = |dir: &Path| {
        let db = builder().open(dir).unwrap();
        put_each(&db, &rows(&db), 0..10);
        db.checkpoint().unwrap();
        put_each(&db, &rows(&db), 10..30);
        crash()
    };
    let read = |dir: &Path| {
        assert_eq!(read_without_room(builder(), dir, 0), 30);
        assert_works_fully(dir, 30);
    };
    in_stages(&[&write, &read]);
}

#[test]
fn the_map_store_opens_for_reading_after_a_crash_with_no_room_to_write() {
    opens_for_reading_after_a_crash(Database::builder);
}

#[test]
fn the_journal_store_opens_for_reading_after_a_crash_with_no_room_to_write() {
    opens_for_reading_after_a_crash(journal_store);
}

#[test]
fn every_acknowledged_commit_reads_after_the_disk_fills_in_the_middle_of_a_write() {
    let write = |root: &Path| {
        let db = Database::open(root.join("data")).unwrap();
        let table = rows(&db);
        // Not a whole number of sectors, so that the last write is torn.
        let acknowledged = with_limit(Resource::FileBytes, 100_000, || {
            (0..1000).find(|&key| put(&db, &table, key).is_err()).unwrap()
        });
        assert!(acknowledged > 0);
        fs::write(root.join("acknowledged"), acknowledged.to_string()).unwrap();
        crash()
    };
    let read = |root: &Path| {
        let dir = root.join("data");
        let acknowledged: u64 =
            fs::read_to_string(root.join("acknowledged")).unwrap().parse().unwrap();
        let count = read_without_room(Database::builder(), &dir, 0);
        // The commit that failed may be there too.
        assert!((acknowledged..=acknowledged + 1).contains(&count), "{count} of {acknowledged}");
        // With a little room, the repair starts and cannot finish.
        assert_eq!(read_without_room(Database::builder(), &dir, 4 << 10), count);
        assert_works_fully(&dir, count);
    };
    in_stages(&[&write, &read]);
}
