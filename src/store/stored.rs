//! Where a table's recovered records are, until the user opens it and so supplies its types.
//!
//! Reading them again costs less than the memory to keep them, so each takes only a few bytes here.

use std::hash::BuildHasher;

use foldhash::fast::FixedState;

use crate::directory::reader::BatchReader;
use crate::directory::{DataFile, DataFiles, Files, Lease, NamedFile, Spill};
use crate::format::batch::HEADER_BYTES;
use crate::format::frame::{self, Change, Malformed, Record, Update};
use crate::format::{FileName, Position, Row, TableInfo};
use crate::sync::Arc;
use crate::timestamp::Stamps;
use crate::{Result, Timestamp};

/// The unit of parallel decoding.
pub(super) const CHUNK_BYTES: usize = 256 << 10;
/// Reading through a gap of this size costs about as much as a second read.
const MAX_GAP_BYTES: u64 = 4 << 10;
const MAX_READ_BYTES: u64 = 1 << 20;

#[derive(Clone, Default)]
pub(crate) struct StoredRecords {
    /// Each key's updates are in commit order.
    pub(super) chunks: Vec<Chunk>,
    /// The states that are there for the oldest snapshot, and so about as many keys.
    pub(super) settled: usize,
    pub(super) count: usize,
    pub(super) last_effect: Option<Timestamp>,
}

/// Some of a table's updates, all in one file.
#[derive(Clone)]
pub(super) struct Chunk {
    /// The batch that holds the first.
    batch: Position,
    /// For each, in LEB128: its stamps, how far it is from the end of the one before, and its length.
    extents: Vec<u8>,
    end_offset: u64,
    pub bytes: usize,
    /// Of the updates as recovery checked them. A batch's checksum covers far more than is read back.
    digest: u64,
    /// `None` only during recovery.
    place: Option<Place>,
}

#[derive(Clone)]
enum Place {
    /// Where recovery found it.
    Original(Lease),
    /// The updates, one after another, from this offset on.
    Spilled(Lease, u64),
}

#[derive(Clone, Copy)]
struct Extent {
    stamps: Stamps,
    offset: u64,
    bytes: usize,
}

impl Extent {
    fn end(self) -> u64 {
        self.offset + self.bytes as u64
    }
}

/// An update on its way from the files into a store.
#[derive(Clone, Copy)]
pub(crate) struct StoredUpdate<'a> {
    pub stamps: Stamps,
    pub update: Update<'a>,
    /// Of its payload.
    pub position: Position,
    pub file: &'a Arc<DataFile>,
}

impl<'a> StoredUpdate<'a> {
    pub fn row(&self, table: &'a TableInfo) -> Row<'a> {
        Row { table, key: Some(self.update.key), position: Some(self.position) }
    }
}

/// The database's files, as chunks are read from them.
#[derive(Clone, Copy)]
pub(crate) struct Source<'a> {
    files: &'a DataFiles,
    salt: u64,
}

impl<'a> Source<'a> {
    pub fn of(files: &'a Files) -> Self {
        Self { files: &files.data, salt: files.salt }
    }
}

impl StoredRecords {
    /// Notes a record whose offsets count from `batch`. No snapshot is below `horizon`.
    pub fn push(&mut self, record: &Record<'_>, batch: &Position, horizon: Timestamp) {
        self.count += 1;
        self.settled +=
            usize::from(record.stamps.ct < horizon && record.update.change == Change::State);
        if record.update.change == Change::Effect {
            self.last_effect = self.last_effect.max(Some(record.stamps.ct));
        }
        let has_room =
            |chunk: &&mut Chunk| chunk.batch.file == batch.file && chunk.bytes < CHUNK_BYTES;
        if let Some(chunk) = self.chunks.last_mut().filter(has_room) {
            return chunk.push(record, batch);
        }
        self.chunks.last_mut().into_iter().for_each(|full| full.extents.shrink_to_fit());
        let header = Position { offset: batch.offset - HEADER_BYTES as u64, ..*batch };
        let mut chunk = Chunk {
            batch: header,
            extents: Vec::new(),
            end_offset: header.offset,
            bytes: 0,
            digest: 0,
            place: None,
        };
        chunk.push(record, batch);
        self.chunks.push(chunk);
    }

    pub fn is_empty(&self) -> bool {
        self.chunks.is_empty()
    }

    /// Ends recovery, by holding the files.
    pub fn hold(&mut self, files: &DataFiles) {
        for chunk in &mut self.chunks {
            let lease = Lease::new(files.hold(chunk.batch.file), chunk.bytes as u64);
            chunk.place = Some(Place::Original(lease));
        }
    }

    /// The files that it holds. One may come more than once.
    pub fn files(&self) -> impl Iterator<Item = &Arc<DataFile>> {
        self.chunks.iter().map(|chunk| chunk.place().0)
    }

    /// The same records, with those copied to `spill` whose file `is_going`.
    pub fn spilled(
        &self,
        source: Source<'_>,
        is_going: &dyn Fn(&Arc<DataFile>) -> bool,
        spill: &mut Spill,
    ) -> Result<Self> {
        let mut spilled = self.clone();
        for chunk in spilled.chunks.iter_mut().filter(|chunk| is_going(chunk.place().0)) {
            let offset = spill.push(&chunk.read(source)?)?;
            let lease = Lease::new(Arc::clone(&spill.file), chunk.bytes as u64);
            chunk.place = Some(Place::Spilled(lease, offset));
        }
        Ok(spilled)
    }
}

impl Chunk {
    #[inline]
    fn push(&mut self, record: &Record<'_>, batch: &Position) {
        let offset = batch.plus(record.offset).offset;
        frame::push_begin(&mut self.extents, record.stamps);
        frame::push_number(&mut self.extents, offset - self.end_offset);
        frame::push_number(&mut self.extents, record.bytes.len() as u64);
        self.end_offset = offset + record.bytes.len() as u64;
        self.bytes += record.bytes.len();
        self.digest = digest(self.digest, record.bytes);
    }

    fn extents(&self) -> impl Iterator<Item = Extent> + Clone {
        let (mut rest, mut end) = (&self.extents[..], self.batch.offset);
        let mut next = move || -> Result<Extent, Malformed> {
            let stamps = frame::take_begin(&mut rest)?;
            let offset = end + frame::take_number(&mut rest)?;
            let extent = Extent { stamps, offset, bytes: frame::take_number(&mut rest)? as usize };
            end = extent.end();
            Ok(extent)
        };
        std::iter::from_fn(move || next().ok())
    }

    /// Its file, and its offset there if it has been spilled.
    fn place(&self) -> (&Arc<DataFile>, Option<u64>) {
        match self.place.as_ref().expect("recovery has ended") {
            Place::Original(lease) => (&lease.file, None),
            Place::Spilled(lease, offset) => (&lease.file, Some(*offset)),
        }
    }

    /// Gives `visit` each update in what [`read`](Self::read) returned.
    pub fn visit<'a>(
        &'a self,
        source: Source<'_>,
        mut updates: &'a [u8],
        mut visit: impl FnMut(StoredUpdate<'a>) -> Result<()>,
    ) -> Result<()> {
        let (file, spilled_at) = self.place();
        for extent in self.extents() {
            let corrupt = |_| source.files.dir.corrupt(file.name, extent.offset);
            let update = Update::take(&mut updates).map_err(corrupt)?;
            let end =
                spilled_at.map_or(extent.end(), |at| at + (self.bytes - updates.len()) as u64);
            let position =
                Position { file: file.name, offset: end - update.payload.bytes.len() as u64 };
            visit(StoredUpdate { stamps: extent.stamps, update, position, file })?;
        }
        Ok(())
    }

    /// The updates, one after another.
    pub fn read(&self, source: Source<'_>) -> Result<Vec<u8>> {
        let (file, spilled_at) = self.place();
        source.files.noting_damage(file, || {
            let file = source.files.open(file)?;
            match spilled_at {
                None => self.read_original(source, file),
                Some(offset) => self.read_spilled(source, &file, offset),
            }
        })
    }

    fn read_spilled(&self, source: Source<'_>, file: &NamedFile, offset: u64) -> Result<Vec<u8>> {
        let mut updates = vec![0; self.bytes];
        file.read_held(offset, &mut updates)?;
        let (mut rest, mut found) = (&updates[..], 0);
        for extent in self.extents() {
            found = digest(found, rest.split_off(..extent.bytes).unwrap_or_default());
        }
        if found != self.digest {
            return Err(source.files.dir.corrupt(FileName::Spill, offset));
        }
        Ok(updates)
    }

    fn read_original(&self, source: Source<'_>, file: Arc<NamedFile>) -> Result<Vec<u8>> {
        let (mut updates, mut found) = (Vec::with_capacity(self.bytes), 0);
        let (mut window, mut window_offset) = (Vec::new(), 0);
        let mut extents = self.extents();
        while let Some(extent) = extents.next() {
            if extent.end() > window_offset + window.len() as u64 {
                window.resize((end_of_read(extent, extents.clone()) - extent.offset) as usize, 0);
                window_offset = extent.offset;
                file.read_held(window_offset, &mut window)?;
            }
            let update = &window[(extent.offset - window_offset) as usize..][..extent.bytes];
            found = digest(found, update);
            updates.extend_from_slice(update);
        }
        if found != self.digest {
            return Err(source
                .files
                .dir
                .corrupt(self.batch.file, self.find_damage(file, source.salt)?));
        }
        Ok(updates)
    }

    /// The first of the chunk's batches that is not intact.
    fn find_damage(&self, file: Arc<NamedFile>, salt: u64) -> Result<u64> {
        let mut reader = BatchReader::new(file, self.batch.file, salt)?;
        let mut offset = self.batch.offset;
        while offset < self.end_offset {
            let Some(batch) = reader.batch_at(offset)? else { return Ok(offset) };
            offset += batch.bytes.len() as u64;
        }
        Ok(self.batch.offset)
    }
}

/// How far to read from `first` at once, given the extents that follow it.
fn end_of_read(first: Extent, later: impl Iterator<Item = Extent>) -> u64 {
    let mut end = first.end();
    for next in later {
        if next.offset - end > MAX_GAP_BYTES || next.end() - first.offset > MAX_READ_BYTES {
            break;
        }
        end = next.end();
    }
    end
}

#[inline]
fn digest(before: u64, update: &[u8]) -> u64 {
    FixedState::default().hash_one((before, update))
}
