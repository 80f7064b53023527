//! Where a frame is, for the journal store, which may need it before it has been written.

use std::ops::Range;

use crate::format::Position;
use crate::sync::Mutex;

/// A frame's bytes until the appender has written them, and then their position.
pub(crate) struct FrameLocation(Mutex<Place>);

enum Place {
    Memory(Box<[u8]>),
    Disk(Position),
}

impl Default for FrameLocation {
    fn default() -> Self {
        Self(Mutex::new(Place::Memory(Box::default())))
    }
}

impl FrameLocation {
    /// The committer calls this before it releases its latches, so before any lookup.
    pub fn hold(&self, frame: &[u8]) {
        *self.0.lock() = Place::Memory(frame.into());
    }

    pub(super) fn settle(&self, position: Position) {
        *self.0.lock() = Place::Disk(position);
    }

    /// Part of the frame: a copy if it is still in memory, or else where that part starts.
    pub fn find(&self, part: Range<usize>) -> Result<Vec<u8>, Position> {
        match &*self.0.lock() {
            Place::Memory(frame) => Ok(frame[part].to_vec()),
            Place::Disk(position) => Err(position.plus(part.start)),
        }
    }
}
