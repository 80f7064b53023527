//! Appends batches to the last segment, and starts new ones.

use crate::directory::{End, Files, NamedFile, Unpublished};
use crate::disk::Mode;
use crate::format::batch::{self, Draft, Kind, Site};
use crate::format::{FileName, Format, Position};
use crate::sync::Arc;
use crate::timestamp::Span;
use crate::{Result, Timestamp};

/// A sync that must also record a new file length takes about twice as long. So a small batch that
/// extends the file writes zeros after itself, as much again as the segment holds but within these
/// bounds, for the next batches to overwrite.
const MIN_ZEROED_BYTES: u64 = 4 << 10;
const MAX_ZEROED_BYTES: u64 = 256 << 10;
/// For a batch above this size the data costs more than the length, and zeros would not repay.
const SMALL_BATCH_BYTES: u64 = 32 << 10;

/// A growing segment is finished at this share of the journal, or at this size.
const GROWN_SHARE: u64 = 8;
const MAX_GROWN_BYTES: u64 = 1 << 30;

#[derive(Clone, Copy)]
pub(crate) struct SegmentSize {
    pub bytes: u64,
    /// Whether it goes up with the journal's, so that a large one is not in too many files to keep open.
    pub grows: bool,
}

pub(super) struct SegmentWriter {
    files: Arc<Files>,
    file: NamedFile,
    end: End,
    file_bytes: u64,
    size: SegmentSize,
    /// Whether the last thing in the file is a batch of data.
    needs_seal: bool,
}

impl SegmentWriter {
    pub fn open(files: Arc<Files>, end: End, size: SegmentSize) -> Result<Self> {
        let file = files.dir.open(FileName::Segment(end.segment), Mode::Write)?;
        Ok(Self { files, file_bytes: file.size()?, file, end, size, needs_seal: false })
    }

    pub fn end(&self) -> End {
        self.end
    }

    /// Writes and syncs a batch that takes the clock to `clock`, over the seal if there is one.
    pub fn append(&mut self, draft: &mut Draft, clock: Timestamp) -> Result<Position> {
        // A wasted timestamp is no reason to end the chance of going back to the older release.
        if self.end.format != Format::LATEST && !draft.is_empty() {
            self.start_segment()?;
        }
        let (site, span) = (self.site(), Span { start: self.end.clock, end: clock });
        let batch = draft.finish(self.end.format, Kind::Data, span, site);
        let batch_end = site.offset + batch.len() as u64;
        self.file.write_at(site.offset, batch)?;
        if batch_end > self.file_bytes {
            self.file_bytes = batch_end;
            if batch.len() as u64 <= SMALL_BATCH_BYTES {
                let zeroed_bytes = batch_end.clamp(MIN_ZEROED_BYTES, MAX_ZEROED_BYTES);
                self.file.write_at(batch_end, &vec![0; zeroed_bytes as usize])?;
                self.file_bytes += zeroed_bytes;
            }
        }
        self.file.sync()?;
        // Or it would be acknowledged although its directory has been removed.
        self.files.dir.check_lock()?;
        self.end = End { offset: batch_end, clock, ..self.end };
        self.needs_seal = true;
        self.files.note_end(self.end);
        Ok(Position { file: site.file, offset: site.offset })
    }

    pub fn is_full(&self) -> bool {
        let (bytes, grown) = (self.end.data_bytes(), || self.files.journal_bytes() / GROWN_SHARE);
        self.end.format == Format::LATEST
            && bytes >= self.size.bytes
            && (!self.size.grows || bytes >= MAX_GROWN_BYTES.min(grown()))
    }

    /// Starts a new segment, unless this one is empty. If that has changed nothing, this one can go on.
    pub fn rotate(&mut self) -> Result<(), Unpublished> {
        if self.end.clock > self.end.segment { self.start_segment() } else { Ok(()) }
    }

    fn start_segment(&mut self) -> Result<(), Unpublished> {
        self.file = self.files.add_segment(self.end.clock)?;
        self.end = End::of_new_segment(self.end.clock);
        (self.file_bytes, self.needs_seal) = (self.end.offset, false);
        Ok(())
    }

    /// Records how far the journal is synced, so that no damage to it is taken for a torn tail. The
    /// seal spares the next opening a repair, and needs no sync: losing it costs only that repair.
    pub fn seal(&mut self) -> Result<()> {
        check_files(&self.files)?;
        let End { format, offset, clock, .. } = self.end;
        if self.needs_seal {
            self.file.write_at(offset, &batch::marker(format, Kind::Seal, clock, self.site()))?;
        }
        if self.files.read_manifest(|it| it.durable_through < clock || it.has_appendix) {
            self.files.amend(|manifest| manifest.durable_through = clock)?;
        }
        Ok(())
    }

    fn site(&self) -> Site {
        let file = FileName::Segment(self.end.segment);
        Site { salt: self.files.salt, file, offset: self.end.offset }
    }
}

/// Fails if someone has removed a file without which no later commit could be found again.
pub(super) fn check_files(files: &Files) -> Result<()> {
    let needed = [FileName::Lock, FileName::Manifest, FileName::Segment(files.last_segment())];
    needed.into_iter().try_for_each(|name| files.dir.check_present(name))
}
