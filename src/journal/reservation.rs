//! A committer's side of the queue.

use std::mem;

use smallvec::SmallVec;

use super::Journal;
use super::backlog::{ENTRY_BYTES, Level};
use super::entry::{Entry, INLINE_FRAME_BYTES};
use super::location::Awaiting;
use crate::Result;
use crate::sync::{Ordering, block_on, fence};
use crate::timestamp::Span;

/// Up to this size they are copied, so that the committer keeps its buffer.
const COPIED_FRAME_BYTES: usize = 16 << 10;

/// Admission to the journal for one move of the clock.
///
/// Dropping it gives the room back or, if the clock has moved, sends a skip: so a commit that is
/// refused, or panics, after taking its timestamp never leaves the appender waiting. A blocking one
/// may also write and sync its batch then, so drop it after the latches.
pub(crate) struct Reservation<'a> {
    journal: &'a Journal,
    charged_bytes: u64,
    span: Option<Span>,
    /// Whether its holder is a thread that will wait for the sync anyway.
    may_append: bool,
    must_append: bool,
}

impl Journal {
    pub async fn reserve(&self) -> Result<Reservation<'_>> {
        let try_reserve = || {
            let (reservation, before) = Reservation::new(self);
            if before.admits() {
                return Some(Ok(reservation));
            }
            (before.is_closed() || before.has_failed()).then(|| Err(self.refusal()))
        };
        self.backlog.waiters.until(0, try_reserve).await
    }

    #[inline(always)]
    pub fn reserve_blocking(&self) -> Result<Reservation<'_>> {
        let (mut reservation, before) = Reservation::new(self);
        if !before.admits() {
            drop(reservation);
            return self.wait_to_reserve();
        }
        reservation.may_append = self.interval.is_none();
        Ok(reservation)
    }

    #[cold]
    fn wait_to_reserve(&self) -> Result<Reservation<'_>> {
        block_on(self.reserve())
    }
}

impl<'a> Reservation<'a> {
    /// Room for one move of the clock, and the level before it. Drop it if that admits nobody.
    #[inline(always)]
    fn new(journal: &'a Journal) -> (Self, Level) {
        let before = charge(journal, ENTRY_BYTES);
        let (span, may_append, must_append) = (None, false, false);
        (Self { journal, charged_bytes: ENTRY_BYTES, span, may_append, must_append }, before)
    }

    /// Takes on the duty to report `span`.
    #[inline]
    pub fn cover(&mut self, span: Span) {
        self.span = Some(span);
    }

    /// Sends the commit that took the covered span. It never waits, and may take the frame.
    #[inline]
    pub fn send(&mut self, frame: &mut Vec<u8>, awaiting: Option<Box<Awaiting>>) {
        let Some(span) = self.span.take() else { return };
        if frame.len() > INLINE_FRAME_BYTES {
            let bytes = (frame.len() + awaiting.as_ref().map_or(0, |it| it.bytes)) as u64;
            charge(self.journal, bytes);
            self.charged_bytes += bytes;
        }
        let frame = if frame.len() > COPIED_FRAME_BYTES {
            frame.shrink_to_fit();
            SmallVec::from_vec(mem::take(frame))
        } else {
            SmallVec::from_slice(frame)
        };
        let charged_bytes = mem::take(&mut self.charged_bytes);
        self.journal.queue.push(Entry { span, frame, awaiting, charged_bytes });
        // With the appender's fence: either it sees our entry, or we see that it awaits it.
        fence(Ordering::SeqCst);
        let is_awaited = self.journal.awaited.load(Ordering::Relaxed) == span.start.get();
        self.must_append = is_awaited && self.may_append;
        if is_awaited && !self.may_append {
            self.journal.signal.notify();
        }
    }
}

#[inline]
fn charge(journal: &Journal, bytes: u64) -> Level {
    let before = journal.backlog.add(bytes);
    if before.steps_up_with(bytes) {
        journal.signal.notify();
    }
    before
}

impl Drop for Reservation<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.span.is_some() {
            self.send(&mut Vec::new(), None);
        } else if self.charged_bytes > 0 {
            self.journal.free(self.charged_bytes);
        }
        if self.must_append {
            self.journal.append_own();
        }
    }
}
