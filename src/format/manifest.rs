//! The file that says which tables and which other files make up the database.
//!
//! It is replaced whole, except that a new table is appended to it. Replacing it for each would take
//! quadratic time. Everything is there twice, so that one damaged sector cannot lose a table's name.

use std::collections::HashSet;
use std::mem;
use std::time::{Duration, SystemTime};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::batch::{Draft, Header, Kind, MAX_TIMESTAMP, SECTOR_BYTES, Site};
use super::names::is_default;
use super::{FileName, Format, TableId, TableInfo};
use crate::codec::{self, Dialect, Encoded, Encoding, Subject};
use crate::timestamp::Span;
use crate::{Retention, Timestamp};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Manifest {
    /// It is in the batches' headers.
    #[serde(skip)]
    pub format: Format,
    /// Whether the last tables were appended to the file.
    #[serde(skip)]
    pub has_appendix: bool,
    /// Random, and mixed into the checksums of the other files.
    pub salt: u64,
    #[serde(with = "StoredRetention")]
    pub retention: Retention,
    /// The live ones, ascending by id.
    pub tables: Vec<TableInfo>,
    /// Ids up to this are used up. The records of those that no table has do not count.
    #[serde(default, skip_serializing_if = "is_default")]
    pub reserved_ids: usize,
    /// For the first and the last drop that may have left records: a checkpoint here is rid of them.
    #[serde(default, skip_serializing_if = "is_default")]
    pub dropped_at: Vec<Timestamp>,
    pub checkpoint: Option<Timestamp>,
    /// In order. The first starts at the checkpoint, and each other where the one before ends.
    #[serde(default, skip_serializing_if = "is_default")]
    pub increments: Vec<IncrementInfo>,
    /// In order. Each ends where the next starts, and the first reaches back to the last layer.
    pub segments: Vec<SegmentInfo>,
    /// The clock at the last close or copy. A journal that ends sooner has lost its end.
    pub durable_through: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct SegmentInfo {
    pub start: Timestamp,
    /// When the clock stood at `start`, which lets a timed retention outlast restarts.
    pub started_unix_seconds: u64,
    /// Whether it must begin with a batch of [`Kind::Start`]. Those of format 1 do not.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_header: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct IncrementInfo {
    pub end: Timestamp,
    /// What its deletions and renewals take, of which only a whole checkpoint is rid.
    pub overlay_bytes: u64,
}

impl SegmentInfo {
    pub fn starting_now(start: Timestamp) -> Self {
        // Rounded up, so that history never looks older than it is.
        Self { start, started_unix_seconds: unix_time().as_secs() + 1, has_header: true }
    }

    pub fn format(&self) -> Format {
        if self.has_header { Format::Two } else { Format::One }
    }

    pub fn age(&self) -> Duration {
        unix_time().saturating_sub(Duration::from_secs(self.started_unix_seconds))
    }
}

fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// Keeps the stored names apart from the public enum's.
#[derive(Serialize, Deserialize)]
#[serde(remote = "Retention", rename_all = "lowercase")]
enum StoredRetention {
    Latest,
    Timestamps(u64),
    For(Duration),
    Everything,
}

impl Manifest {
    pub fn empty(salt: u64, retention: Retention) -> Self {
        let (tables, segments) = (Vec::new(), Vec::new());
        Self {
            format: Format::LATEST,
            has_appendix: false,
            salt,
            retention,
            tables,
            reserved_ids: 0,
            dropped_at: Vec::new(),
            checkpoint: None,
            increments: Vec::new(),
            segments,
            durable_through: Timestamp::ZERO,
        }
    }

    /// Those that have not been dropped, ascending by id.
    pub fn live_tables(&self) -> &[TableInfo] {
        &self.tables
    }

    #[inline]
    pub fn is_live(&self, id: TableId) -> bool {
        let in_its_place = self.tables.get(id.0.get() as usize - 1).is_some_and(|it| it.id == id);
        in_its_place || self.tables.binary_search_by_key(&id, |table| table.id).is_ok()
    }

    /// How many ids have been given out. A record with a higher one is damage.
    pub fn used_ids(&self) -> usize {
        self.reserved_ids.max(self.tables.last().map_or(0, |last| last.id.0.get() as usize))
    }

    /// Adds a table, or replaces the one with its id.
    pub fn put_table(&mut self, table: TableInfo) {
        match self.tables.binary_search_by_key(&table.id, |table| table.id) {
            Ok(place) => self.tables[place] = table,
            Err(place) => self.tables.insert(place, table),
        }
    }

    /// Gives up the records with this id, all of which are below `at`.
    pub fn drop_table(&mut self, id: TableId, at: Timestamp) {
        self.reserved_ids = self.used_ids();
        self.tables.retain(|table| table.id != id);
        // The first stays, so that a stream of drops cannot put the checkpoint off for ever.
        self.dropped_at.truncate(1);
        self.dropped_at.push(at);
    }

    /// Whether `file` is part of the database.
    pub fn names(&self, file: FileName) -> bool {
        match file {
            FileName::Lock | FileName::Manifest => true,
            FileName::Spill => false,
            FileName::Checkpoint(_) | FileName::Increment(_) => {
                self.layers().any(|layer| FileName::covering(layer) == file)
            }
            FileName::Segment(start) => {
                self.segments.binary_search_by_key(&start, |segment| segment.start).is_ok()
            }
        }
    }

    /// Whether a checkpoint has taken the place of `file`. One that is neither named nor replaced may be
    /// in a manifest whose outcome is in doubt.
    pub fn has_replaced(&self, file: FileName) -> bool {
        let is_covered = |span: Span| {
            let last = self.layers().last();
            last.is_some_and(|last| {
                span.end < last.end || (span.end == last.end && span.start > last.start)
            })
        };
        match file {
            FileName::Segment(start) => {
                self.segments.first().is_some_and(|first| start < first.start)
            }
            _ => file.span().is_some_and(is_covered) && !self.names(file),
        }
    }

    /// The commits that the checkpoint stands for, and then each increment.
    pub fn layers(&self) -> impl Iterator<Item = Span> + Clone {
        let ends = self.checkpoint.into_iter().chain(self.increments.iter().map(|it| it.end));
        ends.scan(Timestamp::ZERO, |start, end| Some(Span { start: mem::replace(start, end), end }))
    }

    /// The layers and the segments, in the order of replay.
    pub fn data_files(&self) -> impl Iterator<Item = FileName> {
        let segments = self.segments.iter().map(|segment| FileName::Segment(segment.start));
        self.layers().map(FileName::covering).chain(segments)
    }

    /// Leaves only the layers that end at or before `clock`.
    pub fn truncate_layers(&mut self, clock: Timestamp) {
        self.checkpoint.take_if(|at| *at > clock);
        self.increments.retain(|increment| increment.end <= clock);
    }

    /// Puts a layer in the place of those that it covers.
    pub fn put_layer(&mut self, Span { start, end }: Span, overlay_bytes: u64) {
        self.truncate_layers(start);
        if start == Timestamp::ZERO {
            self.checkpoint = Some(end);
            self.dropped_at.retain(|dropped| *dropped > end);
        } else {
            self.increments.push(IncrementInfo { end, overlay_bytes });
        }
    }

    /// The oldest snapshot that the files can give.
    pub fn history_start(&self) -> Timestamp {
        self.increments.last().map(|last| last.end).or(self.checkpoint).unwrap_or_default()
    }

    /// The whole file.
    pub fn encode(&self) -> Vec<u8> {
        twice(&codec::payload(self), self.format, Kind::Data, site(0, 0))
    }

    /// What adds `table` to a file of this manifest that ends at `offset`.
    pub fn encode_appended(&self, table: &TableInfo, offset: u64) -> Vec<u8> {
        twice(
            &codec::payload(table),
            Format::Two,
            Kind::Table,
            Site { offset, ..site(self.salt, 0) },
        )
    }

    /// Both copies, each either whole or the offset at which it is damaged.
    pub fn decode(file: &[u8]) -> [Result<Self, u64>; 2] {
        let has_header =
            |offset: &usize| Header::decode(&file[*offset..], site(0, *offset)).is_some();
        let second = match Header::decode(file, site(0, 0)) {
            Some(first) => first.batch_bytes().min(file.len() as u64) as usize,
            None => {
                (0..file.len()).step_by(SECTOR_BYTES).find(has_header).unwrap_or(file.len() / 2)
            }
        };
        [0, second].map(|offset| Self::decode_copy(file, offset))
    }

    fn decode_copy(file: &[u8], offset: usize) -> Result<Self, u64> {
        let found = read::<Self>(file, Kind::Data, site(0, offset));
        let (header, mut manifest) = found.ok_or(offset as u64)?;
        manifest.format = header.format;
        // Whatever else is there was torn by a crash, or is damage to one of a table's two copies.
        for offset in (offset..file.len()).step_by(SECTOR_BYTES) {
            let found = read::<TableInfo>(file, Kind::Table, site(manifest.salt, offset));
            if let Some((_, table)) = found.filter(|(_, it)| manifest.tables.last() != Some(it)) {
                manifest.tables.push(table);
                manifest.has_appendix = true;
            }
        }
        if manifest.is_consistent() { Ok(manifest) } else { Err(offset as u64) }
    }

    fn is_consistent(&self) -> bool {
        let mut names = HashSet::new();
        let mut timestamps =
            self.segments.iter().map(|segment| segment.start).chain([self.history_start()]);
        let increments_follow = self.increments.is_empty()
            || (self.checkpoint.is_some() && self.layers().all(|layer| layer.start < layer.end));
        let reaches_checkpoint = match self.segments.first() {
            Some(first) => first.start <= self.history_start(),
            None => self.checkpoint.is_none(),
        };
        // A gap among these is an appended table that has been lost.
        let unreserved = self.tables.iter().filter(|it| it.id.0.get() as usize > self.reserved_ids);
        reaches_checkpoint
            && increments_follow
            && timestamps.all(|at| at.get() <= MAX_TIMESTAMP)
            && self.segments.is_sorted_by(|earlier, later| earlier.start < later.start)
            && self.used_ids() <= TableId::MAX_COUNT
            && self.tables.is_sorted_by(|earlier, later| earlier.id < later.id)
            && unreserved
                .zip(self.reserved_ids..)
                .all(|(it, earlier)| it.id == TableId::nth(earlier))
            && self.live_tables().iter().all(|table| names.insert(&table.name))
    }
}

fn site(salt: u64, offset: usize) -> Site {
    Site { salt, file: FileName::Manifest, offset: offset as u64 }
}

/// Two batches that each hold `contents`, the first at `start`.
fn twice(contents: &dyn Subject, format: Format, kind: Kind, start: Site) -> Vec<u8> {
    let mut payload = Vec::new();
    codec::encode_unchecked(&mut payload, contents, Dialect::Exact)
        .expect("a manifest is shallow plain data");
    let mut batches = Vec::new();
    for _ in 0..2 {
        let mut draft = Draft::default();
        draft.push(&payload);
        let span = Span { start: Timestamp::ZERO, end: Timestamp::ZERO };
        let site = Site { offset: start.offset + batches.len() as u64, ..start };
        batches.extend_from_slice(draft.finish(format, kind, span, site));
    }
    batches
}

fn read<T: DeserializeOwned>(file: &[u8], kind: Kind, site: Site) -> Option<(Header, T)> {
    let batch = &file[site.offset as usize..];
    let header = Header::decode(batch, site).filter(|header| header.kind == kind)?;
    let payload = Encoded { encoding: Encoding::Common, bytes: header.payload(batch)? };
    Some((header, codec::decode(payload).ok()?))
}
