//! What memory holds of a record: where its payload is, and for an effect the record before it.
//!
//! A payload moves: from memory to a segment, to one checkpoint after another, perhaps to the spill file.
//! Every version that shares the record sees that, since it happens under the record's own lock. A reader takes
//! a copy of the [`Extent`], which holds the file, and so may finish with the old one.

use std::sync::Weak;

use crate::codec::{Encoded, Encoding};
use crate::directory::{DataFile, DataFiles, Weight};
use crate::format::Position;
use crate::format::frame::{self, Change, Update};
use crate::journal::{FrameWriter, Unwritten};
use crate::store::stored::StoredUpdate;
use crate::sync::{Arc, Mutex};
use crate::timestamp::Stamps;
use crate::{Result, Timestamp};

/// An update that left its key present.
#[derive(Clone)]
pub(crate) struct Record(Arc<Node>);

struct Node(Mutex<Body>);

/// There is one for each key, and this is the most that the allocator serves in 64 bytes.
#[cfg(all(not(anabranch_loom), target_pointer_width = "64"))]
const _: () = assert!(size_of::<Node>() <= 40);

enum Body {
    State(Payload),
    Effect(Box<Effect>),
}

struct Effect {
    payload: Payload,
    stamps: Stamps,
    previous: Option<Record>,
}

/// Its file counts it as held until it is dropped.
struct Payload(Extent);

/// Where a payload is, and how to read it.
#[derive(Clone)]
pub(crate) struct Extent {
    place: Place,
    pub bytes: usize,
    /// A batch's checksum covers more than a lookup reads, so each payload gets one in memory.
    pub checksum: u32,
    /// What its key and its frame add to it.
    framing_bytes: u16,
    pub encoding: Encoding,
    kind: Kind,
}

#[derive(Clone)]
enum Place {
    File(Arc<DataFile>, u64),
    Memory(Arc<Vec<u8>>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    State,
    Effect,
    RecoveredState,
    RecoveredEffect,
}

/// A record as it was at one moment.
pub(crate) struct Link {
    pub extent: Extent,
    /// `None` for a whole state.
    pub stamps: Option<Stamps>,
    pub previous: Option<Record>,
}

/// Names a record without keeping it. It does keep the address from being used again.
#[derive(Clone)]
pub(crate) struct RecordId(Weak<Node>);

/// That of a record, for as long as that or an id of it exists. It is no user's choice, so a fixed
/// hash seed is safe.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Address(usize);

impl Record {
    /// The version that `stored` leaves after `previous`. `None` for a deletion, here and below.
    pub(super) fn recovered(stored: &StoredUpdate<'_>, previous: Option<&Self>) -> Option<Self> {
        let StoredUpdate { stamps, update, position, file } = *stored;
        let place = || Place::File(Arc::clone(file), position.offset);
        let kinds = [Kind::RecoveredState, Kind::RecoveredEffect];
        Self::after(previous, stamps, &update, kinds, place)
    }

    /// The same for the update that was last added to `frame`.
    pub(super) fn last_in(
        frame: &mut FrameWriter,
        stamps: Stamps,
        previous: Option<&Self>,
    ) -> Option<Self> {
        let update = frame.last_update()?;
        let place = || Place::Memory(Arc::new(update.payload.bytes.to_vec()));
        let record = Self::after(previous, stamps, &update, [Kind::State, Kind::Effect], place)?;
        if update.change != Change::Deadline {
            let (node, bytes) = (Arc::downgrade(&record.0), update.payload.bytes.len());
            frame.await_last_payload(node, bytes);
        }
        Some(record)
    }

    fn after(
        previous: Option<&Self>,
        stamps: Stamps,
        update: &Update<'_>,
        [state, effect]: [Kind; 2],
        place: impl FnOnce() -> Place,
    ) -> Option<Self> {
        let payload = |kind| Payload::new(Extent::new(place(), stamps, update, kind));
        let body = match update.change {
            Change::Absent => return None,
            Change::Deadline => return previous.cloned(),
            Change::State => Body::State(payload(state)),
            Change::Effect => {
                let (payload, previous) = (payload(effect), previous.cloned());
                Body::Effect(Box::new(Effect { payload, stamps, previous }))
            }
        };
        Some(Self(Arc::new(Node(Mutex::new(body)))))
    }

    pub fn id(&self) -> RecordId {
        RecordId(Arc::downgrade(&self.0))
    }

    pub fn address(&self) -> Address {
        Address(Arc::as_ptr(&self.0).addr())
    }

    pub fn link(&self) -> Link {
        match &*self.0.0.lock() {
            Body::State(payload) => {
                Link { extent: payload.0.clone(), stamps: None, previous: None }
            }
            Body::Effect(effect) => Link {
                extent: effect.payload.0.clone(),
                stamps: Some(effect.stamps),
                previous: effect.previous.clone(),
            },
        }
    }

    /// This record, and those that it builds on, newest first.
    pub fn chain(&self) -> impl Iterator<Item = (Self, Link)> + use<> {
        let linked = |record: &Self| (record.clone(), record.link());
        std::iter::successors(Some(linked(self)), move |(_, link)| {
            link.previous.as_ref().map(linked)
        })
    }

    /// The same bytes are now there.
    pub fn move_to(&self, file: &Arc<DataFile>, offset: u64) {
        self.0.settle(file, offset);
    }

    /// The state that it leads to is now there, whole.
    pub fn restate(&self, state: Restated, file: &Arc<DataFile>, offset: u64) {
        let Restated { bytes, checksum, framing_bytes, encoding } = state;
        let mut body = self.0.0.lock();
        let kind = if body.payload().0.is_recovered() { Kind::RecoveredState } else { Kind::State };
        let place = Place::File(Arc::clone(file), offset);
        let extent = Extent { place, bytes, checksum, framing_bytes, encoding, kind };
        let replaced = std::mem::replace(&mut *body, Body::State(Payload::new(extent)));
        // A long chain takes a while to free.
        drop(body);
        drop(replaced);
    }
}

/// A whole state on its way into a file.
#[derive(Clone, Copy)]
pub(crate) struct Restated {
    bytes: usize,
    checksum: u32,
    framing_bytes: u16,
    encoding: Encoding,
}

impl Restated {
    pub fn of(stamps: Stamps, update: &Update<'_>) -> Self {
        let Encoded { encoding, bytes } = update.payload;
        let framing_bytes = frame::bytes_alone(stamps, update) - bytes.len();
        let framing_bytes = framing_bytes.try_into().unwrap_or(u16::MAX);
        Self { bytes: bytes.len(), checksum: crc32fast::hash(bytes), framing_bytes, encoding }
    }
}

impl Unwritten for Node {
    fn settle(&self, file: &Arc<DataFile>, offset: u64) {
        let mut body = self.0.lock();
        let payload = body.payload();
        let place = Place::File(Arc::clone(file), offset);
        *payload = Payload::new(Extent { place, ..payload.0 });
    }
}

impl Body {
    fn payload(&mut self) -> &mut Payload {
        match self {
            Self::State(payload) => payload,
            Self::Effect(effect) => &mut effect.payload,
        }
    }
}

impl Drop for Effect {
    /// In a loop, since a chain may be far longer than the stack is deep.
    fn drop(&mut self) {
        let mut previous = self.previous.take();
        while let Some(node) = previous.take().and_then(|record| Arc::into_inner(record.0)) {
            if let Body::Effect(mut effect) = node.0.into_inner() {
                previous = effect.previous.take();
            }
        }
    }
}

impl Payload {
    fn new(extent: Extent) -> Self {
        extent.file().inspect(|file| file.add(extent.weight()));
        Self(extent)
    }
}

impl Drop for Payload {
    fn drop(&mut self) {
        self.0.file().inspect(|file| file.subtract(self.0.weight()));
    }
}

impl Extent {
    fn new(place: Place, stamps: Stamps, update: &Update<'_>, kind: Kind) -> Self {
        let Restated { bytes, checksum, framing_bytes, encoding } = Restated::of(stamps, update);
        Self { place, bytes, checksum, framing_bytes, encoding, kind }
    }

    /// Whether an earlier run, and so perhaps other Rust types, wrote it.
    pub fn is_recovered(&self) -> bool {
        matches!(self.kind, Kind::RecoveredState | Kind::RecoveredEffect)
    }

    /// `None` until it has been written, here and below.
    pub fn file(&self) -> Option<&Arc<DataFile>> {
        if let Place::File(file, _) = &self.place { Some(file) } else { None }
    }

    pub fn position(&self) -> Option<Position> {
        let Place::File(file, offset) = &self.place else { return None };
        Some(Position { file: file.name, offset: *offset })
    }

    pub fn read(&self, files: &DataFiles) -> Result<Arc<Vec<u8>>> {
        match &self.place {
            Place::Memory(bytes) => Ok(Arc::clone(bytes)),
            Place::File(file, offset) => {
                files.read(file, *offset, self.bytes, self.checksum).map(Arc::new)
            }
        }
    }

    fn weight(&self) -> Weight {
        let bytes = self.bytes as u64 + u64::from(self.framing_bytes);
        match self.kind {
            Kind::State | Kind::RecoveredState => Weight { bytes, ..Weight::default() },
            Kind::Effect | Kind::RecoveredEffect => {
                Weight { bytes, effects: 1, effect_bytes: bytes }
            }
        }
    }
}

impl Link {
    /// That of its commit, if it is an effect.
    pub fn effect_at(&self) -> Option<Timestamp> {
        self.stamps.map(|stamps| stamps.ct)
    }
}

impl RecordId {
    pub fn address(&self) -> Address {
        Address(self.0.as_ptr().addr())
    }

    /// Whether no version has the record any more.
    pub fn is_dead(&self) -> bool {
        self.0.strong_count() == 0
    }

    pub fn upgrade(&self) -> Option<Record> {
        self.0.upgrade().map(Record)
    }
}
