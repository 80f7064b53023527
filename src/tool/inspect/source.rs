//! A database's directory, held still for reading.

use std::collections::BTreeMap;
use std::path::Path;
use std::{fs, io};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};

use super::damage::{Damage, Fault};
use super::error::Error;
use super::read_only::ReadOnlyDisk;
use crate::directory::reader::BatchReader;
use crate::directory::{Directory, NEW_SEGMENT_BYTES};
use crate::disk::{Access, Lock};
use crate::format::manifest::{Manifest, SegmentInfo};
use crate::format::{FileName, Format};
use crate::sync::Arc;

pub(super) struct Source {
    pub dir: Directory,
    /// An intact copy, with any segments that are newer than it added.
    pub manifest: Manifest,
    pub manifest_damage: Option<Damage>,
    /// Drawn on stderr if that is a terminal, and wiped when the source is dropped.
    pub progress: ProgressBar,
    /// Everything in the directory, by name.
    sizes: BTreeMap<String, u64>,
    _lock: Option<Box<dyn Lock>>,
}

impl Source {
    pub fn open(path: &Path) -> Result<Self, Error> {
        check_is_directory(path)?;
        let progress = ProgressBar::hidden().with_finish(ProgressFinish::AndClear);
        let disk = ReadOnlyDisk { progress: progress.clone(), stand_in: None };
        let dir = Directory::existing(Arc::new(disk), path)?;
        let lock = share_lock(&dir)?;
        let size_of = |name: &str| fs::metadata(path.join(name)).map_or(0, |file| file.len());
        let sizes: BTreeMap<_, _> =
            dir.list()?.into_iter().map(|name| (name.clone(), size_of(&name))).collect();
        let mut files = sizes.keys().filter_map(|name| FileName::parse(name));
        if files.all(|file| file == FileName::Lock) {
            return Err(Error::NotADatabase(path.to_owned()));
        }
        let (manifest, manifest_damage) = read_manifest(&dir)?;
        let mut source = Self { dir, manifest, manifest_damage, progress, sizes, _lock: lock };
        source.adopt_newer_segments();
        Ok(source)
    }

    /// A segment has no data until the manifest names it, so a later one with data shows that this
    /// manifest is an old one. The checksums then tell whether the segment belongs here.
    fn adopt_newer_segments(&mut self) {
        for (name, &size_bytes) in &self.sizes {
            let Some(FileName::Segment(start)) = FileName::parse(name) else { continue };
            if size_bytes > NEW_SEGMENT_BYTES
                && self.manifest.segments.last().is_none_or(|last| start > last.start)
            {
                let format = self.format_of(FileName::Segment(start));
                let has_header = format.unwrap_or(self.manifest.format) != Format::One;
                self.manifest.format =
                    if has_header { Format::LATEST } else { self.manifest.format };
                self.manifest
                    .segments
                    .push(SegmentInfo { has_header, ..SegmentInfo::starting_now(start) });
                self.manifest_damage
                    .get_or_insert(Damage { file: FileName::Manifest, fault: Fault::Outdated });
            }
        }
    }

    /// That of the file's first batch, if it is intact.
    fn format_of(&self, file: FileName) -> Option<Format> {
        let mut reader = BatchReader::open(&self.dir, file, self.manifest.salt).ok()?;
        Some(reader.batch_at(0).ok()??.header.format)
    }

    /// The checkpoint and the segments, in the order of replay.
    pub fn data_files(&self) -> impl Iterator<Item = FileName> {
        let checkpoint = self.manifest.checkpoint.map(FileName::Checkpoint);
        checkpoint.into_iter().chain(self.segments())
    }

    pub fn segments(&self) -> impl Iterator<Item = FileName> {
        self.manifest.segments.iter().map(|segment| FileName::Segment(segment.start))
    }

    /// The names and sizes of whatever is in the directory and is no part of the database.
    pub fn strays(&self) -> impl Iterator<Item = (&str, u64)> {
        let all = self.sizes.iter().map(|(name, &size_bytes)| (name.as_str(), size_bytes));
        all.filter(|(name, _)| FileName::parse(name).is_none_or(|file| !self.manifest.names(file)))
    }

    /// Zero if the file is missing.
    pub fn size_of(&self, file: FileName) -> u64 {
        self.sizes.get(&file.to_string()).copied().unwrap_or(0)
    }

    /// The same directory, as if it also held `file` with these bytes.
    pub fn with_stand_in(&self, file: FileName, bytes: Vec<u8>) -> crate::Result<Directory> {
        let stand_in = Some((file.to_string(), Arc::new(bytes)));
        let disk = ReadOnlyDisk { progress: self.progress.clone(), stand_in };
        Directory::existing(Arc::new(disk), self.dir.path())
    }

    /// Shows the progress of a pass over the data files.
    pub fn begin_pass(&self, verb: &'static str) {
        let total_bytes = self.data_files().map(|file| self.size_of(file)).sum();
        self.show_progress(verb, "{msg} {wide_bar} {percent}% of {total_bytes}", total_bytes);
    }

    pub fn show_progress(&self, verb: &'static str, template: &str, total: u64) {
        let style = ProgressStyle::with_template(template);
        self.progress.set_message(verb);
        self.progress.set_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
        self.progress.update(|state| {
            state.set_len(total);
            state.set_pos(0);
        });
        self.progress.set_draw_target(ProgressDrawTarget::stderr());
    }
}

fn check_is_directory(path: &Path) -> Result<(), Error> {
    use io::ErrorKind::{NotADirectory, NotFound};
    match fs::metadata(path) {
        Ok(found) if found.is_dir() => Ok(()),
        Err(cause) if !matches!(cause.kind(), NotFound | NotADirectory) => {
            Err(crate::Error::io("open", path)(cause).into())
        }
        _ => Err(Error::NotADirectory(path.to_owned())),
    }
}

/// A directory with no lock file is open nowhere, and is not given one.
fn share_lock(dir: &Directory) -> Result<Option<Box<dyn Lock>>, Error> {
    match dir.lock(Access::Inspect) {
        Ok(lock) => Ok(Some(lock)),
        Err(crate::Error::Io { cause, .. }) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(crate::Error::Locked { path }) => Err(Error::InUse(path)),
        Err(error) => Err(error.into()),
    }
}

fn read_manifest(dir: &Directory) -> Result<(Manifest, Option<Damage>), Error> {
    match dir.read_manifest_copies() {
        Ok([Ok(manifest), Ok(_)]) => Ok((manifest, None)),
        Ok([Ok(manifest), Err(error)] | [Err(error), Ok(manifest)]) => {
            Ok((manifest, Some(Damage::from_error(error)?)))
        }
        Ok([Err(error), Err(_)]) | Err(error) => {
            Err(Error::ManifestLost(Damage::from_error(error)?))
        }
    }
}
