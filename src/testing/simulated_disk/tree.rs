//! The names of files and directories, in the cache and on the device.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::mem;
use std::path::{Path, PathBuf};

use fastrand::Rng;

use super::contents::Contents;
use super::survival::{Odds, Survival};

/// A file, whatever names it has. One that is open outlives its last name.
#[derive(Clone, Copy)]
pub(super) struct Inode(usize);

#[derive(Clone, Copy)]
enum Node {
    Directory,
    File(Inode),
}

/// Everything but the root, which always exists.
type Names = BTreeMap<PathBuf, Node>;

/// What one call did to one directory. It reaches the device whole or not at all.
#[derive(Clone)]
struct Change(Vec<(PathBuf, Option<Node>)>);

impl Change {
    fn apply_to(&self, names: &mut Names) {
        for (path, node) in &self.0 {
            match node {
                Some(node) => names.insert(path.clone(), *node),
                None => names.remove(path),
            };
        }
    }

    fn is_in(&self, dir: &Path) -> bool {
        self.0.iter().all(|(path, _)| path.parent() == Some(dir))
    }
}

#[derive(Clone, Default)]
pub(super) struct Tree {
    cached: Names,
    device: Names,
    unsynced: Vec<Change>,
    inodes: Vec<Contents>,
}

impl Tree {
    pub fn contents(&mut self, inode: Inode) -> &mut Contents {
        &mut self.inodes[inode.0]
    }

    pub fn find(&self, path: &Path) -> io::Result<Inode> {
        match self.cached.get(path) {
            Some(Node::File(inode)) => Ok(*inode),
            Some(Node::Directory) => Err(ErrorKind::IsADirectory.into()),
            None => Err(ErrorKind::NotFound.into()),
        }
    }

    pub fn find_or_create(&mut self, path: &Path) -> io::Result<Inode> {
        if !self.cached.contains_key(path) {
            self.check_directory(path.parent().unwrap_or(path))?;
            let node = Node::File(Inode(self.inodes.len()));
            self.inodes.push(Contents::default());
            self.change(vec![(path.to_owned(), Some(node))]);
        }
        self.find(path)
    }

    pub fn create_dir(&mut self, dir: &Path) -> io::Result<()> {
        if let Some(parent) = dir.parent().filter(|_| !self.cached.contains_key(dir)) {
            self.create_dir(parent)?;
            self.change(vec![(dir.to_owned(), Some(Node::Directory))]);
        }
        self.check_directory(dir)
    }

    pub fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        self.check_directory(dir)?;
        let children = self.cached.keys().filter(|path| path.parent() == Some(dir));
        Ok(children.filter_map(|path| Some(path.file_name()?.to_str()?.to_owned())).collect())
    }

    pub fn rename(&mut self, from: &Path, to: &Path) -> io::Result<()> {
        assert_eq!(from.parent(), to.parent(), "only renames within a directory are modelled");
        let node = Node::File(self.find(from)?);
        self.change(vec![(from.to_owned(), None), (to.to_owned(), Some(node))]);
        Ok(())
    }

    pub fn remove(&mut self, path: &Path) -> io::Result<()> {
        self.find(path)?;
        self.change(vec![(path.to_owned(), None)]);
        Ok(())
    }

    pub fn sync_dir(&mut self, dir: &Path) -> io::Result<()> {
        self.check_directory(dir)?;
        for change in self.unsynced.extract_if(.., |change| change.is_in(dir)) {
            change.apply_to(&mut self.device);
        }
        Ok(())
    }

    pub fn fail_power(&mut self, survival: Survival, rng: &mut Rng) {
        let mut odds = Odds::draw(survival, rng);
        for change in mem::take(&mut self.unsynced).iter().filter(|_| odds.keeps()) {
            change.apply_to(&mut self.device);
        }
        self.cached.clear();
        // Parents sort first, so a directory that was lost takes all that was under it.
        for (path, node) in mem::take(&mut self.device) {
            if path.parent().is_some_and(|parent| self.check_directory(parent).is_ok()) {
                self.cached.insert(path, node);
            }
        }
        self.device = self.cached.clone();
        for node in self.cached.values() {
            if let Node::File(inode) = node {
                self.inodes[inode.0].fail_power(&mut Odds::draw(survival, rng));
            }
        }
    }

    pub fn evict(&mut self) {
        self.inodes.iter_mut().for_each(Contents::evict);
    }

    pub fn files(&self) -> BTreeMap<PathBuf, Vec<u8>> {
        let bytes = |path| Some(self.inodes[self.find(path).ok()?.0].bytes().to_vec());
        self.cached.keys().filter_map(|path| Some((path.clone(), bytes(path)?))).collect()
    }

    pub fn tamper(&mut self, path: &Path, bytes: Option<&[u8]>) {
        self.create_dir(path.parent().unwrap()).unwrap();
        if let Some(bytes) = bytes {
            let inode = self.find_or_create(path).unwrap();
            let contents = self.contents(inode);
            *contents = Contents::default();
            contents.write(0, bytes);
            contents.sync();
        } else {
            self.remove(path).unwrap();
        }
        path.ancestors().skip(1).try_for_each(|dir| self.sync_dir(dir)).unwrap();
    }

    fn check_directory(&self, dir: &Path) -> io::Result<()> {
        match self.cached.get(dir) {
            Some(Node::File(_)) => Err(ErrorKind::NotADirectory.into()),
            None if dir.parent().is_some() => Err(ErrorKind::NotFound.into()),
            _ => Ok(()),
        }
    }

    fn change(&mut self, edits: Vec<(PathBuf, Option<Node>)>) {
        let change = Change(edits);
        change.apply_to(&mut self.cached);
        self.unsynced.push(change);
    }
}
