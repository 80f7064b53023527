//! A disk in memory that knows what a power failure would leave of it.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::mem;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};

use anabranch_loom::internals::schedule::Contact;
use anabranch_loom::internals::{Access, Dir, Disk, File, Lock, Mode};

use super::stall::{self, Point};

/// The files that survive a power failure: those whose names were synced, as they were last synced.
pub type Image = BTreeMap<String, Arc<[u8]>>;

/// It has one directory. Its locks are `std`'s, so that it orders no memory in loom's eyes.
#[derive(Clone, Default)]
pub struct MemoryDisk(Arc<Shared>);

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    syncs: Contact,
    accesses: Contact,
}

#[derive(Clone, Copy)]
struct Inode(usize);

#[derive(Default)]
struct State {
    contents: Vec<Contents>,
    names: BTreeMap<String, Inode>,
    removed: Vec<String>,
    synced_names: BTreeMap<String, Inode>,
    /// The image after each sync since they were last taken.
    images: Vec<Image>,
    fails_next_sync: bool,
    is_interleaved: bool,
    reads: usize,
}

#[derive(Default)]
struct Contents {
    written: Vec<u8>,
    synced: Arc<[u8]>,
}

impl State {
    fn image(&self) -> Image {
        let synced = |inode: &Inode| Arc::clone(&self.contents[inode.0].synced);
        self.synced_names.iter().map(|(name, inode)| (name.clone(), synced(inode))).collect()
    }

    fn create(&mut self, name: &str, written: Vec<u8>) -> Inode {
        let inode = Inode(self.contents.len());
        self.contents.push(Contents { written, ..Contents::default() });
        self.names.insert(name.to_owned(), inode);
        inode
    }
}

impl MemoryDisk {
    pub fn holding(image: &Image) -> Self {
        let disk = Self::default();
        for (name, bytes) in image {
            let state = &mut *disk.state();
            let inode = state.create(name, bytes.to_vec());
            state.contents[inode.0].synced = Arc::clone(bytes);
            state.synced_names.insert(name.clone(), inode);
        }
        disk
    }

    /// Lets threads switch before each opening, read, write and removal too, and not only before a sync.
    /// That costs schedules, so it is for races in which a file may be missing or unwritten.
    pub fn interleave(&self) {
        self.state().is_interleaved = true;
    }

    /// What a power failure would leave at this very moment.
    pub fn image(&self) -> Image {
        self.0.syncs.touch();
        self.state().image()
    }

    /// What a power failure would have left after each sync since the last call.
    pub fn take_images(&self) -> Vec<Image> {
        mem::take(&mut self.state().images)
    }

    /// Later ones succeed again.
    pub fn fail_next_sync(&self) {
        self.state().fails_next_sync = true;
    }

    /// How often a file has been read.
    pub fn reads(&self) -> usize {
        self.state().reads
    }

    pub fn has_removed(&self, name: &str) -> bool {
        self.state().removed.iter().any(|removed| removed == name)
    }

    fn access(&self) {
        if self.state().is_interleaved {
            self.0.accesses.step();
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.state.try_lock().unwrap()
    }

    fn sync_with(&self, make_durable: impl FnOnce(&mut State)) -> io::Result<()> {
        self.0.syncs.step();
        let mut state = self.state();
        if mem::take(&mut state.fails_next_sync) {
            return Err(io::Error::other("the sync was set to fail"));
        }
        make_durable(&mut state);
        let image = state.image();
        state.images.push(image);
        Ok(())
    }
}

impl Disk for MemoryDisk {
    fn create_dir(&self, _: &Path) -> io::Result<()> {
        Ok(())
    }

    fn open_dir(&self, _: &Path) -> io::Result<Box<dyn Dir>> {
        Ok(Box::new(self.clone()))
    }
}

impl Dir for MemoryDisk {
    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.state().names.keys().cloned().collect())
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_with(|state| state.synced_names = state.names.clone())
    }

    fn open(&self, name: &str, mode: Mode) -> io::Result<Box<dyn File>> {
        self.access();
        let inode = match mode {
            Mode::Create => self.state().create(name, Vec::new()),
            Mode::Read | Mode::Write => *self.state().names.get(name).ok_or(ErrorKind::NotFound)?,
        };
        Ok(Box::new(MemoryFile { disk: self.clone(), inode }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let names = &mut self.state().names;
        let inode = names.remove(from).ok_or(ErrorKind::NotFound)?;
        names.insert(to.to_owned(), inode);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.access();
        let mut state = self.state();
        state.names.remove(name).ok_or(ErrorKind::NotFound)?;
        state.removed.push(name.to_owned());
        Ok(())
    }

    fn try_lock(&self, _: &str, _: Access) -> io::Result<Option<Box<dyn Lock>>> {
        Ok(Some(Box::new(Uncontested)))
    }

    fn has_lost(&self, _: &str) -> bool {
        false
    }
}

/// Each disk is opened once.
struct Uncontested;

impl Lock for Uncontested {}

struct MemoryFile {
    disk: MemoryDisk,
    inode: Inode,
}

impl File for MemoryFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.disk.state().contents[self.inode.0].written.len() as u64)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        stall::here(Point::DiskRead);
        self.disk.access();
        self.disk.state().reads += 1;
        let written = &self.disk.state().contents[self.inode.0].written;
        let part = written.get(offset as usize..offset as usize + buffer.len());
        buffer.copy_from_slice(part.ok_or(ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.disk.access();
        let written = &mut self.disk.state().contents[self.inode.0].written;
        let end = offset as usize + bytes.len();
        written.extend_from_slice(&vec![0; end.saturating_sub(written.len())]);
        written[offset as usize..end].copy_from_slice(bytes);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.disk.sync_with(|state| {
            let contents = &mut state.contents[self.inode.0];
            contents.synced = contents.written.as_slice().into();
        })
    }
}
