//! Reading a record's payload back.

use super::cache::Cache;
use super::handover::Handover;
use super::record::{Place, Poststate, Record};
use crate::directory::{Directory, NamedFile};
use crate::disk::Mode;
use crate::format::{FileName, Position, TableId};
use crate::sync::{Arc, KeyHash, RwLock};
use crate::{Error, Result};

/// A long history has more segments than a process may have files open.
const MAX_OPEN_FILES: usize = 64;

type OpenFile = (FileName, Arc<NamedFile>);

/// What all of a database's journal stores read through.
pub(crate) struct RecordSource {
    pub(super) cache: Cache,
    pub(super) handover: Handover,
    dir: Directory,
    /// Oldest first, or `None` once the directory has been given up.
    open_files: RwLock<Option<Vec<OpenFile>>>,
}

impl RecordSource {
    pub fn new(dir: Directory, cache_bytes: usize) -> Self {
        Self {
            cache: Cache::new(cache_bytes),
            handover: Handover::default(),
            dir,
            open_files: RwLock::new(Some(Vec::new())),
        }
    }

    /// Keeps the state that a commit has just left. Whatever that displaces goes to `spare`.
    pub(super) fn keep(
        &self,
        table: TableId,
        hash: KeyHash,
        previous: Option<&Record>,
        record: &Record,
        poststate: Poststate,
        spare: &mut Vec<Poststate>,
    ) {
        self.cache.insert(table, record.id(), &poststate, spare);
        spare.extend(self.handover.offer(
            hash,
            previous.map(Record::id),
            (record.id(), &poststate),
        ));
        spare.push(poststate);
    }

    /// The payload, and its position if it has been written.
    pub(super) fn read(&self, record: &Record) -> Result<(Vec<u8>, Option<Position>)> {
        let position = match &record.place {
            Place::File(position) => *position,
            Place::Apart(position, _) => **position,
            Place::Frame(location, offset) => match location.find(*offset..offset + record.bytes) {
                Ok(payload) => return Ok((payload, None)),
                Err(position) => position,
            },
        };
        let mut payload = vec![0; record.bytes];
        self.file(position.file)?.read_at(position.offset, &mut payload)?;
        if crc32fast::hash(&payload) != record.checksum {
            return Err(self.dir.corrupt(position.file, position.offset));
        }
        Ok((payload, Some(position)))
    }

    fn file(&self, name: FileName) -> Result<Arc<NamedFile>> {
        let open_files = self.open_files.read();
        let mut files = open_files.as_ref().ok_or(Error::Closed)?.iter().rev();
        if let Some((_, file)) = files.find(|(open, _)| *open == name) {
            return Ok(Arc::clone(file));
        }
        drop(open_files);
        let opened = self.dir.open(name, Mode::Read);
        let mut open_files = self.open_files.write();
        // Closed first: a read-only database lets go of its files then, and they are not missing.
        let files = open_files.as_mut().ok_or(Error::Closed)?;
        let file = Arc::new(opened?);
        files.drain(..(files.len() + 1).saturating_sub(MAX_OPEN_FILES));
        files.push((name, Arc::clone(&file)));
        Ok(file)
    }

    /// Takes a dropped table's states out of the cache.
    pub fn forget(&self, table: TableId) {
        self.cache.forget(table);
    }

    pub fn close(&self) {
        *self.open_files.write() = None;
        self.cache.clear();
    }
}
