//! What memory holds of a record, and the state that it leads to.

use std::any::Any;

use crate::Timestamp;
use crate::codec::{Encoded, Encoding};
use crate::format::Position;
use crate::format::frame::Change;
use crate::journal::{FrameLocation, FrameWriter};
use crate::store::rivals::{AnyRow, Turn};
use crate::store::stored::StoredUpdate;
use crate::store::strays::Strays;
use crate::store::versions::{Draft, Versions};
use crate::sync::Arc;
use crate::time::Time;
use crate::timestamp::Stamps;

/// What a cached poststate costs besides its value.
const ENTRY_BYTES: usize = 160;

/// An update that left its key present.
#[derive(Clone)]
pub(crate) struct Record {
    pub(super) stamps: Stamps,
    pub(super) change: Change,
    pub(super) encoding: Encoding,
    pub(super) bytes: usize,
    /// A batch's checksum covers more than a lookup reads, so each payload gets one in memory.
    pub(super) checksum: u32,
    pub(super) place: Place,
}

#[derive(Clone)]
pub(super) enum Place {
    /// Recovered.
    File(Position),
    /// Recovered, with this many versions of other spellings between it and the one that it follows.
    Apart(Box<Position>, usize),
    /// Committed in this run, at this offset in a frame that may not have been written yet.
    Frame(Arc<FrameLocation>, usize),
}

/// Unique among a database's records. It is no user's choice, so a fixed hash seed is safe.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct RecordId {
    ct: Timestamp,
    offset: u64,
}

impl Record {
    /// `None` for a deletion, here and below.
    pub(super) fn recovered(stored: &StoredUpdate<'_>) -> Option<Self> {
        let place = || Place::File(stored.position);
        Self::new(stored.stamps, stored.update.change, stored.update.payload, place)
    }

    /// The version that `stored` leaves a key with, if other spellings have rows of their own.
    #[cold]
    pub(super) fn among_rivals(
        stored: &StoredUpdate<'_>,
        versions: Option<&Versions<Self>>,
        mut turn: Turn<'_>,
    ) -> Draft<Self> {
        // No version is ever dropped, so a row is a record with the count of versions up to it.
        let (count, deadline) = versions.map_or((0, Time::NEVER), |it| (it.count(), it.deadline()));
        let shown =
            versions.and_then(Versions::newest).map(|it| Box::new((it.clone(), count)) as _);
        let unpack = |row: AnyRow| row.downcast::<(Self, usize)>().ok().map(|row| *row);
        let (previous, up_to) =
            turn.begin(&stored.update, shown, deadline).and_then(unpack).unzip();
        let own =
            Self::recovered(stored).map(|record| record.further_by(count - up_to.unwrap_or(0)));
        let state = own.and_then(|record| record.after(previous.as_ref())).or_else(|| {
            let (record, up_to) = turn.uncover().and_then(unpack)?;
            Some(record.further_by(count + 1 - up_to))
        });
        let deadline = if state.is_some() { turn.deadline() } else { Time::NEVER };
        Draft { state, deadline, is_void: false }
    }

    /// The version that it makes. A new deadline for a whole state is that state again, so that no lookup
    /// goes through them all.
    pub(super) fn after(self, previous: Option<&Self>) -> Option<Self> {
        match previous {
            _ if self.change != Change::Deadline => Some(self),
            Some(state) if state.change == Change::State => Some(state.clone()),
            Some(_) => Some(self),
            None => None,
        }
    }

    fn further_by(mut self, versions: usize) -> Self {
        match &mut self.place {
            _ if versions == 0 || self.change == Change::State => {}
            Place::File(position) => self.place = Place::Apart(Box::new(*position), versions),
            Place::Apart(_, gap) => *gap += versions,
            Place::Frame(..) => {}
        }
        self
    }

    /// How many versions lie between it and the one that it follows.
    pub(super) fn gap(&self) -> usize {
        if let Place::Apart(_, gap) = self.place { gap } else { 0 }
    }

    /// The update that was last added to `frame`.
    pub(super) fn last_in(stamps: Stamps, frame: &mut FrameWriter) -> Option<Self> {
        let location = frame.location();
        let (change, payload, offset) = frame.last_update()?;
        Self::new(stamps, change, payload, || Place::Frame(location, offset))
    }

    fn new(
        stamps: Stamps,
        change: Change,
        Encoded { encoding, bytes }: Encoded<'_>,
        place: impl FnOnce() -> Place,
    ) -> Option<Self> {
        (change != Change::Absent).then(|| {
            let checksum = crc32fast::hash(bytes);
            Self { stamps, change, encoding, bytes: bytes.len(), checksum, place: place() }
        })
    }

    pub(super) fn id(&self) -> RecordId {
        // One commit's records are all in one frame, or else all in one file.
        let offset = match &self.place {
            Place::File(position) => position.offset,
            Place::Apart(position, _) => position.offset,
            Place::Frame(_, offset) => *offset as u64,
        };
        RecordId { ct: self.stamps.ct, offset }
    }
}

pub(super) type AnyState = Arc<dyn Any + Send + Sync>;

/// A key's state after some record.
#[derive(Clone)]
pub(super) struct Poststate {
    state: AnyState,
    pub strays: Strays,
    /// The encoded size of what it was made from, as an estimate of its memory.
    pub bytes: usize,
}

impl Poststate {
    pub fn after(record: &Record, previous: Option<&Self>, state: AnyState) -> Self {
        let built_on = previous.filter(|_| !record.change.replaces());
        Self {
            state,
            strays: Strays::default(),
            bytes: record.bytes + built_on.map_or(ENTRY_BYTES, |previous| previous.bytes),
        }
    }

    pub fn state<S: 'static>(&self) -> &S {
        self.state.downcast_ref().expect("a record belongs to one table, which has one type")
    }
}
