//! Creating a table costs the same however many there are, and is durable.

use std::path::Path;

use anabranch::types::Counter;
use anabranch::{Database, Error};

use crate::rows::open_table;
use crate::stages::{crash, in_stages};

fn name(number: u64) -> String {
    format!("tenant-{number:05}")
}

fn create_tables(dir: &Path, count: u64) -> Database {
    let db = Database::open(dir).unwrap();
    for number in 0..count {
        open_table(&db, &name(number)).unwrap();
    }
    db
}

#[cfg(target_os = "linux")]
#[test]
fn the_bytes_written_grow_linearly_with_the_tables_created() {
    fn bytes_written() -> u64 {
        let counts = std::fs::read_to_string("/proc/self/io").unwrap();
        counts.lines().find_map(|line| line.strip_prefix("wchar: ")).unwrap().parse().unwrap()
    }
    crate::stages::alone(|root| {
        let [few, many] = [500, 2000].map(|count| {
            let before = bytes_written();
            create_tables(&root.join(count.to_string()), count).close().unwrap();
            bytes_written() - before
        });
        // Linear growth gives 4 times as much, and quadratic 16.
        assert!(many < 7 * few, "500 tables wrote {few} bytes, and 2,000 wrote {many}");
    });
}

#[test]
fn every_table_that_was_created_exists_after_a_crash_though_it_has_no_row() {
    const TABLES: u64 = 2000;
    let create = |dir: &Path| {
        let _db = create_tables(dir, TABLES);
        crash()
    };
    let reopen = |dir: &Path| {
        let db = Database::open(dir).unwrap();
        for number in 0..TABLES {
            // With its own type, a table that was lost would just be created again.
            assert_fails!(db.table::<u64, Counter>(&name(number)), Error::TypeMismatch { .. });
        }
        db.checkpoint().unwrap();
    };
    // Twice, so that they also outlive the recovery and a checkpoint.
    in_stages(&[&create, &reopen, &reopen]);
}
