//! A sample of the stored rows, from which to tell how large a new checkpoint would be.
//!
//! Deleting a row or emptying it adds little to the journal, so by the journal's size alone it would
//! never be noticed. A size for every key would cost memory; this costs nothing for a commit.

use std::collections::BTreeMap;

use crate::codec::EncodedBuf;
use crate::engine::Rows;
use crate::format::TableId;
use crate::format::frame::{Change, Update};
use crate::{Result, Timestamp};

/// There are between half of this and all of it, which puts an estimate within a few percent.
const MAX_PICKS: usize = 256;
const FIRST_STRIDE_BYTES: u64 = 4 << 10;

/// The row at every `stride_bytes`-th byte, so that each counts by its size.
pub(super) struct Sample {
    picks: Vec<Pick>,
    stride_bytes: u64,
    total_bytes: u64,
    rows: u64,
}

#[derive(Clone, PartialEq)]
struct Pick {
    table: TableId,
    key: EncodedBuf,
    payload_bytes: usize,
    row_bytes: usize,
}

/// What has become of the sampled rows.
pub(super) struct Estimate {
    pub bytes: u64,
    /// How many of those in open tables are left, and the mean size that they all had.
    pub open_rows: u64,
    pub mean_row_bytes: u64,
}

/// About what a frame adds to a key and its payload.
const OVERHEAD_BYTES: usize = 8;

impl Default for Sample {
    fn default() -> Self {
        Self { picks: Vec::new(), stride_bytes: FIRST_STRIDE_BYTES, total_bytes: 0, rows: 0 }
    }
}

impl Sample {
    #[inline]
    pub fn push(&mut self, update: &Update<'_>) {
        // It goes with its key's state, which counts for both.
        if update.change == Change::Deadline {
            return;
        }
        let payload_bytes = update.payload.bytes.len();
        let row_bytes = update.key.bytes.len() + payload_bytes + OVERHEAD_BYTES;
        self.rows += 1;
        self.total_bytes += row_bytes as u64;
        while self.picks.len() as u64 * self.stride_bytes < self.total_bytes {
            self.picks.push(Pick {
                table: update.table,
                key: update.key.to_buf(),
                payload_bytes,
                row_bytes,
            });
            if self.picks.len() == MAX_PICKS {
                self.picks = self.picks.drain(..).step_by(2).collect();
                self.stride_bytes *= 2;
            }
        }
    }

    /// The rows at `at`, which the caller has pinned. They were sampled at `since`.
    pub fn estimate(
        &self,
        open_tables: &BTreeMap<TableId, &dyn Rows>,
        since: Timestamp,
        at: Timestamp,
    ) -> Result<Estimate> {
        let (mut bytes, mut open_rows, mut state) = (0.0, 0.0, Vec::new());
        for repeats in self.picks.chunk_by(Pick::eq) {
            let (pick, key) = (&repeats[0], repeats[0].key.as_encoded());
            let rows = (repeats.len() as u64 * self.stride_bytes) as f64 / pick.row_bytes as f64;
            let table = open_tables.get(&pick.table);
            let mut row_bytes = pick.row_bytes;
            if let Some(table) =
                table.filter(|table| table.last_write(key).is_none_or(|ct| ct >= since))
            {
                state.clear();
                if table.encode_state(key, at, &mut state)?.is_none() {
                    continue;
                }
                row_bytes -= pick.payload_bytes.saturating_sub(state.len());
            }
            bytes += rows * row_bytes as f64;
            open_rows += if table.is_some() { rows } else { 0.0 };
        }
        let mean_row_bytes = self.total_bytes / self.rows.max(1);
        Ok(Estimate { bytes: bytes as u64, open_rows: open_rows as u64, mean_row_bytes })
    }
}
