//! Writes records into the file of a checkpoint or an increment.

use std::collections::BTreeMap;

use super::{Directory, NamedFile};
use crate::Result;
use crate::format::batch::{self, Draft, Kind, Site};
use crate::format::frame::{self, Update};
use crate::format::{FileName, Format, TableId};
use crate::timestamp::{Span, Stamps};

const BATCH_BYTES: usize = 256 << 10;
/// The most that waits, for all tables together, to fill a batch.
const PENDING_BYTES: usize = 4 << 20;

/// Publishes the layer that covers `span` with the records that `fill` pushes, and returns what `fill` did.
pub(crate) fn write_checkpoint<T>(
    dir: &Directory,
    salt: u64,
    span: Span,
    fill: impl FnOnce(&mut CheckpointFile<'_>) -> Result<T>,
) -> Result<(Layout, T)> {
    let name = FileName::covering(span);
    Ok(dir.publish(name, |file| {
        let mut checkpoint = CheckpointFile {
            file,
            span,
            run_offsets: Vec::new(),
            site: Site { salt, file: name, offset: 0 },
            draft: Draft::default(),
            pending: BTreeMap::new(),
            pending_bytes: 0,
        };
        let filled = fill(&mut checkpoint)?;
        checkpoint.release_all()?;
        checkpoint.write_batch()?;
        let seal = batch::marker(Format::LATEST, Kind::Seal, span.end, checkpoint.site);
        file.write_at(checkpoint.site.offset, &seal)?;
        let size_bytes = checkpoint.site.offset + seal.len() as u64;
        Ok((Layout { size_bytes, run_offsets: checkpoint.run_offsets }, filled))
    })?)
}

/// Where a payload will be, which is known only once its run is written.
#[derive(Clone, Copy)]
pub(crate) struct Spot {
    run: u32,
    /// A run ends with the first record that makes it a batch long, so this is small.
    offset: u32,
}

pub(crate) struct Layout {
    pub size_bytes: u64,
    run_offsets: Vec<u64>,
}

impl Layout {
    pub fn offset_of(&self, spot: Spot) -> u64 {
        self.run_offsets[spot.run as usize] + u64::from(spot.offset)
    }
}

pub(crate) struct CheckpointFile<'a> {
    file: &'a NamedFile,
    span: Span,
    run_offsets: Vec<u64>,
    site: Site,
    draft: Draft,
    /// Each table's records are gathered, so that it can be read with little of the others.
    pending: BTreeMap<TableId, Run>,
    pending_bytes: usize,
}

/// Frames, of which the last is still open.
struct Run {
    number: u32,
    frames: Vec<u8>,
    stamps: Option<Stamps>,
}

impl CheckpointFile<'_> {
    /// Adds an update. A table's stay in the order in which they came.
    pub fn push(&mut self, stamps: Stamps, update: Update<'_>) -> Result<Spot> {
        let run = self.pending.entry(update.table).or_insert_with(|| {
            self.run_offsets.push(0);
            Run { number: self.run_offsets.len() as u32 - 1, frames: Vec::new(), stamps: None }
        });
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
        let offset = (run.frames.len() - update.payload.bytes.len()) as u32;
        let spot = Spot { run: run.number, offset };
        if run.frames.len() >= BATCH_BYTES {
            self.release(update.table)?;
        } else if self.pending_bytes >= PENDING_BYTES {
            self.release_all()?;
        }
        Ok(spot)
    }

    fn release_all(&mut self) -> Result<()> {
        while let Some((&table, _)) = self.pending.first_key_value() {
            self.release(table)?;
        }
        Ok(())
    }

    fn release(&mut self, table: TableId) -> Result<()> {
        let Some(Run { number, mut frames, .. }) = self.pending.remove(&table) else {
            return Ok(());
        };
        self.pending_bytes -= frames.len();
        frame::push_commit(&mut frames);
        self.run_offsets[number as usize] = self.site.offset + self.draft.size() as u64;
        self.draft.push(&frames);
        if self.draft.size() >= BATCH_BYTES { self.write_batch() } else { Ok(()) }
    }

    fn write_batch(&mut self) -> Result<()> {
        if !self.draft.is_empty() {
            let batch = self.draft.finish(Format::LATEST, Kind::Data, self.span, self.site);
            self.file.write_at(self.site.offset, batch)?;
            self.site.offset += batch.len() as u64;
            self.draft.reset(4 * BATCH_BYTES);
        }
        Ok(())
    }
}
