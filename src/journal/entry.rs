//! What travels on the queue.

use smallvec::SmallVec;

use super::location::Awaiting;
use crate::timestamp::Span;

/// Frames up to this size travel inside the queue, and are not allocated on one thread to be freed
/// on another.
pub(super) const INLINE_FRAME_BYTES: usize = 160;

/// One move of the clock, on its way to the appender.
pub(super) struct Entry {
    pub span: Span,
    /// Empty if nothing was committed.
    pub frame: SmallVec<[u8; INLINE_FRAME_BYTES]>,
    pub awaiting: Option<Box<Awaiting>>,
    pub charged_bytes: u64,
}
