//! A directory stays in format 1 until its first write, so that until then a deploy can be undone.

use std::fs;
use std::net::IpAddr;

use anabranch::types::{Counter, Register};
use anabranch::{Database, Error, Retention};
use uuid::Uuid;

use crate::rows::{Edit, Rows};
use crate::tables::{Host, Tables, ip};
use crate::{SEGMENT, STORES, Step, copy_of_the_database, format_of, open};

#[test]
fn opening_reading_and_closing_leave_format_1() {
    for store in STORES {
        let dir = copy_of_the_database();
        let db = open(store, &dir);
        Rows::stored().assert_held_by(&db);
        db.sync().unwrap();
        assert_eq!(format_of(&dir), 1, "open on {store:?}");
        db.close().unwrap();
        assert_eq!(format_of(&dir), 1, "closed on {store:?}");
        Rows::stored().assert_held_by(&open(store, &dir));
    }
}

#[test]
fn a_read_only_handle_reads_and_backs_up_format_1() {
    for store in STORES {
        let (dir, copy) = (copy_of_the_database(), tempfile::tempdir().unwrap());
        let db = Database::builder().store(store).open_read_only(&dir).unwrap();
        Rows::stored().edit(&open(store, &dir), &[Edit::Update(1)]);
        Rows::stored().assert_held_by(&db);
        db.backup(&copy).unwrap();
        assert_eq!(format_of(&copy), 1, "{store:?}");
        Rows::stored().assert_held_by(&open(store, &copy));
    }
}

#[test]
fn transactions_that_commit_no_write_leave_format_1() {
    for store in STORES {
        let dir = copy_of_the_database();
        let db = open(store, &dir);
        let hits = Tables::open(&db).hits;
        let (mut aborted, mut reader) = (db.begin(), db.begin());
        aborted.incr(&hits, &ip(1), 1).unwrap();
        drop(aborted);
        assert_eq!(reader.get(&hits, &ip(1)).unwrap(), Some(10));
        reader.commit().unwrap();
        db.close().unwrap();
        assert_eq!(format_of(&dir), 1, "{store:?}");
    }
}

#[test]
fn timestamps_that_are_wasted_leave_format_1() {
    for store in STORES {
        let dir = copy_of_the_database();
        let db = Database::builder().store(store).segment_bytes(1).open(&dir).unwrap();
        let mut overflowing = db.begin();
        overflowing.incr(&Tables::open(&db).hits, &ip(1), i64::MAX).unwrap();
        assert!(matches!(overflowing.commit(), Err(Error::Overflow { .. })));
        drop(db.begin_at(10_000).unwrap());
        db.close().unwrap();
        assert_eq!(format_of(&dir), 1, "{store:?}");
        let db = open(store, &dir);
        assert_eq!(db.snapshot().timestamp().get(), 10_000);
        Rows::stored().assert_held_by(&db);
    }
}

#[test]
fn a_failed_opening_leaves_format_1() {
    let dir = copy_of_the_database();
    let mut bytes = fs::read(dir.path().join(SEGMENT)).unwrap();
    bytes[50] ^= 0xff;
    fs::write(dir.path().join(SEGMENT), bytes).unwrap();
    for store in STORES {
        assert!(matches!(Database::builder().store(store).open(&dir), Err(Error::Corrupt { .. })));
        assert_eq!(format_of(&dir), 1, "{store:?}");
    }
}

#[test]
fn a_table_that_fails_to_open_leaves_format_1() {
    for store in STORES {
        let dir = copy_of_the_database();
        let db = open(store, &dir);
        assert!(matches!(db.table::<IpAddr, Counter>("hosts"), Err(Error::TypeMismatch { .. })));
        assert!(matches!(db.table::<IpAddr, Register<Host>>("hosts"), Err(Error::Decode { .. })));
        db.close().unwrap();
        assert_eq!(format_of(&dir), 1, "{store:?}");
        Rows::stored().assert_held_by(&open(store, &dir));
    }
}

#[test]
fn a_backup_leaves_the_original_in_format_1() {
    for store in STORES {
        let (dir, copy) = (copy_of_the_database(), tempfile::tempdir().unwrap());
        let db = open(store, &dir);
        db.backup(&copy).unwrap();
        db.close().unwrap();
        assert_eq!(format_of(&dir), 1, "{store:?}");
        Rows::stored().assert_held_by(&open(store, &copy));
    }
}

#[test]
fn a_checkpoint_with_nothing_to_write_leaves_format_1() {
    let dir = copy_of_the_database();
    // This retains all that follows the stored checkpoint.
    let db = Database::builder().retention(Retention::Everything).open(&dir).unwrap();
    db.checkpoint().unwrap();
    db.close().unwrap();
    assert_eq!(format_of(&dir), 1);
}

#[test]
fn the_first_commit_upgrades_before_it_returns() {
    for store in STORES {
        let (dir, mut rows) = (copy_of_the_database(), Rows::stored());
        let db = open(store, &dir);
        rows.edit(&db, &[Edit::Update(1)]);
        assert_eq!(format_of(&dir), 2, "open on {store:?}");
        db.close().unwrap();
        rows.assert_held_by(&open(store, &dir));
        assert_eq!(format_of(&dir), 2, "reopened on {store:?}");
    }
}

#[test]
fn a_new_table_upgrades() {
    for store in STORES {
        let dir = copy_of_the_database();
        open(store, &dir).table::<Uuid, Register<Host>>("spares").unwrap();
        assert_eq!(format_of(&dir), 2, "{store:?}");
        Rows::stored().assert_held_by(&open(store, &dir));
    }
}

#[test]
fn a_checkpoint_that_has_something_to_write_upgrades() {
    for step in [Step::CheckpointOpened, Step::CheckpointUnopened] {
        assert_eq!(format_of(&step.take(copy_of_the_database())), 2, "{step:?}");
    }
}
