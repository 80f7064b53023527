//! The database's side of the simulated disk.

use std::io::{self, ErrorKind};
use std::panic::Location;
use std::path::{Path, PathBuf};

use super::fault::Health;
use super::survival::{Odds, Survival};
use super::tree::Inode;
use super::{Call, Fault, Operation, SimulatedDisk, State, SyncSite};
use crate::disk::{Access, Dir, Disk, File, Lock, Mode};

impl SimulatedDisk {
    /// Does `whole` or, if a fault stops the operation, `part`.
    fn perform_or<T>(
        &self,
        call: Call,
        path: &Path,
        whole: impl FnOnce(&mut State) -> io::Result<T>,
        part: impl FnOnce(&mut State, Fault),
    ) -> io::Result<T> {
        let operation = Operation { call, path: path.to_owned() };
        self.pass_gate(&operation);
        let state = &mut *self.state.lock();
        if state.health == Health::Killed {
            return Err(Fault::Kill.error());
        }
        let Some(fault) = state.fault_for(operation) else { return whole(state) };
        if fault == Fault::LateError {
            whole(state)?;
        } else {
            part(state, fault);
        }
        Err(fault.error())
    }

    fn perform<T>(
        &self,
        call: Call,
        path: &Path,
        whole: impl FnOnce(&mut State) -> io::Result<T>,
    ) -> io::Result<T> {
        self.perform_or(call, path, whole, |_, _| {})
    }

    fn pass_gate(&self, operation: &Operation) {
        match &mut self.state.lock().gate {
            Some(gate) if (gate.filter)(operation) => gate.is_reached = true,
            _ => return,
        }
        self.waiters.wake_all();
        // A gate that has not been reached is a later one.
        let is_released = |state: &State| state.gate.as_ref().is_none_or(|gate| !gate.is_reached);
        assert!(self.wait_until(is_released), "the stall was never released");
    }
}

impl State {
    fn heeds_sync_from(&mut self, site: SyncSite) -> bool {
        self.sync_sites.insert(site);
        self.ignored_site != Some(site)
    }
}

impl Disk for SimulatedDisk {
    fn create_dir(&self, dir: &Path) -> io::Result<()> {
        self.perform(Call::CreateDir, dir, |state| state.tree.create_dir(dir))
    }

    fn open_dir(&self, dir: &Path) -> io::Result<Box<dyn Dir>> {
        self.perform(Call::Open, dir, |state| state.tree.list(dir))?;
        Ok(Box::new(OpenDir { disk: self.clone(), path: dir.to_owned() }))
    }
}

/// Directories are never moved here, so a path is enough to know one by.
struct OpenDir {
    disk: SimulatedDisk,
    path: PathBuf,
}

impl Dir for OpenDir {
    fn list(&self) -> io::Result<Vec<String>> {
        self.disk.list(&self.path)
    }

    fn sync(&self) -> io::Result<()> {
        self.disk.sync_dir(&self.path)
    }

    fn open(&self, name: &str, mode: Mode) -> io::Result<Box<dyn File>> {
        self.disk.open(&self.path.join(name), mode)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.disk.rename(&self.path.join(from), &self.path.join(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.disk.remove(&self.path.join(name))
    }

    fn try_lock(&self, name: &str, access: Access) -> io::Result<Option<Box<dyn Lock>>> {
        self.disk.try_lock(&self.path.join(name), access)
    }

    fn has_lost(&self, name: &str) -> bool {
        self.disk.state.lock().tree.find(&self.path.join(name)).is_err()
    }
}

impl SimulatedDisk {
    pub(super) fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        self.perform(Call::List, dir, |state| {
            let mut names = state.tree.list(dir)?;
            state.rng.shuffle(&mut names);
            Ok(names)
        })
    }

    #[track_caller]
    pub(super) fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        let site = Location::caller();
        self.perform(Call::SyncDir, dir, |state| {
            if state.heeds_sync_from(site) { state.tree.sync_dir(dir) } else { Ok(()) }
        })
    }

    pub(super) fn open(&self, path: &Path, mode: Mode) -> io::Result<Box<dyn File>> {
        let inode = if mode == Mode::Create {
            self.perform(Call::Create, path, |State { tree, .. }| {
                tree.find_or_create(path).inspect(|&inode| tree.contents(inode).truncate())
            })?
        } else {
            self.perform(Call::Open, path, |state| state.tree.find(path))?
        };
        Ok(Box::new(OpenFile { disk: self.clone(), path: path.to_owned(), inode, mode }))
    }

    pub(super) fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.perform(Call::Rename, to, |state| state.tree.rename(from, to))
    }

    pub(super) fn remove(&self, path: &Path) -> io::Result<()> {
        self.perform(Call::Remove, path, |state| state.tree.remove(path))
    }

    pub(super) fn try_lock(
        &self,
        path: &Path,
        access: Access,
    ) -> io::Result<Option<Box<dyn Lock>>> {
        self.perform(Call::Lock, path, |state| match access {
            Access::Own => state.tree.find_or_create(path),
            Access::Inspect => state.tree.find(path),
        })?;
        let locks = &mut self.state.lock().locks;
        let excludes = |held| access == Access::Own || held == Access::Own;
        if locks.iter().any(|(locked, held)| locked == path && excludes(*held)) {
            return Ok(None);
        }
        locks.push((path.to_owned(), access));
        Ok(Some(Box::new(HeldLock { disk: self.clone(), path: path.to_owned() })))
    }
}

struct OpenFile {
    disk: SimulatedDisk,
    path: PathBuf,
    inode: Inode,
    mode: Mode,
}

impl File for OpenFile {
    fn size(&self) -> io::Result<u64> {
        self.disk.perform(Call::Size, &self.path, |state| {
            Ok(state.tree.contents(self.inode).bytes().len() as u64)
        })
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let range = offset as usize..offset as usize + buffer.len();
        self.disk.perform(Call::Read, &self.path, |state| {
            if !range.is_empty() {
                let bytes = state.tree.contents(self.inode).bytes();
                buffer.copy_from_slice(bytes.get(range).ok_or(ErrorKind::UnexpectedEof)?);
            }
            Ok(())
        })
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        assert_ne!(self.mode, Mode::Read, "{} is open for reading", self.path.display());
        let write = |state: &mut State, length: usize| {
            state.tree.contents(self.inode).write(offset as usize, &bytes[..length]);
        };
        let whole = |state: &mut State| {
            write(state, bytes.len());
            Ok(())
        };
        self.disk.perform_or(Call::Write, &self.path, whole, |state, fault| {
            if fault != Fault::Error {
                // Most of a small batch is padding, so favour cuts near the start.
                let length = state.rng.usize(..bytes.len().max(1)) >> state.rng.u8(..4);
                write(state, length);
            }
        })
    }

    fn sync(&self) -> io::Result<()> {
        let site = Location::caller();
        let whole = |state: &mut State| {
            if state.heeds_sync_from(site) {
                state.tree.contents(self.inode).sync();
            }
            Ok(())
        };
        let synced = self.disk.perform_or(Call::Sync, &self.path, whole, |state, fault| {
            if fault != Fault::Kill {
                let mut odds = Odds::draw(Survival::Random, &mut state.rng);
                state.tree.contents(self.inode).abandon_dirty(&mut odds);
            }
        });
        // With no sync, the kernel would have failed to write in the background, and told nobody.
        if self.disk.state.lock().ignored_site == Some(site) { Ok(()) } else { synced }
    }

    fn evict(&self) -> io::Result<()> {
        self.disk.state.lock().tree.contents(self.inode).evict();
        Ok(())
    }
}

struct HeldLock {
    disk: SimulatedDisk,
    path: PathBuf,
}

impl Lock for HeldLock {}

impl Drop for HeldLock {
    fn drop(&mut self) {
        let locks = &mut self.disk.state.lock().locks;
        if let Some(place) = locks.iter().position(|(locked, _)| *locked == self.path) {
            locks.swap_remove(place);
        }
    }
}
