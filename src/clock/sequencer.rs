//! The lock-free commit sequencer.
//!
//! One word, `next`, is above every commit timestamp issued and at or above every snapshot timestamp
//! issued. So `ct >= next` is the whole of the Commit rule's check: no other commit has `ct`, and no
//! snapshot is past it (no inversion).
//!
//! A committer announces itself on its latches and then moves the word with Release; a reader loads
//! it with Acquire. So a reader whose snapshot is past `ct` finds either the version or the latch.

use crate::Timestamp;
use crate::sync::{AtomicU64, CachePadded, Ordering};
use crate::timestamp::Span;

/// Issues timestamps. It takes no lock and never waits.
#[derive(Debug)]
pub struct Sequencer {
    next: CachePadded<AtomicU64>,
}

impl Sequencer {
    /// A sequencer whose first commit timestamp is `next`.
    pub fn new(next: Timestamp) -> Self {
        Self { next: CachePadded::new(AtomicU64::new(next.get())) }
    }

    /// A snapshot timestamp that is past every commit so far.
    #[inline]
    pub fn now(&self) -> Timestamp {
        Timestamp::new(self.next.load(Ordering::Acquire))
    }

    /// As [`now`](Self::now), and every commit at or above the result sees what this thread has done.
    pub fn publish_and_read(&self) -> Timestamp {
        Timestamp::new(self.next.fetch_add(0, Ordering::AcqRel))
    }

    /// Takes the next commit timestamp, which is the span's start.
    #[inline]
    pub fn issue(&self) -> Span {
        // Acquire as well: a scan is validated against every commit with a lower timestamp.
        let ct = Timestamp::new(self.next.fetch_add(1, Ordering::AcqRel));
        Span { start: ct, end: ct.next() }
    }

    /// Takes `ct` as a commit timestamp.
    ///
    /// # Errors
    ///
    /// The clock, if it is past `ct`: an inversion.
    pub fn claim(&self, ct: Timestamp) -> Result<Span, Timestamp> {
        let grant = |next| (ct.get() >= next).then_some(ct.next().get());
        match self.next.fetch_update(Ordering::AcqRel, Ordering::Acquire, grant) {
            Ok(start) => Ok(Span { start: Timestamp::new(start), end: ct.next() }),
            Err(clock) => Err(Timestamp::new(clock)),
        }
    }

    /// Makes `st` a snapshot timestamp, below which nothing more can commit. Returns the move, if
    /// the clock was not there yet.
    pub fn raise_to(&self, st: Timestamp) -> Option<Span> {
        let start = Timestamp::new(self.next.fetch_max(st.get(), Ordering::AcqRel));
        (start < st).then_some(Span { start, end: st })
    }
}
