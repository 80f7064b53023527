//! The disk through which the original is reached. It refuses every change, and counts what is read.

use std::io;
use std::path::Path;

use indicatif::ProgressBar;

use crate::disk::{Access, Dir, Disk, File, Lock, Mode, OsDisk};
use crate::sync::Arc;

#[derive(Clone)]
pub(super) struct ReadOnlyDisk {
    pub progress: ProgressBar,
    /// A file that is read from memory, whether or not the disk has one of that name.
    pub stand_in: Option<(String, Arc<Vec<u8>>)>,
}

fn refused<T>() -> io::Result<T> {
    Err(io::ErrorKind::ReadOnlyFilesystem.into())
}

impl Disk for ReadOnlyDisk {
    fn create_dir(&self, _: &Path) -> io::Result<()> {
        refused()
    }

    fn open_dir(&self, dir: &Path) -> io::Result<Box<dyn Dir>> {
        Ok(Box::new(ReadOnlyDir { dir: OsDisk.open_dir(dir)?, disk: self.clone() }))
    }
}

struct ReadOnlyDir {
    dir: Box<dyn Dir>,
    disk: ReadOnlyDisk,
}

impl Dir for ReadOnlyDir {
    fn list(&self) -> io::Result<Vec<String>> {
        self.dir.list()
    }

    fn sync(&self) -> io::Result<()> {
        refused()
    }

    fn open(&self, name: &str, mode: Mode) -> io::Result<Box<dyn File>> {
        let contents = match &self.disk.stand_in {
            _ if mode != Mode::Read => return refused(),
            Some((its_name, bytes)) if its_name == name => Contents::Memory(Arc::clone(bytes)),
            _ => Contents::Disk(self.dir.open(name, mode)?),
        };
        Ok(Box::new(ReadOnlyFile { contents, progress: self.disk.progress.clone() }))
    }

    fn rename(&self, _: &str, _: &str) -> io::Result<()> {
        refused()
    }

    fn remove(&self, _: &str) -> io::Result<()> {
        refused()
    }

    fn try_lock(&self, name: &str, access: Access) -> io::Result<Option<Box<dyn Lock>>> {
        if access == Access::Inspect { self.dir.try_lock(name, access) } else { refused() }
    }

    fn has_lost(&self, name: &str) -> bool {
        self.dir.has_lost(name)
    }
}

struct ReadOnlyFile {
    contents: Contents,
    progress: ProgressBar,
}

enum Contents {
    Disk(Box<dyn File>),
    Memory(Arc<Vec<u8>>),
}

impl File for ReadOnlyFile {
    fn size(&self) -> io::Result<u64> {
        match &self.contents {
            Contents::Disk(file) => file.size(),
            Contents::Memory(bytes) => Ok(bytes.len() as u64),
        }
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.progress.inc(buffer.len() as u64);
        match &self.contents {
            Contents::Disk(file) => file.read_at(offset, buffer),
            Contents::Memory(bytes) => {
                let mut cursor = io::Cursor::new(bytes.as_slice());
                cursor.set_position(offset);
                io::Read::read_exact(&mut cursor, buffer)
            }
        }
    }

    fn write_at(&self, _: u64, _: &[u8]) -> io::Result<()> {
        refused()
    }

    /// It changes no byte, and a live reading needs it to know what is durable.
    fn sync(&self) -> io::Result<()> {
        match &self.contents {
            Contents::Disk(file) => file.sync(),
            Contents::Memory(_) => Ok(()),
        }
    }

    fn evict(&self) -> io::Result<()> {
        match &self.contents {
            Contents::Disk(file) => file.evict(),
            Contents::Memory(_) => Ok(()),
        }
    }
}
