//! The operating system's file system.

// Tests build the portable one everywhere, so that it is exercised.
#[cfg(any(not(unix), test))]
mod portable;
#[cfg(unix)]
mod unix;

use std::fs::{self, TryLockError};
use std::io;
use std::path::Path;

#[cfg(not(unix))]
use portable::OsDir;
#[cfg(unix)]
use unix::OsDir;

use super::{Access, Dir, Disk, Lock};
use crate::sync::Process;

pub(crate) struct OsDisk;

impl Disk for OsDisk {
    fn create_dir(&self, dir: &Path) -> io::Result<()> {
        fs::create_dir_all(dir)
    }

    fn open_dir(&self, dir: &Path) -> io::Result<Box<dyn Dir>> {
        Ok(Box::new(OsDir::open_at(dir)?))
    }
}

fn try_lock(file: fs::File, access: Access) -> io::Result<Option<Box<dyn Lock>>> {
    match if access == Access::Own { file.try_lock() } else { file.try_lock_shared() } {
        Ok(()) => Ok(Some(Box::new(OsLock { file, holder: Process::current() }))),
        Err(TryLockError::WouldBlock) => Ok(None),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

struct OsLock {
    file: fs::File,
    holder: Process,
}

impl Lock for OsLock {}

impl Drop for OsLock {
    fn drop(&mut self) {
        // A forked child shares the lock. So closing is not enough for the parent, and unlocking is
        // too much for the child. If this fails, closing is all that is left to try.
        if !self.holder.has_forked() {
            let _ = self.file.unlock();
        }
    }
}
