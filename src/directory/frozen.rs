//! A directory as it was at one moment, whatever its writer has done since. It refuses every change.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};

use super::{Directory, NamedFile};
use crate::disk::{Access, Dir, File, Lock, Mode};
use crate::format::FileName;
use crate::sync::{Arc, Mutex};

pub(crate) struct Frozen {
    pub dir: Directory,
    files: Arc<FrozenDir>,
}

/// How a file is kept.
#[derive(Clone)]
pub(super) enum Kept {
    Memory(Arc<Vec<u8>>),
    /// Up to this length. The descriptor outlasts the file's name.
    Open(Arc<NamedFile>, u64),
    /// By its name alone, since no writer will change or remove it.
    Named,
}

impl Frozen {
    pub(super) fn new(original: &Directory, files: Vec<(FileName, Kept)>) -> Self {
        let kept = files.into_iter().map(|(name, kept)| (name.to_string(), kept)).collect();
        let files =
            Arc::new(FrozenDir { original: Arc::clone(&original.dir), kept: Mutex::new(kept) });
        Self { dir: Directory { dir: files.clone(), ..original.clone() }, files }
    }

    /// Gives back the descriptors, and with them the space of the files that have been removed.
    pub fn release(&self) {
        self.files.kept.lock().clear();
    }
}

struct FrozenDir {
    original: Arc<dyn Dir>,
    kept: Mutex<BTreeMap<String, Kept>>,
}

fn refused<T>() -> io::Result<T> {
    Err(ErrorKind::ReadOnlyFilesystem.into())
}

impl Dir for FrozenDir {
    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.kept.lock().keys().cloned().collect())
    }

    fn sync(&self) -> io::Result<()> {
        refused()
    }

    fn open(&self, name: &str, mode: Mode) -> io::Result<Box<dyn File>> {
        if mode != Mode::Read {
            return refused();
        }
        let kept = self.kept.lock().get(name).cloned();
        match kept.ok_or(ErrorKind::NotFound)? {
            Kept::Memory(bytes) => Ok(Box::new(InMemory(bytes))),
            Kept::Open(whole, bytes) => Ok(Box::new(Prefix { whole, bytes })),
            Kept::Named => self.original.open(name, mode),
        }
    }

    fn rename(&self, _: &str, _: &str) -> io::Result<()> {
        refused()
    }

    fn remove(&self, _: &str) -> io::Result<()> {
        refused()
    }

    fn try_lock(&self, _: &str, _: Access) -> io::Result<Option<Box<dyn Lock>>> {
        refused()
    }

    fn has_lost(&self, name: &str) -> bool {
        !self.kept.lock().contains_key(name)
    }
}

struct InMemory(Arc<Vec<u8>>);

impl File for InMemory {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0.len() as u64)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let mut cursor = io::Cursor::new(self.0.as_slice());
        cursor.set_position(offset);
        io::Read::read_exact(&mut cursor, buffer)
    }

    fn write_at(&self, _: u64, _: &[u8]) -> io::Result<()> {
        refused()
    }

    fn sync(&self) -> io::Result<()> {
        refused()
    }
}

struct Prefix {
    whole: Arc<NamedFile>,
    bytes: u64,
}

impl File for Prefix {
    fn size(&self) -> io::Result<u64> {
        Ok(self.bytes)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        if buffer.len() as u64 > self.bytes.saturating_sub(offset) {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        self.whole.file.read_at(offset, buffer)
    }

    fn write_at(&self, _: u64, _: &[u8]) -> io::Result<()> {
        refused()
    }

    fn sync(&self) -> io::Result<()> {
        refused()
    }
}
