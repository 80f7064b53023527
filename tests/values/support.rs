//! Short ways to open and use a database.

use std::path::Path;
use std::time::Duration;

use anabranch::types::DataType;
use anabranch::{
    Builder, Database, Durability, Isolation, Key, Result, Retention, StoreKind, Table, Transaction,
};

pub const STORES: [StoreKind; 2] = [StoreKind::Map, StoreKind::Journal];

/// With no cache each read of the journal store decodes, and with small segments it writes increments.
pub fn builder(store: StoreKind) -> Builder {
    let periodic = Durability::Periodic(Duration::from_millis(20));
    let builder =
        Database::builder().store(store).durability(periodic).retention(Retention::Latest);
    match store {
        StoreKind::Journal => builder.cache_bytes(0).segment_bytes(1 << 10),
        _ => builder,
    }
}

pub fn whole_history() -> Builder {
    builder(StoreKind::Journal).retention(Retention::Everything)
}

#[track_caller]
pub fn open(store: StoreKind, dir: impl AsRef<Path>) -> Database {
    builder(store).open(dir).unwrap()
}

#[track_caller]
pub fn commit(db: &Database, updates: impl FnMut(&mut Transaction) -> Result<()>) {
    db.transact(Isolation::Causal, updates).unwrap();
}

/// The table's present rows, by key.
pub fn rows<K: Key + Ord, D: DataType>(
    db: &Database,
    table: &Table<K, D>,
) -> Result<Vec<(K, D::Value)>> {
    let mut all = db.snapshot().iter(table)?.collect::<Result<Vec<_>>>()?;
    all.sort_by(|(left, _), (right, _)| left.cmp(right));
    Ok(all)
}
