//! Reads a directory's checkpoint, increments and journal in commit order, changing nothing.
//!
//! A batch is synced before the next is written, so only the last one of the last segment can be
//! torn. An invalid batch anywhere else, or with a valid header after it, is corruption.

use super::reader::{Batch, BatchReader, Remainder};
use super::{Directory, NEW_SEGMENT_BYTES};
use crate::format::batch::{HEADER_BYTES, Kind, SECTOR_BYTES};
use crate::format::frame::{self, Record};
use crate::format::manifest::{Manifest, SegmentInfo};
use crate::format::{FileName, Format, Position};
use crate::timestamp::Span;
use crate::{Result, Timestamp};

/// Where a prefix of the journal ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct End {
    /// The start of its last segment, and the format of that.
    pub segment: Timestamp,
    pub format: Format,
    /// Where that segment's next batch goes.
    pub offset: u64,
    pub clock: Timestamp,
}

impl End {
    pub fn of_new_segment(start: Timestamp) -> Self {
        Self { format: Format::LATEST, offset: NEW_SEGMENT_BYTES, ..Self::before_segment(start) }
    }

    pub fn before_segment(start: Timestamp) -> Self {
        Self { segment: start, format: Format::One, offset: 0, clock: start }
    }

    /// What the segment holds besides its header.
    pub fn data_bytes(self) -> u64 {
        match self.format {
            Format::One => self.offset,
            Format::Two => self.offset.saturating_sub(NEW_SEGMENT_BYTES),
        }
    }
}

/// What a replay reports, in order.
pub(crate) enum Found<'a> {
    /// An update, with the position from which its offsets count. The layers' come first.
    /// Journal records that those already cover are left out, as are dropped tables.
    Record(&'a Record<'a>, &'a Position),
    /// The journal is intact up to here.
    Progress(End),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Replayed {
    pub end: End,
    /// Whether the last segment was closed properly, so that all of it is known to be durable.
    pub clean: bool,
}

pub(crate) type Visit<'v> = dyn FnMut(Found<'_>) -> Result<()> + 'v;

/// The files that a manifest names.
#[derive(Clone, Copy)]
pub(crate) struct Replay<'a> {
    dir: &'a Directory,
    manifest: &'a Manifest,
    /// The layers up to here are left out.
    from: Timestamp,
    /// Where to stop, in a journal that is durable so far and is still being written.
    until: Option<Timestamp>,
}

impl<'a> Replay<'a> {
    pub fn new(dir: &'a Directory, manifest: &'a Manifest) -> Self {
        Self { dir, manifest, from: Timestamp::ZERO, until: None }
    }

    /// Without the layers that end at or before `clock`.
    pub fn above(self, clock: Timestamp) -> Self {
        Self { from: clock, ..self }
    }

    /// Only the commits below `clock`.
    pub fn until(self, clock: Timestamp) -> Self {
        Self { until: Some(clock), ..self }
    }

    pub fn all(self, visit: &mut Visit<'_>) -> Result<Replayed> {
        self.layers().try_for_each(|layer| self.layer(layer, visit))?;
        self.journal(visit)
    }

    pub fn layers(self) -> impl Iterator<Item = Span> {
        self.manifest.layers().filter(move |layer| layer.start >= self.from)
    }

    pub fn layer(self, span: Span, visit: &mut Visit<'_>) -> Result<()> {
        let file = FileName::covering(span);
        let mut reader = BatchReader::open(self.dir, file, self.manifest.salt)?;
        let mut offset = 0;
        loop {
            let batch = reader.batch_at(offset)?;
            let Batch { header, payload, .. } =
                batch.ok_or_else(|| self.dir.corrupt(file, offset))?;
            if header.kind == Kind::Seal {
                return Ok(());
            }
            // The checksum covers only one end of the name.
            if header.span.start != span.start {
                return Err(self.dir.corrupt(file, offset));
            }
            self.records(payload, Position { file, offset }, span, visit)?;
            offset += header.batch_bytes();
        }
    }

    pub fn journal(self, visit: &mut Visit<'_>) -> Result<Replayed> {
        let mut replayed = Replayed { end: End::before_segment(Timestamp::ZERO), clean: true };
        let mut segments = self.manifest.segments.iter().peekable();
        while let Some(segment) = segments.next() {
            replayed = self.segment(segment, segments.peek().map(|next| next.start), visit)?;
            if self.has_reached(replayed.end) {
                return Ok(replayed);
            }
        }
        // A checkpoint too is named only once the journal is durable up to it.
        let durable = self.manifest.durable_through.max(self.manifest.history_start());
        if replayed.end.clock < durable || self.until.is_some() {
            return Err(self
                .dir
                .corrupt(FileName::Segment(replayed.end.segment), replayed.end.offset));
        }
        Ok(replayed)
    }

    /// Where the journal ends, from its last segment alone.
    pub fn last_segment(self) -> Result<Option<Replayed>> {
        let last = self.manifest.segments.last();
        last.map(|segment| self.segment(segment, None, &mut |_| Ok(()))).transpose()
    }

    fn has_reached(self, end: End) -> bool {
        self.until.is_some_and(|clock| end.clock >= clock)
    }

    fn segment(
        self,
        segment: &SegmentInfo,
        next_start: Option<Timestamp>,
        visit: &mut Visit<'_>,
    ) -> Result<Replayed> {
        let file = FileName::Segment(segment.start);
        let mut reader = BatchReader::open(self.dir, file, self.manifest.salt)?;
        let mut end = End { format: segment.format(), ..End::before_segment(segment.start) };
        // An empty segment of format 1 gets its header just before the manifest says so.
        if reader.batch_at(0)?.is_some_and(|batch| batch.header.kind == Kind::Start) {
            end.offset = NEW_SEGMENT_BYTES;
        } else if segment.has_header {
            return Err(self.dir.corrupt(file, 0));
        }
        let is_finished = |end: End| Some(end.clock) == next_start || self.has_reached(end);
        let mut sealed = false;
        visit(Found::Progress(end))?;
        while !is_finished(end) && !sealed {
            let Some(Batch { header, payload, .. }) = reader.batch_at(end.offset)? else { break };
            if header.span.start != end.clock || next_start.is_some_and(|at| header.span.end > at) {
                return Err(self.dir.corrupt(file, end.offset));
            }
            sealed = header.kind == Kind::Seal;
            if !sealed {
                self.records(payload, Position { file, offset: end.offset }, header.span, visit)?;
                end.offset += header.batch_bytes();
                end.clock = header.span.end;
                visit(Found::Progress(end))?;
            }
        }
        if is_finished(end) {
            return Ok(Replayed { end, clean: true });
        }
        if next_start.is_some() || reader.remainder(end.offset)? == Remainder::LaterBatch {
            return Err(self.dir.corrupt(file, end.offset));
        }
        let after_seal = end.offset + if sealed { SECTOR_BYTES as u64 } else { 0 };
        let is_empty = end.clock == end.segment;
        let clean = (sealed || is_empty) && reader.remainder(after_seal)? == Remainder::Zeros;
        Ok(Replayed { end, clean })
    }

    /// Reports the records in the batch at `batch`, whose commits must lie in `span`.
    fn records(
        self,
        payload: &[u8],
        batch: Position,
        span: Span,
        visit: &mut Visit<'_>,
    ) -> Result<()> {
        let is_journal = matches!(batch.file, FileName::Segment(_));
        let from = if is_journal { self.manifest.history_start() } else { Timestamp::ZERO };
        let wanted = from..self.until.unwrap_or(span.end);
        let mut earliest = span.start;
        let (corrupt, start) =
            (|| self.dir.corrupt(batch.file, batch.offset), batch.plus(HEADER_BYTES));
        frame::for_each_record(
            payload,
            |_| corrupt(),
            |record| {
                let (ct, table) = (record.stamps.ct, record.update.table.0.get() as usize);
                if !(earliest..span.end).contains(&ct) || table > self.manifest.used_ids() {
                    return Err(corrupt());
                }
                // A checkpoint is ordered by table, and only the journal by timestamp.
                if is_journal {
                    earliest = ct;
                }
                let counts = wanted.contains(&ct) && self.manifest.is_live(record.update.table);
                if counts { visit(Found::Record(record, &start)) } else { Ok(()) }
            },
        )
    }
}
