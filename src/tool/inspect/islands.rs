//! The batches that survive in a damaged file, on both sides of the damage.

use super::damage::Damage;
use super::error::Error;
use crate::directory::Directory;
use crate::directory::reader::{Batch, BatchReader};
use crate::disk::Mode;
use crate::format::Position;
use crate::format::batch::SECTOR_BYTES;

/// Tries every sector from `start` on, until the file ends or cannot be read. A missing file has no
/// batches. `visit` is given each one's position too.
pub(super) fn for_each_intact_batch(
    dir: &Directory,
    salt: u64,
    start: Position,
    mut visit: impl FnMut(&Batch<'_>, Position) -> Result<(), Error>,
) -> Result<(), Error> {
    let mut scan = || {
        let size_bytes = dir.open(start.file, Mode::Read)?.size()?;
        let mut reader = BatchReader::open(dir, start.file, salt)?;
        let mut position = start;
        while position.offset < size_bytes {
            let batch = reader.batch_at(position.offset)?;
            batch.iter().try_for_each(|batch| visit(batch, position))?;
            position = position.plus(batch.map_or(SECTOR_BYTES, |batch| batch.bytes.len()));
        }
        Ok(())
    };
    match scan() {
        Err(Error::Engine(error)) => Ok(Damage::from_error(error).map(drop)?),
        outcome => outcome,
    }
}
