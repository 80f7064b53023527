//! A file for what memory still needs of replaced files, so that those can go.
//!
//! That is what only old snapshots read, and the rows of tables that have not been opened. No recovery needs
//! either, so the file loses its name as soon as it is made, and holds bare bytes.

use super::data_files::DataFile;
use super::{Directory, NamedFile};
use crate::Result;
use crate::disk::Mode;
use crate::format::FileName;
use crate::sync::Arc;

const WRITE_BYTES: usize = 1 << 20;

pub(crate) struct Spill {
    pub file: Arc<DataFile>,
    descriptor: Arc<NamedFile>,
    written_bytes: u64,
    pending: Vec<u8>,
}

impl Spill {
    pub fn create(dir: &Directory) -> Result<Self> {
        dir.check_lock()?;
        let descriptor = Arc::new(dir.open(FileName::Spill, Mode::Create)?);
        dir.remove(&FileName::Spill.to_string())?;
        let file = DataFile::new(FileName::Spill, Some(Arc::clone(&descriptor)));
        Ok(Self { file, descriptor, written_bytes: 0, pending: Vec::new() })
    }

    pub fn size(&self) -> u64 {
        self.written_bytes + self.pending.len() as u64
    }

    /// Returns the offset, which can be read after a [`sync`](Self::sync). After a failure, add no more.
    pub fn push(&mut self, bytes: &[u8]) -> Result<u64> {
        let offset = self.size();
        self.pending.extend_from_slice(bytes);
        if self.pending.len() >= WRITE_BYTES {
            self.write()?;
        }
        Ok(offset)
    }

    /// A write can fail long after it has returned, and must not do so once the originals are gone.
    pub fn sync(&mut self) -> Result<()> {
        self.write()?;
        self.pending = Vec::new();
        self.descriptor.sync()
    }

    fn write(&mut self) -> Result<()> {
        self.descriptor.write_at(self.written_bytes, &self.pending)?;
        self.written_bytes = self.size();
        self.pending.clear();
        Ok(())
    }
}
