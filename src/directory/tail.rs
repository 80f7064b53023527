//! Where the durable part ends, in a segment that may be being written.
//!
//! A batch is synced before anything is written after it. So all whole batches but the last are
//! durable, and a later header proves that an invalid batch is either finished by now or damaged.

use std::io::ErrorKind::{InvalidInput, PermissionDenied, ReadOnlyFilesystem, Unsupported};

use super::NamedFile;
use super::reader::{BatchReader, Remainder};
use crate::format::FileName;
use crate::format::batch::Kind;
use crate::format::frame;
use crate::format::manifest::Manifest;
use crate::sync::Arc;
use crate::{Error, Result};

pub(super) struct Tail {
    file: Arc<NamedFile>,
    name: FileName,
    salt: u64,
    /// Of the whole batches, or of the file if there is damage for a replay to find.
    end: u64,
    /// Where the last batch starts, unless it is known to have been synced.
    in_doubt: Option<u64>,
    /// The first batch that writes to a table which the manifest lacks, and the id of that.
    unknown_table: Option<(u64, usize)>,
}

impl Tail {
    pub fn walk(file: Arc<NamedFile>, name: FileName, manifest: &Manifest) -> Result<Self> {
        let salt = manifest.salt;
        let mut tail = Self { file, name, salt, end: 0, in_doubt: None, unknown_table: None };
        let mut reader = tail.reader()?;
        while let Some(batch) = reader.batch_at(tail.end)? {
            // The seal is left out, because the next run writes over it.
            if batch.header.kind == Kind::Seal {
                tail.in_doubt = None;
                break;
            }
            let table = highest_table(batch.payload);
            if table > manifest.used_ids() && tail.unknown_table.is_none() {
                tail.unknown_table = Some((tail.end, table));
            }
            if batch.header.kind == Kind::Data && batch.header.span.end > manifest.durable_through {
                tail.in_doubt = Some(tail.end);
            }
            tail.end += batch.header.batch_bytes();
        }
        if reader.remainder(tail.end)? == Remainder::LaterBatch {
            tail.in_doubt = None;
            if !tail.has_data_at(tail.end)? {
                tail.end = tail.file.size()?;
            }
        }
        Ok(tail)
    }

    /// How much of the file counts. `newer` is a manifest that was read after the walk.
    pub fn durable_bytes(self, newer: &Manifest) -> Result<u64> {
        // That table was created after the first manifest was read, so no commit from here on is owed.
        if let Some((offset, table)) = self.unknown_table
            && table <= newer.used_ids()
        {
            return Ok(offset);
        }
        match self.in_doubt {
            Some(offset) if !self.settle(offset)? => Ok(offset),
            _ => Ok(self.end),
        }
    }

    /// Says whether the device holds the batch at `offset`. Nothing in the file tells if the writer has
    /// acknowledged it, so it may be neither left out nor shown until we have synced it ourselves.
    fn settle(&self, offset: u64) -> Result<bool> {
        match settle_for_reader(&self.file) {
            Err(error) if error.is_lack_of_room() => Ok(false),
            settled => settled.and_then(|()| self.has_data_at(offset)),
        }
    }

    fn has_data_at(&self, offset: u64) -> Result<bool> {
        Ok(self.reader()?.batch_at(offset)?.is_some_and(|batch| batch.header.kind == Kind::Data))
    }

    /// A new one, which has read nothing ahead.
    fn reader(&self) -> Result<BatchReader> {
        BatchReader::new(Arc::clone(&self.file), self.name, self.salt)
    }
}

/// Makes the file read as the device holds it, unless the file system does not sync for a reader.
pub(super) fn settle_for_reader(file: &NamedFile) -> Result<()> {
    match file.sync() {
        Err(error) if is_unsyncable(&error) => Ok(()),
        // If the writer's own sync has failed, the cache may still show what will never be written.
        synced => synced.and_then(|()| file.evict()),
    }
}

/// Whether the file system does not sync for a reader, as a read-only one need not.
fn is_unsyncable(error: &Error) -> bool {
    let Error::Io { cause, .. } = error else { return false };
    matches!(cause.kind(), InvalidInput | PermissionDenied | ReadOnlyFilesystem | Unsupported)
}

fn highest_table(frames: &[u8]) -> usize {
    let mut highest = 0;
    // Replay reports frames that are malformed.
    let _ = frame::for_each_record(frames, drop, |record| {
        highest = highest.max(record.update.table.0.get() as usize);
        Ok(())
    });
    highest
}
