//! One table's present rows, each as the records that make it up, for a migration.
//!
//! Loading a table fails at the first record that does not decode. This decodes only keys, and those
//! only to tell which are equal, so that each row can fail or be mended by itself.

use std::collections::HashMap;

use super::instance::Instance;
use crate::codec::{self, Encoded, EncodedBuf, Encoding};
use crate::directory::{DataFile, DataFiles, Found, Replay};
use crate::format::frame::{Change, Record, Update};
use crate::format::{Position, TableId};
use crate::journal::Journal;
use crate::store::StoredUpdate;
use crate::sync::{Arc, block_on};
use crate::time::Time;
use crate::timestamp::Stamps;
use crate::{Key, Result};

pub(super) struct StoredRows<'a> {
    files: &'a DataFiles,
    table: TableId,
    /// For each key, a row for each of its spellings, in the order in which they were last written.
    keys: Vec<Vec<Row>>,
}

struct Row {
    key: EncodedBuf,
    deadline: Time,
    /// A state, and the effects after it.
    pieces: Vec<Piece>,
}

struct Piece {
    stamps: Stamps,
    change: Change,
    encoding: Encoding,
    /// Held, since a checkpoint may replace it.
    file: Arc<DataFile>,
    offset: u64,
    bytes: usize,
    checksum: u32,
}

type VisitRow<'a> = dyn FnMut(&[StoredUpdate<'_>], Time) -> Result<()> + 'a;

/// Numbers keys from 0 as they come. Those that do not decode go by their bytes.
pub(super) fn numbering<K: Key>() -> impl FnMut(Encoded<'_>) -> usize {
    let mut numbers = HashMap::new();
    move |key| {
        let (next, (bytes, is_readable)) = (numbers.len(), key.identity());
        let key = codec::decode::<K>(key).map_err(|_| (Box::<[u8]>::from(bytes), is_readable));
        *numbers.entry(key).or_insert(next)
    }
}

impl<'a> StoredRows<'a> {
    /// Nobody may write the table any more.
    pub fn read(
        instance: &Instance,
        journal: &'a Journal,
        table: TableId,
        number_of: &mut dyn FnMut(Encoded<'_>) -> usize,
    ) -> Result<Self> {
        let _job = instance.job.lock();
        let (core, files) = (&instance.core, &journal.files);
        core.check_open()?;
        let end = core.sequencer.now();
        block_on(journal.sync(end))?;
        let mut rows = Self { files: &files.data, table, keys: Vec::new() };
        Replay::new(&files.dir, &files.manifest()).until(end).all(&mut |found| {
            if let Found::Record(record, batch) = found
                && record.update.table == table
            {
                let number = number_of(record.update.key);
                rows.keys.resize_with(rows.keys.len().max(number + 1), Vec::new);
                let piece = || Piece::of(record, batch, &files.data);
                apply(&mut rows.keys[number], &record.update, piece);
            }
            core.check_open()
        })?;
        Ok(rows)
    }

    /// Gives `visit` each row's records and deadline, and frees them as it goes.
    pub fn for_each(
        self,
        is_overdue: &dyn Fn(Time) -> bool,
        visit: &mut VisitRow<'_>,
    ) -> Result<()> {
        let last_live = |rows: Vec<Row>| rows.into_iter().rfind(|row| !is_overdue(row.deadline));
        for Row { key, deadline, pieces } in self.keys.into_iter().filter_map(last_live) {
            let payloads =
                pieces.iter().map(|it| self.files.read(&it.file, it.offset, it.bytes, it.checksum));
            let payloads = payloads.collect::<Result<Vec<_>>>()?;
            let records = pieces.iter().zip(&payloads).map(|(piece, bytes)| {
                let Piece { stamps, change, encoding, ref file, offset, .. } = *piece;
                let (key, payload) = (key.as_encoded(), Encoded { encoding, bytes });
                let update = Update { table: self.table, change, deadline, key, payload };
                StoredUpdate {
                    stamps,
                    update,
                    position: Position { file: file.name, offset },
                    file,
                }
            });
            visit(&records.collect::<Vec<_>>(), deadline)?;
        }
        Ok(())
    }
}

/// Follows the rules by which a table is loaded.
fn apply(spellings: &mut Vec<Row>, update: &Update<'_>, piece: impl FnOnce() -> Piece) {
    // Format 1 did not retire a key's other bytes, so its deletions and effects reach them.
    if update.is_format_1_deletion() {
        return spellings.clear();
    }
    let own = if update.change == Change::Effect && update.payload.encoding == Encoding::Compact {
        spellings.pop()
    } else {
        let is_own = |row: &Row| row.key.as_encoded().identity() == update.key.identity();
        spellings.iter().position(is_own).map(|place| spellings.remove(place))
    };
    let mut pieces = own.filter(|_| !update.change.replaces()).map_or(Vec::new(), |row| row.pieces);
    if matches!(update.change, Change::State | Change::Effect) {
        // Most rows have one piece and one spelling, and a first push would make room for four.
        pieces.reserve_exact(usize::from(pieces.is_empty()));
        pieces.push(piece());
    }
    if !pieces.is_empty() {
        spellings.reserve_exact(1);
        spellings.push(Row { key: update.key.to_buf(), deadline: update.deadline, pieces });
    }
}

impl Piece {
    fn of(record: &Record<'_>, batch: &Position, files: &DataFiles) -> Self {
        let Encoded { encoding, bytes } = record.update.payload;
        Self {
            stamps: record.stamps,
            change: record.update.change,
            encoding,
            file: files.hold(batch.file),
            offset: record.payload_position(batch).offset,
            bytes: bytes.len(),
            checksum: crc32fast::hash(bytes),
        }
    }
}
