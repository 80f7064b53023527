//! The lock on a directory.

use std::fs::{self, TryLockError};
use std::io;

use crate::disk::{Access, Lock};
use crate::sync::Process;

pub(super) fn try_lock(file: fs::File, access: Access) -> io::Result<Option<Box<dyn Lock>>> {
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
