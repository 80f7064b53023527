//! Takes a durable prefix of a directory that may have a writer, with no lock and no change.
//!
//! ```text
//! read the manifest ── open its files ── walk the last segment ── read the manifest again ── sync
//! ```
//!
//! Only the end of the last segment ever changes in place, and an open file outlasts its name. So
//! what is left to decide is where that segment [ends](super::tail), and whether an oddity is damage or
//! the writer's progress, which the second reading tells. Damage is kept as it is, for replay to report.

use std::io;

use super::frozen::{Frozen, Kept};
use super::tail::{Tail, settle_for_reader};
use super::{Directory, NEW_SEGMENT_BYTES};
use crate::disk::Mode;
use crate::format::FileName;
use crate::format::manifest::Manifest;
use crate::sync::Arc;
use crate::{Error, Result, Retention};

/// To spoil an attempt the writer must publish a manifest during it, which takes two syncs.
const MAX_ATTEMPTS: usize = 64;
/// A whole history has more segments than a process may have files open, and none is removed.
const MAX_OPEN_OF_WHOLE_HISTORY: usize = 64;

/// The result holds every commit that was durable before the call.
pub(crate) fn freeze_prefix(dir: &Directory) -> Result<Frozen> {
    for _ in 0..MAX_ATTEMPTS {
        if let Some(files) = attempt(dir)? {
            return Ok(Frozen::new(dir, files));
        }
    }
    let cause = io::Error::new(io::ErrorKind::ResourceBusy, "its files keep being replaced");
    Err(Error::io("read", dir.path())(cause))
}

/// `None` if the writer has overtaken it.
fn attempt(dir: &Directory) -> Result<Option<Vec<(FileName, Kept)>>> {
    let bytes = match dir.read_manifest_bytes() {
        Err(missing @ Error::MissingFile { .. }) => {
            return dir.check_not_a_replicas().and(Err(missing));
        }
        bytes => Arc::new(bytes?),
    };
    let mut files = vec![(FileName::Manifest, Kept::Memory(Arc::clone(&bytes)))];
    let Some(manifest) = intact_copy(&bytes) else { return Ok(Some(files)) };

    let mut missing = Vec::new();
    for name in manifest.data_files() {
        match keep(dir, &manifest, name)? {
            Some(kept) => files.push((name, kept)),
            None => missing.push(name),
        }
    }
    let tail = match files.last() {
        Some((name, Kept::Open(file, _))) if Some(*name) == last_segment(&manifest) => {
            Some(Tail::walk(Arc::clone(file), *name, &manifest)?)
        }
        _ => None,
    };
    let unnamed = later_segments(dir, &manifest)?;

    // Its last table may not be synced yet. A full disk must still be read, and that table has no rows.
    if manifest.has_appendix {
        match settle_for_reader(&dir.open(FileName::Manifest, Mode::Read)?) {
            Err(error) if error.is_lack_of_room() => {}
            settled => settled?,
        }
    }
    let Some(newer) = intact_copy(&dir.read_manifest_bytes()?) else { return Ok(None) };
    if !only_adds(&manifest, &newer) || missing.iter().any(|name| !newer.names(*name)) {
        return Ok(None);
    }
    if let (Some(tail), Some((_, Kept::Open(_, bytes)))) = (tail, files.last_mut()) {
        *bytes = tail.durable_bytes(&newer)?;
    }
    // A segment has no data until it is named, so these show that the manifest is an old one.
    if last_segment(&newer) == last_segment(&manifest) {
        files.extend(unnamed);
    }
    Ok(Some(files))
}

fn intact_copy(bytes: &[u8]) -> Option<Manifest> {
    Manifest::decode(bytes).into_iter().find_map(Result::ok)
}

/// Whether the commits that came between the two can be read by `earlier`, but for new tables.
fn only_adds(earlier: &Manifest, later: &Manifest) -> bool {
    (earlier.salt, earlier.format) == (later.salt, later.format)
        && later.tables.starts_with(&earlier.tables)
}

fn last_segment(manifest: &Manifest) -> Option<FileName> {
    manifest.segments.last().map(|last| FileName::Segment(last.start))
}

/// `None` if the file is missing.
fn keep(dir: &Directory, manifest: &Manifest, name: FileName) -> Result<Option<Kept>> {
    if let (FileName::Segment(start), Retention::Everything) = (name, manifest.retention)
        && let Some(oldest_open) = manifest.segments.iter().nth_back(MAX_OPEN_OF_WHOLE_HISTORY - 1)
        && start < oldest_open.start
    {
        return Ok(Some(Kept::Named));
    }
    open(dir, name)
}

fn open(dir: &Directory, name: FileName) -> Result<Option<Kept>> {
    let file = match dir.open(name, Mode::Read) {
        Err(Error::MissingFile { .. }) => return Ok(None),
        opened => opened?,
    };
    let bytes = file.size()?;
    Ok(Some(Kept::Open(Arc::new(file), bytes)))
}

/// The segments that hold data and come after all that `manifest` names.
fn later_segments(dir: &Directory, manifest: &Manifest) -> Result<Vec<(FileName, Kept)>> {
    let mut found = Vec::new();
    for name in dir.list()?.iter().filter_map(|name| FileName::parse(name)) {
        if let FileName::Segment(start) = name
            && manifest.segments.last().is_none_or(|last| start > last.start)
            && let Some(Kept::Open(file, bytes)) = open(dir, name)?
            && bytes > NEW_SEGMENT_BYTES
        {
            found.push((name, Kept::Open(file, bytes)));
        }
    }
    Ok(found)
}
