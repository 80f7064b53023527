//! Reopening needs little more memory than the data does.

use anabranch::{Builder, Database};

use crate::support::*;
use crate::{Baseline, MIB, take_turn};

/// Enough that buffers of a fixed size do not count for much.
const DATA_BYTES: usize = 64 * MIB;

/// No segment ends, so no checkpoint takes the journal's place.
fn builder() -> Builder {
    Database::builder().segment_bytes(1 << 30)
}

fn text(write: usize, row_bytes: usize) -> String {
    format!("{write:0row_bytes$}")
}

/// Writes every row, and then the first six tenths of them again.
fn write_journal(db: &Database, row_bytes: usize) {
    let (table, rows) = (texts(db), DATA_BYTES / row_bytes);
    let (writes, per_commit) = (rows * 16 / 10, MIB / 4 / row_bytes);
    for first in (0..writes).step_by(per_commit) {
        let mut batch = first..writes.min(first + per_commit);
        commit(db, |tx| {
            batch.try_for_each(|write| {
                tx.put(&table, &((write % rows) as u64), text(write, row_bytes))
            })
        });
    }
}

fn peaks_near_what_it_settles_at(row_bytes: usize) {
    let _turn = take_turn();
    let (dir, baseline) = (tempfile::tempdir().unwrap(), Baseline::now());
    write_journal(&builder().open(&dir).unwrap(), row_bytes);
    baseline.assert_returns_within(MIB);

    let mut peak = 0;
    let (db, table) = while_repeating(
        || peak = peak.max(baseline.growth()),
        || {
            let db = builder().open(&dir).unwrap();
            assert!(db.stats().journal_bytes > DATA_BYTES as u64 * 3 / 2);
            let table = texts(&db);
            (db, table)
        },
    );
    let rows = DATA_BYTES / row_bytes;
    collect_down_to(&db, rows as u64);
    // Or keeping the whole journal in memory for good would pass.
    baseline.assert_returns_within(2 * DATA_BYTES);
    let settled = baseline.growth();
    assert!(peak <= settled * 3 / 2, "peaked at {peak} bytes, and settled at {settled}");
    assert_eq!(read(&db, &table, &0), Some(text(rows, row_bytes)));
    assert_eq!(read(&db, &table, &(rows as u64 - 1)), Some(text(rows - 1, row_bytes)));
}

#[test]
fn a_long_journal_of_small_rows_peaks_at_half_as_much_again_as_it_settles_at() {
    peaks_near_what_it_settles_at(256);
}

#[test]
fn a_long_journal_of_large_rows_peaks_at_half_as_much_again_as_it_settles_at() {
    peaks_near_what_it_settles_at(16 << 10);
}
