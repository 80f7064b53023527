//! Files reached through their directory's descriptor, and never by its path.

use std::os::unix::fs::FileExt;
use std::path::Path;
use std::{fs, io};

use rustix::fs::{AtFlags, OFlags, Stat};
use rustix::io::{Errno, retry_on_intr};

use crate::disk::{Access, Dir, File, Lock, Mode};
use crate::sync::OnceLock;

pub(super) struct OsDir {
    dir: fs::File,
    /// The file that was locked for writing.
    locked: OnceLock<(String, Stat)>,
}

impl OsDir {
    pub fn open_at(path: &Path) -> io::Result<Self> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let dir = retry_on_intr(|| rustix::fs::open(path, flags, rustix::fs::Mode::empty()))?;
        Ok(Self { dir: dir.into(), locked: OnceLock::new() })
    }

    fn open_file(&self, name: &str, flags: OFlags) -> io::Result<fs::File> {
        let (flags, permissions) = (flags | OFlags::CLOEXEC, rustix::fs::Mode::from(0o666));
        Ok(retry_on_intr(|| rustix::fs::openat(&self.dir, name, flags, permissions))?.into())
    }
}

impl Dir for OsDir {
    fn list(&self) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for entry in rustix::fs::Dir::read_from(&self.dir)? {
            names.push(entry?.file_name().to_string_lossy().into_owned());
        }
        names.retain(|name| name != "." && name != "..");
        Ok(names)
    }

    fn sync(&self) -> io::Result<()> {
        self.dir.sync_all()
    }

    fn open(&self, name: &str, mode: Mode) -> io::Result<Box<dyn File>> {
        let flags = match mode {
            Mode::Read => OFlags::RDONLY,
            Mode::Write => OFlags::RDWR,
            Mode::Create => OFlags::RDWR | OFlags::CREATE | OFlags::TRUNC,
        };
        Ok(Box::new(OsFile(self.open_file(name, flags)?)))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        Ok(rustix::fs::renameat(&self.dir, from, &self.dir, to)?)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        Ok(rustix::fs::unlinkat(&self.dir, name, AtFlags::empty())?)
    }

    fn try_lock(&self, name: &str, access: Access) -> io::Result<Option<Box<dyn Lock>>> {
        if access == Access::Inspect {
            return super::lock::try_lock(self.open_file(name, OFlags::RDONLY)?, access);
        }
        let file = self.open_file(name, OFlags::RDWR | OFlags::CREATE)?;
        let identity = rustix::fs::fstat(&file)?;
        self.locked.get_or_init(|| (name.to_owned(), identity));
        super::lock::try_lock(file, access)
    }

    fn has_lost(&self, name: &str) -> bool {
        match rustix::fs::statat(&self.dir, name, AtFlags::empty()) {
            Ok(now) => self.locked.get().is_some_and(|(locked, then)| {
                locked == name && (now.st_dev, now.st_ino) != (then.st_dev, then.st_ino)
            }),
            Err(error) => [Errno::NOENT, Errno::STALE].contains(&error),
        }
    }
}

struct OsFile(fs::File);

impl File for OsFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0.metadata()?.len())
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.0.read_exact_at(buffer, offset)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.0.write_all_at(bytes, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync_data()
    }

    #[cfg(any(target_os = "linux", target_os = "android", target_os = "freebsd"))]
    fn evict(&self) -> io::Result<()> {
        Ok(rustix::fs::fadvise(&self.0, 0, None, rustix::fs::Advice::DontNeed)?)
    }
}
