//! Copies a prefix of a database, for backup, salvage and the repair of a torn tail. The copy has
//! the bytes, and so the format, of the original.

use super::reader::BatchReader;
use super::{Directory, End, NamedFile};
use crate::format::batch::{self, Header, Kind, Site};
use crate::format::manifest::Manifest;
use crate::format::{FileName, Format};
use crate::{Result, Timestamp};

/// Small batches are gathered into writes of about this size.
const WRITE_BYTES: usize = 1 << 20;

/// Makes `to`, which the caller has claimed, a database that ends at `end`. `on_file` is told of
/// each file before it is copied, and may stop the copy. The manifest goes last, so a copy that was
/// cut short does not open.
pub(crate) fn copy_prefix(
    from: &Directory,
    to: &Directory,
    mut manifest: Manifest,
    end: End,
    mut on_file: impl FnMut(FileName) -> Result<()>,
) -> Result<()> {
    let salt = manifest.salt;
    to.begin_copy(end.segment)?;
    for name in manifest.layers().map(FileName::covering) {
        on_file(name)?;
        let start = Site { salt, file: name, offset: 0 };
        to.publish(name, |copy| copy_batches(from, start, None, copy).map(drop))?;
    }
    manifest.segments.retain(|segment| segment.start <= end.segment);
    let clocks = manifest.segments.iter().skip(1).map(|next| next.start).chain([end.clock]);
    for (segment, clock) in manifest.segments.iter().zip(clocks) {
        on_file(FileName::Segment(segment.start))?;
        let end = End { format: segment.format(), clock, ..End::before_segment(segment.start) };
        copy_segment(from, to, salt, end)?;
    }
    to.write_manifest(&Manifest { durable_through: end.clock, ..manifest })?;
    Ok(())
}

/// Publishes in `to` a sealed copy of a segment as far as the clock of `end`.
pub(super) fn copy_segment(from: &Directory, to: &Directory, salt: u64, end: End) -> Result<()> {
    let start = Site { salt, file: FileName::Segment(end.segment), offset: 0 };
    Ok(to.publish(start.file, |copy| {
        let offset = match end.format {
            _ if end.clock > end.segment => copy_batches(from, start, Some(end.clock), copy)?,
            Format::One => 0,
            Format::Two => copy.start_segment(start)?,
        };
        copy.write_at(
            offset,
            &batch::marker(end.format, Kind::Seal, end.clock, Site { offset, ..start }),
        )
    })?)
}

/// Copies up to the batch that reaches `clock`, or else up to the seal, and returns the length.
///
/// Every batch is checked as it is copied: a seal will vouch for it, and a file may have been
/// damaged, or lost unsynced pages, since it was last read.
fn copy_batches(
    from: &Directory,
    start: Site,
    clock: Option<Timestamp>,
    copy: &NamedFile,
) -> Result<u64> {
    let mut reader = BatchReader::open(from, start.file, start.salt)?;
    let (mut written_bytes, mut pending) = (0, Vec::new());
    loop {
        let offset = written_bytes + pending.len() as u64;
        let is_early_seal = |header: &Header| clock.is_some() && header.kind == Kind::Seal;
        let batch = reader.batch_at(offset)?.filter(|batch| !is_early_seal(&batch.header));
        let batch = batch.ok_or_else(|| from.corrupt(start.file, offset))?;
        let is_last = match clock {
            Some(clock) => batch.header.span.end >= clock,
            None => batch.header.kind == Kind::Seal,
        };
        pending.extend_from_slice(batch.bytes);
        if is_last || pending.len() >= WRITE_BYTES {
            copy.write_at(written_bytes, &pending)?;
            written_bytes += pending.len() as u64;
            pending.clear();
        }
        if is_last {
            return Ok(written_bytes);
        }
    }
}
