//! The files of an open database, and the changes to its manifest.

use std::collections::{BTreeMap, BTreeSet};

use super::{DataFile, DataFiles, Directory, End, NamedFile, Unpublished, Weight};
use crate::disk::Mode;
use crate::format::manifest::{Manifest, SegmentInfo};
use crate::format::{FileName, Format, TableInfo};
use crate::sync::{Arc, Mutex};
use crate::timestamp::Span;
use crate::{Result, Timestamp};

pub(crate) struct Files {
    pub dir: Directory,
    pub salt: u64,
    pub data: Arc<DataFiles>,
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
    /// By each layer's start.
    layer_bytes: BTreeMap<Timestamp, u64>,
    /// By each segment's start.
    segment_bytes: BTreeMap<Timestamp, u64>,
}

impl Files {
    pub(super) fn new(
        dir: Directory,
        manifest: Manifest,
        segment_bytes: BTreeMap<Timestamp, u64>,
    ) -> Result<Self> {
        let size = |layer| dir.open(FileName::covering(layer), Mode::Read)?.size();
        let layer_bytes = manifest.layers().map(|layer| Ok((layer.start, size(layer)?)));
        let layer_bytes = layer_bytes.collect::<Result<_>>()?;
        Ok(Self {
            data: Arc::new(DataFiles::new(dir.clone())),
            dir,
            salt: manifest.salt,
            current: Mutex::new(Current { manifest, file_bytes: None }),
            sizes: Mutex::new(Sizes { layer_bytes, segment_bytes }),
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

    /// Switches to the published layer that covers `span`.
    pub fn adopt_layer(&self, span: Span, size_bytes: u64, overlay_bytes: u64) -> Result<()> {
        self.amend_history(|manifest| manifest.put_layer(span, overlay_bytes))?;
        let layer_bytes = &mut self.sizes.lock().layer_bytes;
        layer_bytes.retain(|start, _| *start < span.start);
        layer_bytes.insert(span.start, size_bytes);
        Ok(())
    }

    /// Stops naming the segments that the layers cover.
    pub fn drop_covered_segments(&self) -> Result<()> {
        self.amend_history(|_| {})
    }

    fn amend_history(&self, change: impl FnOnce(&mut Manifest)) -> Result<()> {
        let mut first_kept = Timestamp::ZERO;
        self.amend(|manifest| {
            change(manifest);
            let at = manifest.history_start();
            let started = manifest.segments.partition_point(|segment| segment.start <= at);
            manifest.segments.drain(..started.saturating_sub(1));
            first_kept = manifest.segments.first().map_or(first_kept, |first| first.start);
        })?;
        self.sizes.lock().segment_bytes.retain(|start, _| *start >= first_kept);
        Ok(())
    }

    pub fn last_segment(&self) -> Timestamp {
        self.sizes.lock().segment_bytes.keys().next_back().copied().unwrap_or_default()
    }

    /// Removes the files that checkpoints have replaced, unless they are held.
    pub fn remove_replaced(&self) -> Result<()> {
        let listed = self.dir.list()?;
        let mut names: Vec<_> = listed.iter().filter_map(|name| FileName::parse(name)).collect();
        names.extend(self.data.names());
        self.remove_unheld(names)
    }

    /// The same for those that were once held, which takes no look at the directory.
    pub fn remove_released(&self) -> Result<()> {
        self.remove_unheld(self.data.names())
    }

    fn remove_unheld(&self, names: Vec<FileName>) -> Result<()> {
        let mut unheld = self.replaced_among(names);
        unheld.retain(|name| self.data.find(*name).is_none());
        unheld.iter().for_each(|name| self.data.forget(*name));
        let unheld: BTreeSet<_> = unheld.iter().map(FileName::to_string).collect();
        self.dir.remove_all(&Vec::from_iter(unheld))
    }

    pub fn held_replaced(&self) -> Vec<Arc<DataFile>> {
        let replaced = self.replaced_among(self.data.names());
        replaced.into_iter().filter_map(|name| self.data.find(name)).collect()
    }

    fn replaced_among(&self, mut names: Vec<FileName>) -> Vec<FileName> {
        if !names.is_empty() {
            self.read_manifest(|manifest| names.retain(|name| manifest.has_replaced(*name)));
        }
        names
    }

    /// Fails if a read has met damage on which the next opening would fail.
    pub fn check_undamaged(&self) -> Result<()> {
        let is_named = |(name, _): &(FileName, _)| self.read_manifest(|it| it.names(*name));
        self.data.damage().into_iter().find(is_named).map_or(Ok(()), |(_, error)| Err(error))
    }

    /// What is held of one of the files.
    pub fn held(&self, name: FileName) -> Weight {
        self.data.find(name).map(|file| file.held()).unwrap_or_default()
    }

    /// Of all the layers.
    pub fn checkpoint_bytes(&self) -> u64 {
        self.sizes.lock().layer_bytes.values().sum()
    }

    pub fn layer_bytes(&self, layer: Span) -> u64 {
        self.sizes.lock().layer_bytes.get(&layer.start).copied().unwrap_or(0)
    }

    /// The start and the size of each segment that starts at or before `at`.
    pub fn segments_up_to(&self, at: Timestamp) -> Vec<(Timestamp, u64)> {
        self.sizes
            .lock()
            .segment_bytes
            .range(..=at)
            .map(|(start, bytes)| (*start, *bytes))
            .collect()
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
