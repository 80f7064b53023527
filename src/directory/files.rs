//! The files of an open database, and the changes to its manifest.

use std::collections::BTreeMap;

use super::{Directory, End, NamedFile, Unpublished};
use crate::disk::Mode;
use crate::format::manifest::{Manifest, SegmentInfo};
use crate::format::{FileName, Format, TableInfo};
use crate::sync::Mutex;
use crate::{Result, Timestamp};

pub(crate) struct Files {
    pub dir: Directory,
    pub salt: u64,
    /// Held while the manifest is written.
    current: Mutex<Current>,
    /// Apart from the manifest, so that reading them never waits for the disk.
    sizes: Mutex<Sizes>,
}

struct Current {
    manifest: Manifest,
    /// The length of its file, if this run wrote that and no write has failed since.
    file_bytes: Option<u64>,
}

struct Sizes {
    checkpoint_bytes: u64,
    /// By each segment's start.
    segment_bytes: BTreeMap<Timestamp, u64>,
}

impl Files {
    pub(super) fn new(
        dir: Directory,
        manifest: Manifest,
        segment_bytes: BTreeMap<Timestamp, u64>,
    ) -> Result<Self> {
        let checkpoint_bytes = match manifest.checkpoint {
            Some(at) => dir.open(FileName::Checkpoint(at), Mode::Read)?.size()?,
            None => 0,
        };
        Ok(Self {
            dir,
            salt: manifest.salt,
            current: Mutex::new(Current { manifest, file_bytes: None }),
            sizes: Mutex::new(Sizes { checkpoint_bytes, segment_bytes }),
        })
    }

    pub fn manifest(&self) -> Manifest {
        self.read_manifest(Manifest::clone)
    }

    pub fn read_manifest<T>(&self, read: impl FnOnce(&Manifest) -> T) -> T {
        read(&self.current.lock().manifest)
    }

    /// Changes the manifest durably. If the outcome is in doubt, the caller must keep the files that
    /// either version names.
    pub fn amend(&self, change: impl FnOnce(&mut Manifest)) -> Result<(), Unpublished> {
        self.current.lock().amend(&self.dir, change)
    }

    /// Makes the directory one that the release of format 1 refuses. It must come before anything
    /// that that release could misread.
    pub fn upgrade(&self) -> Result<()> {
        let mut current = self.current.lock();
        if current.manifest.format != Format::LATEST {
            current.amend(&self.dir, |manifest| manifest.format = Format::LATEST)?;
        }
        Ok(())
    }

    pub fn add_table(&self, table: &TableInfo) -> Result<()> {
        let mut current = self.current.lock();
        let is_latest = current.manifest.format == Format::LATEST;
        let Some(offset) = current.file_bytes.take().filter(|_| is_latest) else {
            return Ok(current.amend(&self.dir, |manifest| {
                manifest.format = Format::LATEST;
                manifest.tables.push(table.clone());
            })?);
        };
        self.dir.check_lock()?;
        let appended = current.manifest.encode_appended(table, offset);
        let file = self.dir.open(FileName::Manifest, Mode::Write)?;
        file.write_at(offset, &appended)?;
        file.sync()?;
        current.manifest.tables.push(table.clone());
        current.manifest.has_appendix = true;
        current.file_bytes = Some(offset + appended.len() as u64);
        Ok(())
    }

    /// Makes a new segment the last, in place of any empty one that starts there, and opens it.
    pub fn add_segment(&self, start: Timestamp) -> Result<NamedFile, Unpublished> {
        let name = FileName::Segment(start);
        // Opened before it is named, so that having no descriptor for it changes nothing.
        let created = self.upgrade().and_then(|()| {
            self.dir.publish_empty_segment(self.salt, start)?;
            self.dir.open(name, Mode::Write)
        });
        let named = created.map_err(Unpublished::Unchanged).and_then(|file| {
            self.amend(|manifest| {
                manifest.segments.pop_if(|last| last.start == start);
                manifest.segments.push(SegmentInfo::starting_now(start));
            })?;
            Ok(file)
        });
        match &named {
            Ok(_) => self.note_end(End::of_new_segment(start)),
            Err(Unpublished::Unchanged(_)) if !self.read_manifest(|it| it.names(name)) => {
                // If this fails too, a checkpoint or the next opening removes it.
                let _ = self.dir.remove(&name.to_string());
            }
            Err(_) => {}
        }
        named
    }

    pub fn note_end(&self, end: End) {
        self.sizes.lock().segment_bytes.insert(end.segment, end.data_bytes());
    }

    /// Switches to the published checkpoint at `at`.
    pub fn adopt_checkpoint(&self, at: Timestamp, checkpoint_bytes: u64) -> Result<()> {
        self.drop_segments_before(at)?;
        self.sizes.lock().checkpoint_bytes = checkpoint_bytes;
        Ok(())
    }

    /// Stops naming the segments that the checkpoint at `at` covers, and any other checkpoint.
    pub fn drop_segments_before(&self, at: Timestamp) -> Result<()> {
        let mut first_kept = Timestamp::ZERO;
        self.amend(|manifest| {
            manifest.checkpoint = Some(at);
            manifest.dropped_at.retain(|dropped| *dropped > at);
            let started = manifest.segments.partition_point(|segment| segment.start <= at);
            manifest.segments.drain(..started.saturating_sub(1));
            first_kept = manifest.segments.first().map_or(first_kept, |first| first.start);
        })?;
        self.sizes.lock().segment_bytes.retain(|start, _| *start >= first_kept);
        Ok(())
    }

    /// The start of the oldest segment that is still named.
    pub fn first_segment(&self) -> Timestamp {
        self.sizes.lock().segment_bytes.keys().next().copied().unwrap_or_default()
    }

    pub fn last_segment(&self) -> Timestamp {
        self.sizes.lock().segment_bytes.keys().next_back().copied().unwrap_or_default()
    }

    /// Removes the files that are older than those in the manifest. Newer ones may be in a manifest
    /// whose outcome is in doubt.
    pub fn remove_replaced(&self) -> Result<()> {
        let (checkpoint, first_segment) =
            (self.read_manifest(Manifest::history_start), self.first_segment());
        let mut names = self.dir.list()?;
        names.retain(|name| match FileName::parse(name) {
            Some(FileName::Segment(start)) => start < first_segment,
            Some(FileName::Checkpoint(at)) => at < checkpoint,
            _ => false,
        });
        self.dir.remove_all(&names)
    }

    pub fn checkpoint_bytes(&self) -> u64 {
        self.sizes.lock().checkpoint_bytes
    }

    pub fn journal_bytes(&self) -> u64 {
        self.sizes.lock().segment_bytes.values().sum()
    }

    /// The bytes of the segments that a checkpoint at `at` would remove.
    pub fn journal_bytes_before(&self, at: Timestamp) -> u64 {
        let sizes = self.sizes.lock();
        sizes.segment_bytes.range(..=at).rev().skip(1).map(|(_, bytes)| bytes).sum()
    }
}

impl Current {
    fn amend(
        &mut self,
        dir: &Directory,
        change: impl FnOnce(&mut Manifest),
    ) -> Result<(), Unpublished> {
        let mut next = Manifest { has_appendix: false, ..self.manifest.clone() };
        change(&mut next);
        self.file_bytes = None;
        self.file_bytes = Some(dir.write_manifest(&next)?);
        self.manifest = next;
        Ok(())
    }
}
