//! The traits through which every file is reached, and so the seam for injecting faults.

mod os;

use std::io;
use std::path::Path;

pub(crate) use os::OsDisk;

/// A file system. Nothing that it is told survives a power failure until it has been synced.
pub trait Disk: Send + Sync {
    /// Creates a directory and any missing parents.
    fn create_dir(&self, dir: &Path) -> io::Result<()>;

    /// Opens a directory.
    fn open_dir(&self, dir: &Path) -> io::Result<Box<dyn Dir>>;
}

/// An open directory. It stays the same one, whatever becomes of the path that led to it.
pub trait Dir: Send + Sync {
    /// The names in it.
    fn list(&self) -> io::Result<Vec<String>>;

    /// Makes the creations, renames and removals in it durable.
    #[track_caller]
    fn sync(&self) -> io::Result<()>;

    /// Opens a file.
    fn open(&self, name: &str, mode: Mode) -> io::Result<Box<dyn File>>;

    /// Renames a file atomically, replacing any at `to`.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;

    /// Removes a file.
    fn remove(&self, name: &str) -> io::Result<()>;

    /// Locks a file until the result is dropped or the process ends. Gives `None` if it is taken.
    fn try_lock(&self, name: &str, access: Access) -> io::Result<Option<Box<dyn Lock>>>;

    /// Whether `name` is known to be gone or, if it was locked through this, to be another file now.
    fn has_lost(&self, name: &str) -> bool;
}

/// How to open a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// An existing file, for reading.
    Read,
    /// An existing file, for reading and writing.
    Write,
    /// An empty file, in place of any other of that name.
    Create,
}

/// What the holder of a directory's lock will do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Only read. The lock is shared, and its file must exist.
    #[cfg_attr(not(feature = "cli"), allow(dead_code, reason = "only the tool inspects"))]
    Inspect,
    /// Read and write. The lock is exclusive, and its file is created if missing.
    Own,
}

/// An open file.
pub trait File: Send + Sync {
    /// Its length in bytes.
    fn size(&self) -> io::Result<u64>;

    /// Fills `buffer`, or fails.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;

    /// Writes all of `bytes`, or fails having written any part of them.
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;

    /// Makes the contents and the length durable. After a failure, what was unsynced may never reach
    /// the disk, even if a later sync succeeds and reads still show it.
    #[track_caller]
    fn sync(&self) -> io::Result<()>;

    /// Drops from the cache what no sync has yet to write, so that reads show what the device holds.
    fn evict(&self) -> io::Result<()> {
        Ok(())
    }
}

/// A held lock.
pub trait Lock: Send + Sync {}
