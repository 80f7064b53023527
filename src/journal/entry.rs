//! What travels on the queue.

use smallvec::SmallVec;

use super::location::FrameLocation;
use crate::sync::Arc;
use crate::timestamp::Span;

/// Frames up to this size travel inside the queue, and are not allocated on one thread to be freed
/// on another.
pub(super) const INLINE_FRAME_BYTES: usize = 160;

/// One move of the clock, on its way to the appender.
pub(super) struct Entry {
    pub span: Span,
    /// Empty if nothing was committed.
    pub frame: SmallVec<[u8; INLINE_FRAME_BYTES]>,
    pub location: Option<Arc<FrameLocation>>,
    pub charged_bytes: u64,
}
