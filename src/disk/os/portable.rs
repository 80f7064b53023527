//! What the standard library alone allows: a directory is its resolved path, and cannot be synced.

use std::fs::{self, OpenOptions};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use crate::disk::{Access, Dir, File, Lock, Mode};
use crate::sync::Mutex;

pub(super) struct OsDir(PathBuf);

impl OsDir {
    pub fn open_at(path: &Path) -> io::Result<Self> {
        fs::canonicalize(path).map(Self)
    }
}

impl Dir for OsDir {
    fn list(&self) -> io::Result<Vec<String>> {
        let name = |entry: fs::DirEntry| entry.file_name().to_string_lossy().into_owned();
        fs::read_dir(&self.0)?.map(|entry| entry.map(name)).collect()
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn open(&self, name: &str, mode: Mode) -> io::Result<Box<dyn File>> {
        let create = mode == Mode::Create;
        let mut options = OpenOptions::new();
        options.read(true).write(mode != Mode::Read).create(create).truncate(create);
        Ok(Box::new(OsFile(Mutex::new(options.open(self.0.join(name))?))))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.0.join(from), self.0.join(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.0.join(name))
    }

    fn try_lock(&self, name: &str, access: Access) -> io::Result<Option<Box<dyn Lock>>> {
        let own = access == Access::Own;
        let mut options = OpenOptions::new();
        options.read(true).write(own).create(own).truncate(false);
        super::lock::try_lock(options.open(self.0.join(name))?, access)
    }

    fn has_lost(&self, name: &str) -> bool {
        self.0.join(name).try_exists().is_ok_and(|exists| !exists)
    }
}

/// Positioned access by seeking under a lock.
struct OsFile(Mutex<fs::File>);

impl File for OsFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0.lock().metadata()?.len())
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let mut file = self.0.lock();
        file.seek(SeekFrom::Start(offset))?;
        file.read_exact(buffer)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut file = self.0.lock();
        file.seek(SeekFrom::Start(offset))?;
        file.write_all(bytes)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.lock().sync_data()
    }
}

#[test]
fn a_portable_file_reads_back_what_was_written_at_an_offset_under_its_new_name() {
    let scratch = tempfile::tempdir().unwrap();
    let dir = OsDir::open_at(scratch.path()).unwrap();
    let file = dir.open("draft", Mode::Create).unwrap();
    file.write_at(4, b"late").unwrap();
    file.write_at(0, b"soon").unwrap();
    file.sync().unwrap();
    dir.rename("draft", "final").unwrap();
    assert_eq!((dir.list().unwrap(), dir.has_lost("draft")), (vec!["final".to_owned()], true));

    let file = dir.open("final", Mode::Read).unwrap();
    let mut middle = [0; 4];
    file.read_at(2, &mut middle).unwrap();
    assert_eq!((&middle, file.size().unwrap()), (b"onla", 8));
    assert!(file.read_at(6, &mut middle).is_err());
}
