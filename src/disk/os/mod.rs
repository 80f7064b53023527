//! The operating system's file system.

mod lock;
// Tests build the portable one everywhere, so that it is exercised.
#[cfg(any(not(unix), all(test, not(anabranch_loom))))]
mod portable;
#[cfg(unix)]
mod unix;

use std::fs;
use std::io;
use std::path::Path;

#[cfg(not(unix))]
use portable::OsDir;
#[cfg(unix)]
use unix::OsDir;

use super::{Dir, Disk};

pub(crate) struct OsDisk;

impl Disk for OsDisk {
    fn create_dir(&self, dir: &Path) -> io::Result<()> {
        fs::create_dir_all(dir)
    }

    fn open_dir(&self, dir: &Path) -> io::Result<Box<dyn Dir>> {
        Ok(Box::new(OsDir::open_at(dir)?))
    }
}
