//! The scan that gives the caller a copy of each entry.

use anyhow::Result;

use super::library::types::Lww;
use super::library::{Key, OrderedTable, Snapshot};
use crate::data::Blob;

/// Visits up to `limit` entries, at least one, in key order from `from`.
#[inline]
pub fn scan<K: Key + Ord>(
    snapshot: &Snapshot,
    table: &OrderedTable<K, Lww<Blob>>,
    from: K,
    limit: usize,
    mut visit: impl FnMut(&K, &Blob),
) -> Result<()> {
    for entry in snapshot.range(table, from..)?.take(limit) {
        let (key, value) = entry?;
        visit(&key, &value);
    }
    Ok(())
}
