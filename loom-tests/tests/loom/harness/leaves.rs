//! Tells the shape of a tree from outside, so that a test can confirm a split or a merge.

use std::ops::ControlFlow;

use anabranch_loom::internals::locks_read;
use anabranch_loom::types::Balance;
use anabranch_loom::{OrderedTable, Snapshot};

/// How many leaves a scan goes through, which leaves out dead ones. Nothing else may be running.
pub fn count(snapshot: &Snapshot, table: &OrderedTable<u8, Balance>) -> usize {
    let before = locks_read();
    snapshot.range_with(table, .., |_, _| ControlFlow::Continue(())).unwrap();
    // It locks the branches and then the leaf, for each.
    (locks_read() - before) / 2
}
