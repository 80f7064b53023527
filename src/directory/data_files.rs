//! The files that memory still points into.
//!
//! Whoever may read a checkpoint or a segment later holds its [`DataFile`]. A file that the manifest has
//! stopped naming is removed only once nobody does, so no read has to know of checkpoints. Holders also
//! say how many of its bytes they need, which tells how much of it is garbage.

use std::collections::HashMap;
use std::sync::{OnceLock, Weak};

use foldhash::fast::FixedState;

use super::{Directory, NamedFile};
use crate::disk::Mode;
use crate::format::FileName;
use crate::sync::{Arc, Mutex, Ordering, RwLock, Tally};
use crate::{Error, Result};

/// A long history has more segments than a process may have files open.
const MAX_OPEN_FILES: usize = 64;

pub(crate) struct DataFile {
    pub name: FileName,
    /// Present if the file has no name in the directory.
    unlinked: Option<Arc<NamedFile>>,
    /// Known once it is final, and has been asked for.
    size_bytes: OnceLock<u64>,
    held_bytes: Tally,
    held_effects: Tally,
    held_effect_bytes: Tally,
}

/// What a holder needs of a file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Weight {
    pub bytes: u64,
    pub effects: u64,
    /// Part of `bytes`. Only folding them can tell how much of it is garbage.
    pub effect_bytes: u64,
}

impl DataFile {
    pub(super) fn new(name: FileName, unlinked: Option<Arc<NamedFile>>) -> Arc<Self> {
        let [held_bytes, held_effects, held_effect_bytes] = Default::default();
        let size_bytes = OnceLock::new();
        Arc::new(Self { name, unlinked, size_bytes, held_bytes, held_effects, held_effect_bytes })
    }

    pub fn held(&self) -> Weight {
        let tallies = [&self.held_bytes, &self.held_effects, &self.held_effect_bytes];
        let [bytes, effects, effect_bytes] = tallies.map(|tally| tally.load(Ordering::Relaxed));
        Weight { bytes, effects, effect_bytes }
    }

    pub fn add(&self, Weight { bytes, effects, effect_bytes }: Weight) {
        self.held_bytes.fetch_add(bytes, Ordering::Relaxed);
        if effects > 0 {
            self.held_effects.fetch_add(effects, Ordering::Relaxed);
            self.held_effect_bytes.fetch_add(effect_bytes, Ordering::Relaxed);
        }
    }

    pub fn subtract(&self, Weight { bytes, effects, effect_bytes }: Weight) {
        self.held_bytes.fetch_sub(bytes, Ordering::Relaxed);
        if effects > 0 {
            self.held_effects.fetch_sub(effects, Ordering::Relaxed);
            self.held_effect_bytes.fetch_sub(effect_bytes, Ordering::Relaxed);
        }
    }
}

/// A file, and so many of its bytes, held until this is dropped.
pub(crate) struct Lease {
    pub file: Arc<DataFile>,
    weight: Weight,
}

impl Lease {
    pub fn new(file: Arc<DataFile>, bytes: u64) -> Self {
        let weight = Weight { bytes, ..Weight::default() };
        file.add(weight);
        Self { file, weight }
    }
}

impl Clone for Lease {
    fn clone(&self) -> Self {
        Self::new(Arc::clone(&self.file), self.weight.bytes)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.file.subtract(self.weight);
    }
}

type OpenFile = (FileName, Arc<NamedFile>);

pub(crate) struct DataFiles {
    pub dir: Directory,
    held: Mutex<HashMap<FileName, Weak<DataFile>, FixedState>>,
    /// The first damage that a read has met in each.
    damage: Mutex<HashMap<FileName, Error, FixedState>>,
    /// Oldest first, or `None` once the directory has been given up.
    open: RwLock<Option<Vec<OpenFile>>>,
}

impl DataFiles {
    pub(super) fn new(dir: Directory) -> Self {
        Self {
            dir,
            held: Mutex::default(),
            damage: Mutex::default(),
            open: RwLock::new(Some(Vec::new())),
        }
    }

    /// The manifest must name the file, and go on doing so until this returns.
    pub fn hold(&self, name: FileName) -> Arc<DataFile> {
        let mut held = self.held.lock();
        let slot = held.entry(name).or_default();
        slot.upgrade().unwrap_or_else(|| {
            let file = DataFile::new(name, None);
            *slot = Arc::downgrade(&file);
            file
        })
    }

    pub(super) fn find(&self, name: FileName) -> Option<Arc<DataFile>> {
        self.held.lock().get(&name)?.upgrade()
    }

    /// Those that have been held, and have not been removed.
    pub(super) fn names(&self) -> Vec<FileName> {
        self.held.lock().keys().copied().collect()
    }

    /// The file must be written no more.
    pub fn size_of(&self, file: &DataFile) -> Result<u64> {
        if let Some(known) = file.size_bytes.get() {
            return Ok(*known);
        }
        let size_bytes = self.open(file)?.size()?;
        Ok(*file.size_bytes.get_or_init(|| size_bytes))
    }

    /// Closes a file that is being removed.
    pub(super) fn forget(&self, name: FileName) {
        self.held.lock().remove(&name);
        self.damage.lock().remove(&name);
        self.open.write().iter_mut().for_each(|files| files.retain(|(open, _)| *open != name));
    }

    /// Reads bytes that had this checksum when they were written or recovered.
    pub fn read(
        &self,
        file: &DataFile,
        offset: u64,
        length: usize,
        checksum: u32,
    ) -> Result<Vec<u8>> {
        self.noting_damage(file, || {
            let mut bytes = vec![0; length];
            self.kept_open(file)?.read_held(offset, &mut bytes)?;
            if crc32fast::hash(&bytes) != checksum {
                return Err(self.dir.corrupt(file.name, offset));
            }
            Ok(bytes)
        })
    }

    pub fn noting_damage<T>(&self, file: &DataFile, read: impl FnOnce() -> Result<T>) -> Result<T> {
        read().inspect_err(|error| {
            if error.is_damage() {
                self.damage.lock().entry(file.name).or_insert_with(|| error.clone());
            }
        })
    }

    /// What reads have met, in no order.
    pub(super) fn damage(&self) -> Vec<(FileName, Error)> {
        self.damage.lock().iter().map(|(name, error)| (*name, error.clone())).collect()
    }

    pub fn is_damaged(&self, name: FileName) -> bool {
        self.damage.lock().contains_key(&name)
    }

    /// Opens it for one long read.
    pub fn open(&self, file: &DataFile) -> Result<Arc<NamedFile>> {
        match &file.unlinked {
            Some(unlinked) => Ok(Arc::clone(unlinked)),
            None => self.dir.open(file.name, Mode::Read).map(Arc::new),
        }
    }

    fn kept_open(&self, file: &DataFile) -> Result<Arc<NamedFile>> {
        let open = self.open.read();
        let mut files = open.as_ref().ok_or(Error::Closed)?.iter().rev();
        let listed = || files.find(|(name, _)| *name == file.name).map(|(_, listed)| listed);
        if let Some(found) = file.unlinked.as_ref().or_else(listed) {
            return Ok(Arc::clone(found));
        }
        drop(open);
        let opened = self.open(file);
        let mut open = self.open.write();
        // Closed first: the database lets go of its files then, and they are not missing.
        let files = open.as_mut().ok_or(Error::Closed)?;
        let opened = opened?;
        files.drain(..(files.len() + 1).saturating_sub(MAX_OPEN_FILES));
        files.push((file.name, Arc::clone(&opened)));
        Ok(opened)
    }

    /// Refuses all further reads, so that nothing is held any more.
    pub fn close(&self) {
        *self.open.write() = None;
        self.held.lock().values_mut().for_each(|file| *file = Weak::new());
    }
}
