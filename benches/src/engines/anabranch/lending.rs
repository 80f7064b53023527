//! The cheapest scan, for a caller that only looks at each entry.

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
    visit: impl FnMut(&K, &Blob),
) -> Result<()> {
    // `range` is the only ordered scan that the library has.
    super::cloning::scan(snapshot, table, from, limit, visit)
}
