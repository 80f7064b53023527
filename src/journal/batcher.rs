//! Putting the queue's entries in timestamp order, and into the next batch.

use std::collections::VecDeque;
use std::sync::Weak;
use std::time::{Duration, Instant};

use super::entry::Entry;
use super::location::Unwritten;
use crate::Timestamp;
use crate::format::batch::Draft;
use crate::sync::SegQueue;

/// A batch is written once it is this large, whatever else is waiting.
pub(super) const BATCH_BYTES: usize = 4 << 20;
/// The reorder buffer keeps memory for this many entries once a stall has passed.
const KEPT_ENTRIES: usize = 1024;

pub(super) struct Batcher {
    /// Entries that came ahead of their turn, in order.
    early: VecDeque<Entry>,
    /// The start of the next entry to join the batch.
    pub clock: Timestamp,
    /// The journal's frontier, which only this moves.
    pub frontier: Timestamp,
    pub draft: Draft,
    /// Who awaits the position of a payload in the draft, each with its offset there.
    pub awaiting: Vec<(Weak<dyn Unwritten>, usize)>,
    pub charged_bytes: u64,
    pub commits: u64,
    /// When the draft must be written at the latest.
    pub deadline: Option<Instant>,
    pub is_segment_full: bool,
    pub is_segment_overdue: bool,
}

impl Batcher {
    pub fn new(frontier: Timestamp) -> Self {
        Self {
            early: VecDeque::new(),
            clock: frontier,
            frontier,
            draft: Draft::default(),
            awaiting: Vec::new(),
            charged_bytes: 0,
            commits: 0,
            deadline: None,
            is_segment_full: false,
            is_segment_overdue: false,
        }
    }

    pub fn holds_early_entries(&self) -> bool {
        !self.early.is_empty()
    }

    /// Moves every entry whose turn has come into the draft, until that is full.
    pub fn drain(&mut self, queue: &SegQueue<Entry>, interval: Option<Duration>) {
        while self.draft.size() < BATCH_BYTES {
            let is_next = |entry: &Entry| entry.span.start == self.clock;
            let early = self.early.front().is_some_and(is_next).then(|| self.early.pop_front());
            match early.flatten().or_else(|| queue.pop()) {
                Some(entry) if is_next(&entry) => self.accept(entry, interval),
                Some(entry) => {
                    // Entries arrive nearly in order, so their place is at or near the back.
                    let place =
                        self.early.iter().rposition(|held| held.span.start < entry.span.start);
                    self.early.insert(place.map_or(0, |before| before + 1), entry);
                }
                None => break,
            }
        }
        if self.early.is_empty() {
            self.early.shrink_to(KEPT_ENTRIES);
        }
    }

    fn accept(&mut self, entry: Entry, interval: Option<Duration>) {
        if self.clock == self.frontier {
            self.deadline = interval.and_then(|interval| Instant::now().checked_add(interval));
        }
        if let Some(awaiting) = entry.awaiting {
            let (payloads, start) = (awaiting.payloads.into_iter(), self.draft.size());
            self.awaiting.extend(payloads.map(|(payload, offset)| (payload, start + offset)));
        }
        self.commits += u64::from(!entry.frame.is_empty());
        if entry.frame.len() > BATCH_BYTES {
            self.draft.push_in_place(entry.frame.into_vec());
        } else {
            self.draft.push(&entry.frame);
        }
        self.charged_bytes += entry.charged_bytes;
        self.clock = entry.span.end;
    }
}
