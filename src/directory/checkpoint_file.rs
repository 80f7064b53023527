//! Writes records into a checkpoint's file.

use std::collections::BTreeMap;

use super::{Directory, NamedFile};
use crate::format::batch::{self, Draft, Kind, Site};
use crate::format::frame::{self, Update};
use crate::format::{FileName, Format, TableId};
use crate::timestamp::{Span, Stamps};
use crate::{Result, Timestamp};

const BATCH_BYTES: usize = 256 << 10;
/// The most that waits, for all tables together, to fill a batch.
const PENDING_BYTES: usize = 4 << 20;

/// Publishes the checkpoint at `at` with the records that `fill` pushes, and returns its size and
/// what `fill` did.
pub(crate) fn write_checkpoint<T>(
    dir: &Directory,
    salt: u64,
    at: Timestamp,
    fill: impl FnOnce(&mut CheckpointFile<'_>) -> Result<T>,
) -> Result<(u64, T)> {
    let name = FileName::Checkpoint(at);
    Ok(dir.publish(name, |file| {
        let mut checkpoint = CheckpointFile {
            file,
            site: Site { salt, file: name, offset: 0 },
            draft: Draft::default(),
            pending: BTreeMap::new(),
            pending_bytes: 0,
        };
        let filled = fill(&mut checkpoint)?;
        checkpoint.release_all()?;
        checkpoint.write_batch()?;
        let seal = batch::marker(Format::LATEST, Kind::Seal, at, checkpoint.site);
        file.write_at(checkpoint.site.offset, &seal)?;
        Ok((checkpoint.site.offset + seal.len() as u64, filled))
    })?)
}

pub(crate) struct CheckpointFile<'a> {
    file: &'a NamedFile,
    site: Site,
    draft: Draft,
    /// Each table's records are gathered, so that it can be read with little of the others.
    pending: BTreeMap<TableId, Run>,
    pending_bytes: usize,
}

/// Frames, of which the last is still open.
#[derive(Default)]
struct Run {
    frames: Vec<u8>,
    stamps: Option<Stamps>,
}

impl CheckpointFile<'_> {
    /// Adds an update. A table's stay in the order in which they came.
    pub fn push(&mut self, stamps: Stamps, update: Update<'_>) -> Result<()> {
        let run = self.pending.entry(update.table).or_default();
        let before = run.frames.len();
        match run.stamps.replace(stamps) {
            Some(open) if open == stamps => {}
            open => {
                open.inspect(|_| frame::push_commit(&mut run.frames));
                frame::push_begin(&mut run.frames, stamps);
            }
        }
        frame::push_update(&mut run.frames, update);
        self.pending_bytes += run.frames.len() - before;
        if run.frames.len() >= BATCH_BYTES {
            self.release(update.table)
        } else if self.pending_bytes >= PENDING_BYTES {
            self.release_all()
        } else {
            Ok(())
        }
    }

    fn release_all(&mut self) -> Result<()> {
        while let Some((&table, _)) = self.pending.first_key_value() {
            self.release(table)?;
        }
        Ok(())
    }

    fn release(&mut self, table: TableId) -> Result<()> {
        let Some(Run { mut frames, .. }) = self.pending.remove(&table) else { return Ok(()) };
        self.pending_bytes -= frames.len();
        frame::push_commit(&mut frames);
        self.draft.push(&frames);
        if self.draft.size() >= BATCH_BYTES { self.write_batch() } else { Ok(()) }
    }

    fn write_batch(&mut self) -> Result<()> {
        if !self.draft.is_empty() {
            let span = Span { start: Timestamp::ZERO, end: self.site.file.timestamp() };
            let batch = self.draft.finish(Format::LATEST, Kind::Data, span, self.site);
            self.file.write_at(self.site.offset, batch)?;
            self.site.offset += batch.len() as u64;
            self.draft.reset(4 * BATCH_BYTES);
        }
        Ok(())
    }
}
