//! A database's directory, held still for reading.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{fs, io};

use clap::Args;
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};

use super::damage::{Damage, Fault};
use super::error::Error;
use super::read_only::ReadOnlyDisk;
use crate::directory::reader::BatchReader;
use crate::directory::{Directory, NEW_SEGMENT_BYTES, freeze_prefix};
use crate::disk::{Access, Lock, Mode};
use crate::format::manifest::{Manifest, SegmentInfo};
use crate::format::{FileName, Format, TableInfo};
use crate::sync::Arc;

#[derive(Args)]
pub(in crate::tool) struct Target {
    /// The database's directory. It is not changed.
    directory: PathBuf,
    /// Take no lock, and read the commits that are durable now. The database may be in use.
    #[arg(long)]
    pub(super) live: bool,
}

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
    pub fn open(target: &Target) -> Result<Self, Error> {
        if target.live { Self::live(&target.directory) } else { Self::locked(&target.directory) }
    }

    /// Keeps writers out.
    pub fn locked(path: &Path) -> Result<Self, Error> {
        let (dir, progress) = open_directory(path)?;
        // Before the lock, since what helps with a database in use does not help with a replica.
        check_is_database(&dir, path)?;
        let lock = share_lock(&dir)?;
        let size_of = |name: &str| fs::metadata(path.join(name)).map_or(0, |file| file.len());
        Self::read(dir, progress, &size_of, lock)
    }

    /// Takes the commits that are durable now, and lets any writer go on.
    pub fn live(path: &Path) -> Result<Self, Error> {
        let (original, progress) = open_directory(path)?;
        let dir = match freeze_prefix(&original) {
            Ok(frozen) => frozen.dir,
            Err(error @ crate::Error::MissingFile { .. }) => {
                check_is_database(&original, path)?;
                return Err(Error::ManifestLost(Damage::from_error(error)?));
            }
            Err(error) => return Err(error.into()),
        };
        let size_of = |name: &str| dir.open(FileName::parse(name)?, Mode::Read).ok()?.size().ok();
        Self::read(dir.clone(), progress, &|name| size_of(name).unwrap_or(0), None)
    }

    fn read(
        dir: Directory,
        progress: ProgressBar,
        size_of: &dyn Fn(&str) -> u64,
        lock: Option<Box<dyn Lock>>,
    ) -> Result<Self, Error> {
        let sizes = dir.list()?.into_iter().map(|name| (name.clone(), size_of(&name))).collect();
        let (manifest, manifest_damage) = read_manifest(&dir)?;
        let mut source = Self { dir, manifest, manifest_damage, progress, sizes, _lock: lock };
        source.adopt_newer_segments();
        Ok(source)
    }

    /// The tables that a user can open, in the order of their creation.
    pub fn tables(&self) -> impl Iterator<Item = &TableInfo> {
        self.manifest.tables.iter()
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
        let total_bytes = self.manifest.data_files().map(|file| self.size_of(file)).sum();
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

fn open_directory(path: &Path) -> Result<(Directory, ProgressBar), Error> {
    check_is_directory(path)?;
    let progress = ProgressBar::hidden().with_finish(ProgressFinish::AndClear);
    let disk = ReadOnlyDisk { progress: progress.clone(), stand_in: None };
    Ok((Directory::existing(Arc::new(disk), path)?, progress))
}

fn check_is_database(dir: &Directory, path: &Path) -> Result<(), Error> {
    let names = dir.list()?;
    if names.iter().filter_map(|name| FileName::parse(name)).all(|file| file == FileName::Lock) {
        dir.check_not_a_replicas()?;
        return Err(Error::NotADatabase(path.to_owned()));
    }
    Ok(())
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
