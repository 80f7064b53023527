//! The checksummed unit of writing: a header, a payload, and zeros up to a sector boundary.

use super::{FileName, Format};
use crate::Timestamp;
use crate::timestamp::Span;

/// Batches start on these boundaries, so that writing one cannot tear an earlier one.
pub(crate) const SECTOR_BYTES: usize = 512;
pub(crate) const HEADER_BYTES: usize = 48;

const MAGIC: [u8; 8] = *b"ANABRNCH";
const CHECKED_BYTES: usize = HEADER_BYTES - 4;
/// Above any clock that a database can reach, and low enough that arithmetic on it cannot overflow.
pub(crate) const MAX_TIMESTAMP: u64 = u64::MAX / 8 * 3;
/// No database gets past this either, and from here no run can issue timestamps up to `MAX_TIMESTAMP`.
pub(crate) const LAST_WRITABLE_CLOCK: Timestamp = Timestamp::new(5 << 60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Data = 1,
    /// Has no payload, and says that everything before it in the file is complete.
    Seal = 2,
    /// Has no payload, and begins a segment, so that one which has been emptied is not taken for new.
    Start = 3,
    /// A table, appended to the manifest.
    Table = 4,
}

/// Where a batch belongs. It is part of the checksum, so a stale or misplaced batch is invalid, and
/// a user's value, written without knowing the salt, cannot pass for one.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Site {
    pub salt: u64,
    pub file: FileName,
    pub offset: u64,
}

impl Site {
    pub fn checksum(self, header: &[u8]) -> u32 {
        let mut input = [0; CHECKED_BYTES + 24];
        let site = [self.salt, self.file.timestamp().get(), self.offset].map(u64::to_le_bytes);
        input[..CHECKED_BYTES].copy_from_slice(&header[..CHECKED_BYTES]);
        input[CHECKED_BYTES..].copy_from_slice(site.as_flattened());
        crc32fast::hash(&input)
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Header {
    pub format: Format,
    pub kind: Kind,
    /// How far the batch moves the clock.
    pub span: Span,
    pub payload_bytes: u64,
    body_checksum: u32,
}

impl Header {
    /// `None` unless `bytes` starts with a header that was written for `site`.
    pub fn decode(bytes: &[u8], site: Site) -> Option<Self> {
        let format = Format::from_number(version(bytes)?)?;
        if site.checksum(bytes) != u32::from_le_bytes(field(bytes, 44)?) {
            return None;
        }
        let kind = match u32::from_le_bytes(field(bytes, 12)?) {
            1 => Kind::Data,
            2 => Kind::Seal,
            3 => Kind::Start,
            4 => Kind::Table,
            _ => return None,
        };
        let word = |at| field(bytes, at).map(u64::from_le_bytes);
        let (start, end, payload_bytes) = (word(16)?, word(24)?, word(32)?);
        let span = Span { start: Timestamp::new(start), end: Timestamp::new(end) };
        let body_checksum = u32::from_le_bytes(field(bytes, 40)?);
        (start <= end && end <= MAX_TIMESTAMP && payload_bytes <= u64::MAX / 4).then_some(Self {
            format,
            kind,
            span,
            payload_bytes,
            body_checksum,
        })
    }

    /// The length of the whole batch.
    pub fn batch_bytes(&self) -> u64 {
        (HEADER_BYTES as u64 + self.payload_bytes).next_multiple_of(SECTOR_BYTES as u64)
    }

    /// The payload of `batch`, which starts with this header, if it is intact.
    pub fn payload<'a>(&self, batch: &'a [u8]) -> Option<&'a [u8]> {
        let body = batch.get(HEADER_BYTES..usize::try_from(self.batch_bytes()).ok()?)?;
        (crc32fast::hash(body) == self.body_checksum).then(|| &body[..self.payload_bytes as usize])
    }
}

/// The format version that a header claims. Every format keeps the magic and this field in place.
pub(crate) fn version(bytes: &[u8]) -> Option<u32> {
    let has_magic = bytes.len() >= HEADER_BYTES && bytes.starts_with(&MAGIC);
    field(bytes, 8).filter(|_| has_magic).map(u32::from_le_bytes)
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

/// A batch being filled, with room left for its header.
pub(crate) struct Draft(Vec<u8>);

impl Default for Draft {
    fn default() -> Self {
        Self(vec![0; HEADER_BYTES])
    }
}

impl Draft {
    /// The bytes so far, and so the offset in the batch of whatever is pushed next.
    pub fn size(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.len() == HEADER_BYTES
    }

    #[inline]
    pub fn push(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    /// As [`push`](Self::push), in the memory of `bytes`, so that a huge frame is not held twice.
    pub fn push_in_place(&mut self, mut bytes: Vec<u8>) {
        bytes.reserve_exact(self.0.len() + SECTOR_BYTES);
        bytes.splice(0..0, self.0.drain(..));
        self.0 = bytes;
    }

    /// The finished batch. The draft must be [reset](Self::reset) before it is used again.
    pub fn finish(&mut self, format: Format, kind: Kind, span: Span, site: Site) -> &[u8] {
        let payload_bytes = (self.0.len() - HEADER_BYTES) as u64;
        self.0.resize(self.0.len().next_multiple_of(SECTOR_BYTES), 0);
        let (header, body) = self.0.split_at_mut(HEADER_BYTES);
        header[..8].copy_from_slice(&MAGIC);
        header[8..12].copy_from_slice(&format.number().to_le_bytes());
        header[12..16].copy_from_slice(&(kind as u32).to_le_bytes());
        header[16..24].copy_from_slice(&span.start.get().to_le_bytes());
        header[24..32].copy_from_slice(&span.end.get().to_le_bytes());
        header[32..40].copy_from_slice(&payload_bytes.to_le_bytes());
        header[40..44].copy_from_slice(&crc32fast::hash(body).to_le_bytes());
        let checksum = site.checksum(header);
        header[44..].copy_from_slice(&checksum.to_le_bytes());
        &self.0
    }

    /// Empties the draft, keeping at most `capacity_bytes` of its memory.
    pub fn reset(&mut self, capacity_bytes: usize) {
        self.0.truncate(HEADER_BYTES);
        self.0.shrink_to(capacity_bytes);
    }
}

/// A batch with no payload, at which the clock stands at `clock`.
pub(crate) fn marker(format: Format, kind: Kind, clock: Timestamp, site: Site) -> Vec<u8> {
    Draft::default().finish(format, kind, Span { start: clock, end: clock }, site).to_vec()
}
