//! The cheapest scan, for a caller that only looks at each entry.

use std::ops::ControlFlow;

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
    let mut left = limit;
    Ok(snapshot.range_with(table, from.., |key, value| {
        visit(key, value);
        left -= 1;
        if left == 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    })?)
}
