//! The one kind of table that these tests use, since each further one is slow to compile.

use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use anabranch::types::Register;
use anabranch::{Builder, Database, Durability, Result, StoreKind, Table, Timestamp};
use serde_bytes::ByteBuf;

use crate::support::{commit, contents, pending};

pub type Rows = Table<u64, Register<ByteBuf>>;

pub const ROW_BYTES: usize = 1 << 10;

/// Writes to the journal only when it is asked to.
pub fn never_syncing() -> Builder {
    Database::builder().durability(Durability::Periodic(Duration::MAX))
}

/// Goes to the files for every read.
pub fn journal_store() -> Builder {
    Database::builder().store(StoreKind::Journal).cache_bytes(0)
}

pub fn open_table(db: &Database, name: &str) -> Result<Rows> {
    db.table(name)
}

#[track_caller]
pub fn rows(db: &Database) -> Rows {
    open_table(db, "rows").unwrap()
}

/// Bytes that differ from key to key, and that no encoding can shrink.
pub fn value(key: u64, bytes: usize) -> ByteBuf {
    let mut value = ByteBuf::from(vec![0; bytes]);
    fastrand::Rng::with_seed(key).fill(&mut value);
    value
}

/// Commits the key's usual value.
pub fn put(db: &Database, table: &Rows, key: u64) -> Result<Timestamp> {
    pending(db, |tx| tx.put(table, &key, value(key, ROW_BYTES))).commit()
}

/// One commit for each key.
#[track_caller]
pub fn put_each(db: &Database, table: &Rows, keys: Range<u64>) {
    for key in keys {
        put(db, table, key).unwrap();
    }
}

/// One commit for all the keys, with values of this size.
#[track_caller]
pub fn fill(db: &Database, table: &Rows, mut keys: Range<u64>, bytes: usize) {
    commit(db, |tx| keys.try_for_each(|key| tx.put(table, &key, value(key, bytes))));
}

/// The table's keys in order, each checked to have its usual value.
#[track_caller]
pub fn keys(db: &Database, table: &Rows) -> Vec<u64> {
    let check = |(key, found)| {
        assert!(found == value(key, ROW_BYTES), "row {key} has another value");
        key
    };
    contents(db, table).into_iter().map(check).collect()
}

#[track_caller]
pub fn assert_holds(db: &Database, table: &Rows, expected: Range<u64>) {
    assert_eq!(keys(db, table), Vec::from_iter(expected));
}

#[track_caller]
pub fn assert_opens_with(dir: &Path, expected: Range<u64>) {
    let db = Database::open(dir).unwrap();
    assert_holds(&db, &rows(&db), expected);
    db.close().unwrap();
}
