//! Reads a file's batches through a window, so that memory follows the largest batch.

use super::{Directory, NamedFile};
use crate::Result;
use crate::disk::Mode;
use crate::format::FileName;
use crate::format::batch::{HEADER_BYTES, Header, SECTOR_BYTES, Site};
use crate::sync::Arc;

const WINDOW_BYTES: u64 = 256 << 10;

pub(crate) struct BatchReader {
    file: Arc<NamedFile>,
    name: FileName,
    salt: u64,
    file_bytes: u64,
    window: Vec<u8>,
    window_offset: u64,
}

/// A batch whose checksums hold.
pub(crate) struct Batch<'a> {
    pub header: Header,
    pub payload: &'a [u8],
    /// All of it, with header and padding.
    pub bytes: &'a [u8],
}

/// What follows the last whole batch of a file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Remainder {
    Zeros,
    Debris,
    /// A header beyond the first sector. It was written after everything before it was synced.
    LaterBatch,
}

impl BatchReader {
    pub fn open(dir: &Directory, name: FileName, salt: u64) -> Result<Self> {
        Self::new(Arc::new(dir.open(name, Mode::Read)?), name, salt)
    }

    pub fn new(file: Arc<NamedFile>, name: FileName, salt: u64) -> Result<Self> {
        let file_bytes = file.size()?;
        Ok(Self { file, name, salt, file_bytes, window: Vec::new(), window_offset: 0 })
    }

    /// The batch at `offset`, if a whole one is there.
    pub fn batch_at(&mut self, offset: u64) -> Result<Option<Batch<'_>>> {
        let site = self.site(offset);
        let Some(header) = Header::decode(self.bytes(offset, HEADER_BYTES as u64)?, site) else {
            return Ok(None);
        };
        let bytes = self.bytes(offset, header.batch_bytes())?;
        Ok(header.payload(bytes).map(|payload| Batch { header, payload, bytes }))
    }

    pub fn remainder(&mut self, from: u64) -> Result<Remainder> {
        let mut remainder = Remainder::Zeros;
        for offset in (from..self.file_bytes).step_by(SECTOR_BYTES) {
            let site = self.site(offset);
            let sector = self.bytes(offset, SECTOR_BYTES as u64)?;
            if offset > from && Header::decode(sector, site).is_some() {
                return Ok(Remainder::LaterBatch);
            }
            if sector.iter().any(|&byte| byte != 0) {
                remainder = Remainder::Debris;
            }
        }
        Ok(remainder)
    }

    fn site(&self, offset: u64) -> Site {
        Site { salt: self.salt, file: self.name, offset }
    }

    /// Up to `length` bytes at `offset`. No length, however wrong, reads past the end of the file.
    fn bytes(&mut self, offset: u64, length: u64) -> Result<&[u8]> {
        let available = self.file_bytes.saturating_sub(offset);
        let length = length.min(available);
        let window_end = self.window_offset + self.window.len() as u64;
        if offset < self.window_offset || offset + length > window_end {
            self.window.resize(length.max(WINDOW_BYTES).min(available) as usize, 0);
            self.window_offset = offset;
            self.file.read_at(offset, &mut self.window)?;
        }
        Ok(&self.window[(offset - self.window_offset) as usize..][..length as usize])
    }
}
