//! Running out of descriptors for a while does not halt the journal.

use std::fs::File;
use std::iter;
use std::path::Path;

use anabranch::{Database, Error};

use crate::files::last_segment;
use crate::os::{Resource, with_limit};
use crate::rows::*;
use crate::stages::{alone, crash, in_stages};
use crate::support::eventually;

const SEGMENT_BYTES: u64 = 8 << 10;

/// A database with one row, whose commit shows that the journal has its segment open.
fn start(dir: &Path) -> (Database, Rows) {
    let db = Database::builder().segment_bytes(SEGMENT_BYTES).open(dir).unwrap();
    let table = rows(&db);
    put_each(&db, &table, 0..1);
    (db, table)
}

#[test]
fn commits_go_on_in_a_full_segment_and_a_new_one_starts_when_descriptors_return() {
    alone(|dir| {
        let (db, table) = start(dir);
        let (segment, mut count) = (last_segment(dir), 40);
        with_limit(Resource::Descriptors, 0, || {
            put_each(&db, &table, 1..count);
            assert!(segment.metadata().unwrap().len() > 4 * SEGMENT_BYTES);
        });
        eventually("there is a new segment", || {
            put(&db, &table, count).unwrap();
            count += 1;
            last_segment(dir) > segment
        });
        db.close().unwrap();
        assert_opens_with(dir, 0..count);
    });
}

#[test]
fn a_checkpoint_or_a_backup_without_descriptors_fails_and_does_not_halt() {
    alone(|root| {
        let dir = root.join("data");
        let (db, table) = start(&dir);
        with_limit(Resource::Descriptors, 0, || {
            assert_fails!(db.checkpoint(), Error::Io { .. });
            assert_fails!(db.backup(root.join("copy")), Error::Io { .. });
            put_each(&db, &table, 1..3);
        });
        db.checkpoint().unwrap();
        assert!(db.stats().checkpoints > 0);
        put_each(&db, &table, 3..5);
        db.close().unwrap();
        assert_opens_with(&dir, 0..5);
    });
}

/// With one or two to spare, starting a segment fails part of the way through, and may leave files.
#[test]
fn no_commit_fails_or_is_lost_in_a_crash_however_few_descriptors_are_spare() {
    const SPARE: [usize; 4] = [0, 1, 2, 3];
    let run_short = |root: &Path| {
        let databases = SPARE.map(|spare| start(&root.join(spare.to_string())));
        for (spare, (db, table)) in SPARE.into_iter().zip(&databases) {
            with_spare_descriptors(spare, || {
                put_each(db, table, 1..20);
                assert!(matches!(db.checkpoint(), Ok(()) | Err(Error::Io { .. })));
                put_each(db, table, 20..30);
            });
        }
        crash()
    };
    let reopen = |root: &Path| {
        SPARE.iter().for_each(|spare| assert_opens_with(&root.join(spare.to_string()), 0..30));
    };
    in_stages(&[&run_short, &reopen]);
}

fn with_spare_descriptors(spare: usize, body: impl FnOnce()) {
    with_limit(Resource::Descriptors, 128, || {
        let mut taken: Vec<_> = iter::from_fn(|| File::open("/dev/null").ok()).collect();
        taken.truncate(taken.len() - spare);
        body();
    });
}
