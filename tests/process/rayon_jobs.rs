//! Calls from the user's rayon jobs finish. A rayon thread that waits for another pool runs its own
//! pool's jobs meanwhile, so one that held a lock would meet that lock again.

use std::ops::Range;
use std::path::Path;

use anabranch::Database;
use rayon::ThreadPoolBuilder;
use rayon::prelude::*;

use crate::rows::*;
use crate::stages::alone;

const NAMES: [&str; 6] = ["a", "b", "c", "d", "e", "f"];
/// Enough for a table to be loaded by several threads.
const KEYS: Range<u64> = 0..1500;

fn fill_tables(db: &Database) {
    for name in NAMES {
        fill(db, &open_table(db, name).unwrap(), KEYS, ROW_BYTES);
    }
}

fn assert_has_tables(db: &Database) {
    for name in NAMES {
        assert_holds(db, &open_table(db, name).unwrap(), KEYS);
    }
}

/// Runs `work` in the global pool, and in one whose only thread nothing can relieve.
fn in_each_pool(work: impl Fn() + Sync) {
    work();
    ThreadPoolBuilder::new().num_threads(1).build().unwrap().install(&work);
}

#[test]
fn stored_tables_open_from_parallel_jobs() {
    alone(|dir| {
        let db = Database::open(dir).unwrap();
        fill_tables(&db);
        db.close().unwrap();
        // From the journal, and then from a checkpoint.
        for _ in 0..2 {
            in_each_pool(|| {
                let db = Database::open(dir).unwrap();
                // Each name twice, so that jobs also meet on one table.
                let names = NAMES.repeat(2);
                let tables: Vec<_> = names.par_iter().map(|name| open_table(&db, name)).collect();
                tables.into_iter().for_each(|table| assert_holds(&db, &table.unwrap(), KEYS));
            });
            Database::open(dir).unwrap().checkpoint().unwrap();
        }
    });
}

/// Has each job commit a row, and then take a checkpoint and a backup, which must hold that row.
fn checkpoint_and_back_up_in_jobs(db: &Database, root: &Path) {
    let copies = tempfile::tempdir_in(root).unwrap();
    let copy = |job: u64| copies.path().join(job.to_string());
    (0..3).into_par_iter().for_each(|job| {
        open_table(db, NAMES[job as usize]).unwrap();
        put(db, &rows(db), job).unwrap();
        db.checkpoint().unwrap();
        db.backup(copy(job)).unwrap();
    });
    for job in 0..3 {
        let db = Database::open(copy(job)).unwrap();
        assert!(keys(&db, &rows(&db)).contains(&job));
        assert_has_tables(&db);
    }
}

#[test]
fn checkpoints_and_backups_finish_in_parallel_jobs() {
    alone(|root| {
        let dir = root.join("data");
        fill_tables(&Database::open(&dir).unwrap());
        // Reopened, so that some tables are loaded meanwhile and the others are carried over.
        in_each_pool(|| checkpoint_and_back_up_in_jobs(&Database::open(&dir).unwrap(), root));
    });
}

#[test]
fn backups_of_a_database_in_memory_finish_in_parallel_jobs() {
    alone(|root| {
        let db = Database::builder().in_memory();
        fill_tables(&db);
        in_each_pool(|| checkpoint_and_back_up_in_jobs(&db, root));
    });
}
