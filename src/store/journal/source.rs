//! Where a record's payload is, and reading it back.

use super::cache::{Cache, RecordId};
use crate::codec::{Encoded, Encoding};
use crate::directory::{Directory, NamedFile};
use crate::disk::Mode;
use crate::format::frame::Change;
use crate::format::{FileName, Position};
use crate::journal::{FrameWriter, Home};
use crate::sync::{Arc, RwLock};
use crate::timestamp::Stamps;
use crate::{Error, Result};

/// A long history has more segments than a process may have files open.
const MAX_OPEN_FILES: usize = 64;

/// A payload in a file.
#[derive(Clone, Copy)]
pub(crate) struct Locator {
    position: Position,
    extent: Extent,
}

#[derive(Clone, Copy)]
struct Extent {
    bytes: usize,
    /// A batch's checksum covers more than a lookup reads, so each payload gets one in memory.
    checksum: u32,
    encoding: Encoding,
}

impl Extent {
    fn of(Encoded { encoding, bytes }: Encoded<'_>) -> Self {
        Self { bytes: bytes.len(), checksum: crc32fast::hash(bytes), encoding }
    }
}

impl Locator {
    pub fn of(payload: Encoded<'_>, position: Position) -> Self {
        Self { position, extent: Extent::of(payload) }
    }
}

/// One update of one key.
#[derive(Clone)]
pub(super) struct Record {
    pub stamps: Stamps,
    pub change: Change,
    extent: Extent,
    place: Place,
}

#[derive(Clone)]
enum Place {
    /// Recovered.
    File(Position),
    /// Committed in this run, at this offset in a frame that may not have been written yet.
    Frame(Arc<Home>, usize),
}

impl Record {
    pub fn in_file(stamps: Stamps, change: Change, locator: Locator) -> Self {
        Self { stamps, change, extent: locator.extent, place: Place::File(locator.position) }
    }

    /// The update that was last added to `frame`.
    pub fn last_in(stamps: Stamps, frame: &mut FrameWriter) -> Option<Self> {
        let (change, payload, offset) = frame.last_update()?;
        let extent = Extent::of(payload);
        Some(Self { stamps, change, extent, place: Place::Frame(frame.home(), offset) })
    }

    pub fn payload_bytes(&self) -> usize {
        self.extent.bytes
    }

    pub fn encoding(&self) -> Encoding {
        self.extent.encoding
    }

    pub fn id(&self) -> RecordId {
        // One commit's records are all in one frame, or else all in one file.
        let offset = match self.place {
            Place::File(position) => position.offset,
            Place::Frame(_, offset) => offset as u64,
        };
        RecordId { ct: self.stamps.ct, offset }
    }
}

type OpenFile = (FileName, Arc<NamedFile>);

/// What all of a database's journal stores read through.
pub(crate) struct RecordSource {
    pub(super) cache: Cache,
    dir: Directory,
    /// Oldest first, or `None` once the directory has been given up.
    open_files: RwLock<Option<Vec<OpenFile>>>,
}

impl RecordSource {
    pub fn new(dir: Directory, cache_bytes: usize) -> Self {
        Self { cache: Cache::new(cache_bytes), dir, open_files: RwLock::new(Some(Vec::new())) }
    }

    /// The payload, and its position if it has been written.
    pub(super) fn read(&self, record: &Record) -> Result<(Vec<u8>, Option<Position>)> {
        let position = match &record.place {
            Place::File(position) => *position,
            Place::Frame(home, offset) => match home.find(*offset..offset + record.extent.bytes) {
                Ok(payload) => return Ok((payload, None)),
                Err(position) => position,
            },
        };
        let mut payload = vec![0; record.extent.bytes];
        self.file(position.file)?.read_at(position.offset, &mut payload)?;
        if crc32fast::hash(&payload) != record.extent.checksum {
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
        let file = Arc::new(self.dir.open(name, Mode::Read)?);
        if let Some(files) = &mut *self.open_files.write() {
            files.drain(..(files.len() + 1).saturating_sub(MAX_OPEN_FILES));
            files.push((name, Arc::clone(&file)));
        }
        Ok(file)
    }

    pub fn close(&self) {
        *self.open_files.write() = None;
        self.cache.clear();
    }
}
