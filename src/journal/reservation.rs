//! A committer's side of the queue.

use std::mem;

use smallvec::SmallVec;

use super::backlog::{ENTRY_BYTES, Level};
use super::{FrameLocation, Journal};
use crate::Result;
use crate::sync::{Arc, Ordering, fence};
use crate::timestamp::Span;

/// Frames up to this size travel inside the queue, and are not allocated on one thread to be freed
/// on another.
const INLINE_FRAME_BYTES: usize = 160;

/// One move of the clock, on its way to the appender.
pub(super) struct Entry {
    pub span: Span,
    /// Empty if nothing was committed.
    pub frame: SmallVec<[u8; INLINE_FRAME_BYTES]>,
    pub location: Option<Arc<FrameLocation>>,
    pub charged_bytes: u64,
}

/// Admission to the journal for one move of the clock.
///
/// Dropping it gives the room back or, if the clock has moved, sends a skip: so a commit that is
/// refused, or panics, after taking its timestamp never leaves the appender waiting.
pub(crate) struct Reservation<'a> {
    journal: &'a Journal,
    charged_bytes: u64,
    span: Option<Span>,
}

impl<'a> Reservation<'a> {
    #[inline]
    pub(super) fn try_reserve(journal: &'a Journal) -> Result<Option<Self>> {
        let mut reservation = Self { journal, charged_bytes: 0, span: None };
        let before = reservation.charge(ENTRY_BYTES);
        if before.is_closed() || before.has_failed() {
            return Err(journal.refusal());
        }
        Ok((!before.is_full()).then_some(reservation))
    }

    #[inline]
    fn charge(&mut self, bytes: u64) -> Level {
        let before = self.journal.backlog.add(bytes);
        self.charged_bytes += bytes;
        if before.steps_up_with(bytes) {
            self.journal.signal.notify();
        }
        before
    }

    /// Takes on the duty to report `span`.
    #[inline]
    pub fn cover(&mut self, span: Span) {
        self.span = Some(span);
    }

    /// Sends the commit that took the covered span. It never waits.
    #[inline]
    pub fn send(&mut self, frame: &[u8], location: Option<Arc<FrameLocation>>) {
        let Some(span) = self.span.take() else { return };
        if frame.len() > INLINE_FRAME_BYTES {
            self.charge(frame.len() as u64);
        }
        let charged_bytes = mem::take(&mut self.charged_bytes);
        self.journal.queue.push(Entry {
            span,
            frame: SmallVec::from_slice(frame),
            location,
            charged_bytes,
        });
        // With the appender's fence: either it sees our entry, or we see that it awaits it.
        fence(Ordering::SeqCst);
        if self.journal.awaited.load(Ordering::Relaxed) == span.start.get() {
            self.journal.signal.notify();
        }
    }
}

impl Drop for Reservation<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.span.is_some() {
            self.send(&[], None);
        } else if self.charged_bytes > 0
            && self.journal.backlog.free(self.charged_bytes).is_closed()
        {
            // A closing appender waits for the backlog to empty.
            self.journal.signal.notify();
        }
    }
}
