//! Opening a directory: replay it, then make it safe to append to unless it is only to be read.

use std::collections::BTreeMap;

use super::copy::copy_segment;
use super::replay::Replayed;
use super::{Directory, End, Files, Found, Frozen, LiveRecords, NEW_SEGMENT_BYTES, Replay};
use crate::disk::{Lock, Mode};
use crate::format::batch::LAST_WRITABLE_CLOCK;
use crate::format::frame::Record;
use crate::format::manifest::Manifest;
use crate::format::{FileName, Position};
use crate::sync::random;
use crate::{Error, Result, Retention, Timestamp};

/// What gathers the records that recovery finds.
pub(crate) trait Gather {
    /// Starts from nothing. Records below `horizon` will be those of the snapshot there.
    fn new(horizon: Timestamp) -> Self;

    /// Takes a record, whose offsets count from `batch`.
    fn push(&mut self, record: &Record<'_>, batch: &Position);
}

pub(crate) struct Recovered<G> {
    pub lock: Box<dyn Lock>,
    pub files: Files,
    pub end: End,
    pub records: G,
    /// Why it is not safe to append, if the disk had no room to make it so or the clock is too high.
    pub halted: Option<Error>,
}

/// Claims `dir` and gathers its live and retained records. Nothing is written unless all of it
/// could be read, and nothing in another format than it has. A `retention` replaces the stored one.
pub(crate) fn recover<G: Gather>(
    dir: Directory,
    retention: Option<Retention>,
) -> Result<Recovered<G>> {
    let (lock, stored) = dir.claim()?;
    let is_new = stored.is_none();
    let manifest =
        stored.unwrap_or_else(|| Manifest::empty(random(), retention.unwrap_or_default()));
    let retention = retention.unwrap_or(manifest.retention);

    let mut scan = Scan::<G>::of(&dir, &manifest, retention)?;
    let leftovers = leftovers(&dir, &manifest)?;
    if is_new {
        // Before any segment, so that segments with no manifest always mean that it was lost. The
        // only possible leftover is the manifest's own draft, which this replaces.
        dir.write_manifest(&manifest)?;
    } else {
        // The last run may have died between renaming the manifest and syncing the directory.
        dir.sync()?;
        // One that stays was reported, and harms nothing.
        let _ = dir.remove_all(&leftovers);
    }

    let Replayed { mut end, clean } = scan.replayed;
    let segment_bytes = scan.segment_bytes;
    let mut files = Files::new(dir.clone(), manifest.clone(), segment_bytes.clone())?;
    if manifest.segments.is_empty() {
        files.add_segment(Timestamp::ZERO)?;
        end = End::of_new_segment(Timestamp::ZERO);
    }
    let halted = match make_durable(&files, &manifest, scan.replayed, retention) {
        Ok(()) => None,
        Err(cause) if cause.is_lack_of_room() => Some(cause),
        Err(cause) => return Err(cause),
    };
    if halted.is_some() {
        // A copy may have been renamed into place just before the failure.
        dir.sync()?;
        if manifest.has_appendix {
            settle(&dir, FileName::Manifest)?;
            let [first, second] = dir.read_manifest_copies()?;
            files = Files::new(dir.clone(), first.and(second)?, segment_bytes)?;
        }
        if !clean {
            settle(&dir, FileName::Segment(end.segment))?;
            if Replay::new(&dir, &manifest).last_segment()?.is_some_and(|last| last.end != end) {
                scan = Scan::of(&dir, &manifest, retention)?;
                end = scan.replayed.end;
            }
        }
    }
    // Further commits could take the files beyond what can be read.
    let is_out_of_timestamps = end.clock > LAST_WRITABLE_CLOCK;
    let halted = halted
        .or_else(|| is_out_of_timestamps.then(|| dir.corrupt(FileName::Segment(end.segment), 0)));
    Ok(Recovered { lock, files, end, records: scan.records, halted })
}

pub(crate) struct Viewed<G> {
    pub files: Files,
    pub end: End,
    pub records: G,
}

/// Gathers what [`recover`] would, and refuses what it would.
pub(crate) fn view<G: Gather>(frozen: &Frozen, retention: Option<Retention>) -> Result<Viewed<G>> {
    let dir = &frozen.dir;
    let [first, second] = dir.read_manifest_copies()?;
    let manifest = first.and(second)?;
    let scan = Scan::<G>::of(dir, &manifest, retention.unwrap_or(manifest.retention))?;
    // It fails if the manifest is older than the journal.
    leftovers(dir, &manifest)?;
    let files = Files::new(dir.clone(), manifest, scan.segment_bytes)?;
    Ok(Viewed { files, end: scan.replayed.end, records: scan.records })
}

struct Scan<G> {
    records: G,
    replayed: Replayed,
    segment_bytes: BTreeMap<Timestamp, u64>,
}

impl<G: Gather> Scan<G> {
    fn of(dir: &Directory, manifest: &Manifest, retention: Retention) -> Result<Self> {
        let replay = Replay::new(dir, manifest);
        let horizon = horizon(replay, manifest, retention)?;
        let mut layers = replay.layers();
        let mut live = LiveRecords::new(horizon, layers.next(), false);
        let note = &mut |found: Found<'_>| {
            if let Found::Record(record, _) = found {
                live.note(record);
            }
            Ok(())
        };
        layers.try_for_each(|increment| replay.layer(increment, note))?;
        if horizon > manifest.history_start() {
            replay.journal(note)?;
        }
        let (mut records, mut segment_bytes) = (G::new(horizon), BTreeMap::new());
        let replayed = replay.all(&mut |found| {
            match found {
                Found::Record(record, batch) if live.picks(record, batch) => {
                    records.push(record, batch)
                }
                Found::Record(..) => {}
                Found::Progress(end) => _ = segment_bytes.insert(end.segment, end.data_bytes()),
            }
            Ok(())
        })?;
        // The passes differ only if the cache dropped a batch that a failed sync had left unwritten.
        if !live.met_the_same_records() {
            let End { segment, offset, .. } = replayed.end;
            return Err(dir.corrupt(FileName::Segment(segment), offset));
        }
        Ok(Self { records, replayed, segment_bytes })
    }
}

/// A timestamp below which this run will have no snapshot.
fn horizon(replay: Replay<'_>, manifest: &Manifest, retention: Retention) -> Result<Timestamp> {
    let oldest = match retention {
        Retention::Latest => Some(Timestamp::new(u64::MAX)),
        Retention::Timestamps(count) => {
            replay.last_segment()?.map(|last| last.end.clock.back(count))
        }
        Retention::For(length) => {
            let expired = manifest.segments.iter().take_while(|segment| segment.age() >= length);
            expired.last().map(|segment| segment.start)
        }
        Retention::Everything => None,
    };
    Ok(oldest.unwrap_or_default().max(manifest.history_start()))
}

/// What was written last may be only in the page cache, where after a failed sync no later sync will
/// write it. Rewriting it in place could tear it if it was acknowledged; so copy.
fn make_durable(
    files: &Files,
    manifest: &Manifest,
    Replayed { end, clean }: Replayed,
    retention: Retention,
) -> Result<()> {
    let dir = &files.dir;
    if !clean {
        tracing::warn!(directory = %dir.path().display(), clock = %end.clock, "not closed cleanly");
        copy_segment(dir, dir, manifest.salt, end)?;
    }
    if manifest.has_appendix || retention != manifest.retention {
        files.amend(|manifest| manifest.retention = retention)?;
    }
    Ok(())
}

/// With no room for a copy: has the device take what it can of the file, and forgets the rest. Then
/// nothing is read from it that a crash could take back.
fn settle(dir: &Directory, name: FileName) -> Result<()> {
    let file = dir.open(name, Mode::Write)?;
    file.sync()?;
    file.evict()
}

/// Our own files that the manifest does not name, which a crash left behind.
fn leftovers(dir: &Directory, manifest: &Manifest) -> Result<Vec<String>> {
    let mut leftovers = Vec::new();
    for name in dir.list()? {
        let draft_of = name.strip_suffix(FileName::DRAFT_SUFFIX);
        let Some(file) = FileName::parse(draft_of.unwrap_or(&name)) else { continue };
        if draft_of.is_none() && manifest.names(file) {
            continue;
        }
        // A segment has no data until it is named, so this manifest is older than the journal.
        let is_later = manifest.segments.last().is_none_or(|last| file.timestamp() > last.start);
        if draft_of.is_none()
            && matches!(file, FileName::Segment(_))
            && is_later
            && dir.open(file, Mode::Read)?.size()? > NEW_SEGMENT_BYTES
        {
            return Err(Error::Corrupt { path: dir.path_of(FileName::Manifest), offset: 0 });
        }
        leftovers.push(name);
    }
    Ok(leftovers)
}
