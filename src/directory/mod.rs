//! A database's directory: its lock, its files, and the one way in which a file appears there.
//!
//! The manifest alone says which files count. A file is [published](Directory::publish) whole before
//! the manifest names it, and removed only after the manifest has stopped naming it, so a crash at
//! any step leaves at worst a file that nothing names.
//!
//! Files are reached through the open directory, so a handle follows the one that it locked wherever
//! that is moved. Nothing is changed there once the lock's file has gone or been replaced.

mod checkpoint_file;
mod copy;
mod data_files;
mod files;
mod freeze;
mod frozen;
mod live;
pub(crate) mod reader;
mod recovery;
mod replacements;
mod replay;
mod spill;
mod tail;

use std::io;
use std::path::{Path, PathBuf};

pub(crate) use checkpoint_file::{CheckpointFile, Layout, Spot, write_checkpoint};
pub(crate) use copy::copy_prefix;
pub(crate) use data_files::{DataFile, DataFiles, Lease, Weight};
pub(crate) use files::Files;
pub(crate) use freeze::freeze_prefix;
pub(crate) use frozen::Frozen;
pub(crate) use live::LiveRecords;
pub(crate) use recovery::{Gather, Recovered, Viewed, recover, view};
pub(crate) use replay::{End, Found, Replay};
pub(crate) use spill::Spill;

use crate::disk::{Access, Dir, Disk, File, Lock, Mode};
use crate::error::REPLICA_FILE;
use crate::format::batch::{self, Kind, Site};
use crate::format::manifest::Manifest;
use crate::format::{FileName, Format};
use crate::sync::Arc;
use crate::{Error, Result, Timestamp};

/// The length of a segment that has its header and nothing else.
pub(crate) const NEW_SEGMENT_BYTES: u64 = batch::SECTOR_BYTES as u64;
/// Far more than the most tables and segments need, so that a stray file cannot exhaust memory.
const MAX_MANIFEST_BYTES: u64 = 256 << 20;

#[derive(Clone)]
pub(crate) struct Directory {
    disk: Arc<dyn Disk>,
    dir: Arc<dyn Dir>,
    /// As it was when the directory was opened. It is only for messages.
    path: PathBuf,
}

/// Why a file was not published, and what that has left under its name.
pub(crate) enum Unpublished {
    Unchanged(Error),
    /// It may be the old file or the new one, now or after a crash.
    InDoubt(Error),
}

impl From<Unpublished> for Error {
    fn from(failure: Unpublished) -> Self {
        let (Unpublished::Unchanged(cause) | Unpublished::InDoubt(cause)) = failure;
        cause
    }
}

/// File systems and their browsers leave these in directories that are empty.
pub(crate) fn is_litter(name: &str) -> bool {
    name == "lost+found" || name.starts_with('.')
}

impl Directory {
    pub fn existing(disk: Arc<dyn Disk>, path: &Path) -> Result<Self> {
        let path = std::path::absolute(path).map_err(Error::io("resolve", path))?;
        let dir = disk.open_dir(&path).map_err(Error::io("open", &path))?.into();
        Ok(Self { disk, dir, path })
    }

    /// Opens the directory, creating it if need be.
    pub fn create(disk: Arc<dyn Disk>, path: &Path) -> Result<Self> {
        let path = std::path::absolute(path).map_err(Error::io("resolve", path))?;
        disk.create_dir(&path).map_err(Error::io("make a directory at", &path))?;
        Self::existing(disk, &path)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn path_of(&self, name: FileName) -> PathBuf {
        self.path.join(name.to_string())
    }

    pub fn corrupt(&self, name: FileName, offset: u64) -> Error {
        Error::Corrupt { path: self.path_of(name), offset }
    }

    pub fn list(&self) -> Result<Vec<String>> {
        let mut names = self.dir.list().map_err(Error::io("list", &self.path))?;
        names.sort_unstable();
        Ok(names)
    }

    /// Takes the directory, and returns its manifest if it has one.
    pub fn claim(&self) -> Result<(Box<dyn Lock>, Option<Manifest>)> {
        // First without the lock, so that a refused directory does not even gain a lock file.
        self.identify()?;
        let lock = self.lock(Access::Own)?;
        let manifest = self.identify()?;
        if manifest.is_none() {
            self.sync_ancestors()?;
        }
        Ok((lock, manifest))
    }

    /// Takes a directory that holds no database yet.
    pub fn claim_empty(&self) -> Result<Box<dyn Lock>> {
        let occupied = || Error::ForeignFile { path: self.path_of(FileName::Manifest) };
        match self.claim() {
            Ok((lock, None)) => Ok(lock),
            Ok((_, Some(_))) | Err(Error::MissingFile { .. }) => Err(occupied()),
            Err(error) => Err(error),
        }
    }

    pub fn lock(&self, access: Access) -> Result<Box<dyn Lock>> {
        let path = self.path_of(FileName::Lock);
        let lock = self
            .dir
            .try_lock(&FileName::Lock.to_string(), access)
            .map_err(Error::io("lock", &path))?;
        lock.ok_or_else(|| Error::Locked { path: self.path.clone() })
    }

    /// Fails if the lock no longer guards this directory, which may then hold another database.
    pub fn check_lock(&self) -> Result<()> {
        self.check_present(FileName::Lock)
    }

    /// For a file that we hold open. Its loss is no damage to the data, which may well be elsewhere.
    pub fn check_present(&self, name: FileName) -> Result<()> {
        if self.dir.has_lost(&name.to_string()) {
            return Err(Error::io("find", &self.path_of(name))(io::ErrorKind::NotFound.into()));
        }
        Ok(())
    }

    pub fn is_a_replicas(&self) -> Result<bool> {
        Ok(self.list()?.iter().any(|name| name == REPLICA_FILE))
    }

    /// Tells a reader who has found no manifest if that is because this is a replica's directory.
    pub fn check_not_a_replicas(&self) -> Result<()> {
        if self.is_a_replicas()? {
            return Err(Error::ForeignFile { path: self.path.join(REPLICA_FILE) });
        }
        Ok(())
    }

    /// The manifest, or `None` if a new database may be made here.
    fn identify(&self) -> Result<Option<Manifest>> {
        let names = self.list()?;
        if names.contains(&FileName::Manifest.to_string()) {
            let [first, second] = self.read_manifest_copies()?;
            return first.and(second).map(Some);
        }
        for name in names.iter().filter(|name| !is_litter(name)) {
            match FileName::parse(name.strip_suffix(FileName::DRAFT_SUFFIX).unwrap_or(name)) {
                Some(FileName::Lock | FileName::Manifest) => {}
                Some(_) => {
                    return Err(Error::MissingFile { path: self.path_of(FileName::Manifest) });
                }
                None => return Err(Error::ForeignFile { path: self.path.join(name) }),
            }
        }
        Ok(None)
    }

    /// The manifest's two copies, either of which may be damaged.
    pub fn read_manifest_copies(&self) -> Result<[Result<Manifest>; 2]> {
        let bytes = self.read_manifest_bytes()?;
        let copies = Manifest::decode(&bytes);
        match batch::version(&bytes) {
            Some(found) if Format::from_number(found).is_none() && copies[1].is_err() => {
                let (path, supported) = (self.path_of(FileName::Manifest), Format::LATEST.number());
                Err(Error::UnsupportedFormat { path, found, supported })
            }
            _ => Ok(copies.map(|copy| copy.map_err(|at| self.corrupt(FileName::Manifest, at)))),
        }
    }

    fn read_manifest_bytes(&self) -> Result<Vec<u8>> {
        let file = self.open(FileName::Manifest, Mode::Read)?;
        let mut bytes = vec![0; file.size()?.min(MAX_MANIFEST_BYTES) as usize];
        file.read_at(0, &mut bytes)?;
        Ok(bytes)
    }

    /// Returns the length of the file.
    pub fn write_manifest(&self, manifest: &Manifest) -> Result<u64, Unpublished> {
        let bytes = manifest.encode();
        self.publish(FileName::Manifest, |file| file.write_at(0, &bytes))?;
        Ok(bytes.len() as u64)
    }

    /// Begins a copy whose last segment will start at `start`. With no file of ours at all, one that
    /// failed would open as a new, empty database. This file needs no room.
    pub fn begin_copy(&self, start: Timestamp) -> Result<()> {
        Ok(self.publish(FileName::Segment(start), |_| Ok(()))?)
    }

    pub fn publish_empty_segment(&self, salt: u64, start: Timestamp) -> Result<()> {
        let site = Site { salt, file: FileName::Segment(start), offset: 0 };
        Ok(self.publish(site.file, |file| file.start_segment(site).map(drop))?)
    }

    pub fn open(&self, name: FileName, mode: Mode) -> Result<NamedFile> {
        self.open_named(&name.to_string(), mode)
    }

    pub fn open_named(&self, name: &str, mode: Mode) -> Result<NamedFile> {
        let path = self.path.join(name);
        match self.dir.open(name, mode) {
            Ok(file) => Ok(NamedFile { file, path }),
            Err(error) if error.kind() == io::ErrorKind::NotFound && mode != Mode::Create => {
                Err(Error::MissingFile { path })
            }
            Err(error) => Err(Error::io("open", &path)(error)),
        }
    }

    /// Creates or replaces a file, durably, so that a crash leaves the old one or all of the new.
    pub fn publish<T>(
        &self,
        name: FileName,
        fill: impl FnOnce(&NamedFile) -> Result<T>,
    ) -> Result<T, Unpublished> {
        self.publish_named(&name.to_string(), fill)
    }

    pub fn publish_named<T>(
        &self,
        name: &str,
        fill: impl FnOnce(&NamedFile) -> Result<T>,
    ) -> Result<T, Unpublished> {
        self.check_lock().map_err(Unpublished::Unchanged)?;
        let draft = format!("{name}{}", FileName::DRAFT_SUFFIX);
        let written = self.open_named(&draft, Mode::Create).and_then(|file| {
            let filled = fill(&file)?;
            file.sync()?;
            self.check_lock().map(|()| filled)
        });
        let renamed = written.map_err(Unpublished::Unchanged).and_then(|filled| {
            let renamed = self.dir.rename(&draft, name).map(|()| filled);
            renamed
                .map_err(Error::io("rename", &self.path.join(&draft)))
                .map_err(Unpublished::InDoubt)
        });
        if renamed.is_err() {
            // The disk may be full. If this fails too, the next opening removes the draft.
            let _ = self.dir.remove(&draft);
        }
        let filled = renamed?;
        self.sync().map_err(Unpublished::InDoubt)?;
        Ok(filled)
    }

    #[track_caller]
    fn sync(&self) -> Result<()> {
        self.dir.sync().map_err(Error::io("sync", &self.path))
    }

    /// Makes the directory's own existence durable, whoever created it and its parents.
    pub fn sync_ancestors(&self) -> Result<()> {
        use io::ErrorKind::{InvalidInput, PermissionDenied, ReadOnlyFilesystem, Unsupported};
        for ancestor in self.path.ancestors().skip(1) {
            let Err(error) = self.disk.open_dir(ancestor).and_then(|dir| dir.sync()) else {
                continue;
            };
            // A directory that we may not open or sync is not one that we have just added to.
            if !matches!(
                error.kind(),
                InvalidInput | PermissionDenied | ReadOnlyFilesystem | Unsupported
            ) {
                return Err(Error::io("sync", ancestor)(error));
            }
        }
        Ok(())
    }

    fn remove(&self, name: &str) -> Result<()> {
        self.check_lock()?;
        match self.dir.remove(name) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(()),
            outcome => outcome.map_err(Error::io("remove", &self.path.join(name))),
        }
    }

    /// Removes every file that it can, and gives the first failure.
    fn remove_all(&self, names: &[String]) -> Result<()> {
        let mut outcome = Ok(());
        for cause in names.iter().filter_map(|name| self.remove(name).err()) {
            tracing::warn!(%cause, "cannot remove an old file");
            outcome = outcome.and(Err(cause));
        }
        outcome
    }
}

/// A file whose errors name it.
pub(crate) struct NamedFile {
    file: Box<dyn File>,
    path: PathBuf,
}

impl NamedFile {
    pub fn size(&self) -> Result<u64> {
        self.file.size().map_err(Error::io("measure", &self.path))
    }

    pub fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        self.file.read_at(offset, buffer).map_err(Error::io("read", &self.path))
    }

    /// Reads what was once there, so a file that ends too soon is damaged.
    pub fn read_held(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        self.file.read_at(offset, buffer).map_err(|cause| match cause.kind() {
            io::ErrorKind::UnexpectedEof => Error::Corrupt { path: self.path.clone(), offset },
            _ => Error::io("read", &self.path)(cause),
        })
    }

    pub fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.file.write_at(offset, bytes).map_err(Error::io("write", &self.path))
    }

    #[track_caller]
    pub fn sync(&self) -> Result<()> {
        self.file.sync().map_err(Error::io("sync", &self.path))
    }

    fn evict(&self) -> Result<()> {
        self.file.evict().map_err(Error::io("drop the cache of", &self.path))
    }

    /// Writes a segment's header, and returns where that ends.
    fn start_segment(&self, site: Site) -> Result<u64> {
        self.write_at(0, &batch::marker(Format::LATEST, Kind::Start, site.file.timestamp(), site))?;
        Ok(NEW_SEGMENT_BYTES)
    }
}
