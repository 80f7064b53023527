//! The appender thread's side of the queue.

use std::collections::VecDeque;
use std::io;
use std::mem;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Weak;
use std::time::Instant;

use super::backlog::PRESSING_BYTES;
use super::entry::Entry;
use super::segment::SegmentWriter;
use super::{Journal, NOTHING, Unwritten};
use crate::format::Position;
use crate::format::batch::Draft;
use crate::sync::{Ordering, fence};
use crate::{Error, Result, Timestamp};

/// A batch is written once it is this large, whatever else is waiting.
const BATCH_BYTES: usize = 4 << 20;
/// The reorder buffer keeps memory for this many entries once a stall has passed.
const KEPT_ENTRIES: usize = 1024;
const KEPT_PAYLOADS: usize = 32 << 10;

impl Journal {
    /// The body of the appender thread. It returns when the journal has closed or failed.
    pub fn run_appender(&self) {
        // It runs no user code but the wakers of waiting tasks. Should one panic, all must be told.
        if panic::catch_unwind(AssertUnwindSafe(|| Appender::new(self).run())).is_err() {
            let cause = io::Error::other("the appender thread panicked");
            self.fail(Error::io("append to", self.files.dir.path())(cause));
        }
        *self.writer.lock() = None;
    }
}

struct Appender<'a> {
    journal: &'a Journal,
    /// Entries that came ahead of their turn, in order.
    early: VecDeque<Entry>,
    /// The start of the next entry to join the batch.
    clock: Timestamp,
    /// The journal's frontier, which only this thread moves.
    frontier: Timestamp,
    draft: Draft,
    /// Who awaits the position of a payload in the draft, each with its offset there.
    awaiting: Vec<(Weak<dyn Unwritten>, usize)>,
    charged_bytes: u64,
    commits: u64,
    /// When the draft must be written at the latest.
    deadline: Option<Instant>,
    is_segment_overdue: bool,
}

impl<'a> Appender<'a> {
    fn new(journal: &'a Journal) -> Self {
        let frontier = journal.frontier();
        Self {
            journal,
            early: VecDeque::new(),
            clock: frontier,
            frontier,
            draft: Draft::default(),
            awaiting: Vec::new(),
            charged_bytes: 0,
            commits: 0,
            deadline: None,
            is_segment_overdue: false,
        }
    }

    /// An error has already been recorded as the journal's failure.
    fn run(&mut self) -> Result<()> {
        loop {
            self.drain();
            let backlog = self.journal.backlog.level();
            if backlog.has_failed() {
                return Ok(());
            }
            let is_urgent = self.journal.interval.is_none()
                || backlog.is_closed()
                || backlog.bytes() >= PRESSING_BYTES
                || self.draft.size() >= BATCH_BYTES
                || self.journal.demanded.load(Ordering::Relaxed) > self.frontier.get()
                || self.deadline.is_some_and(|deadline| Instant::now() >= deadline);
            match (self.clock > self.frontier, is_urgent) {
                (true, true) => self.write_batch()?,
                (true, false) => self.journal.signal.wait(self.deadline),
                (false, _) if backlog.is_closed() && backlog.bytes() == 0 => {
                    return self.journal.with_writer(SegmentWriter::seal);
                }
                (false, _) => self.await_next_entry(),
            }
        }
    }

    /// Moves every entry whose turn has come into the draft, until that is full.
    fn drain(&mut self) {
        while self.draft.size() < BATCH_BYTES {
            let is_next = |entry: &Entry| entry.span.start == self.clock;
            let early = self.early.front().is_some_and(is_next).then(|| self.early.pop_front());
            match early.flatten().or_else(|| self.journal.queue.pop()) {
                Some(entry) if is_next(&entry) => self.accept(entry),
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

    fn accept(&mut self, entry: Entry) {
        if self.clock == self.frontier {
            let interval = self.journal.interval;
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

    fn await_next_entry(&self) {
        self.journal.awaited.store(self.clock.get(), Ordering::Relaxed);
        // With the sender's fence: either we see its entry, or it sees that we await it.
        fence(Ordering::SeqCst);
        if self.journal.queue.is_empty() {
            self.journal.signal.wait(None);
        }
        self.journal.awaited.store(NOTHING, Ordering::Relaxed);
    }

    fn write_batch(&mut self) -> Result<()> {
        let journal = self.journal;
        let is_segment_full = journal.with_writer(|writer| {
            let position = writer.append(&mut self.draft, self.clock)?;
            // Before the frontier moves, or a checkpoint could replace the segment unaware of them.
            self.settle(position);
            journal.syncs.fetch_add(1, Ordering::Relaxed);
            journal.synced_commits.fetch_add(mem::take(&mut self.commits), Ordering::Relaxed);
            // Under the writer's lock, so that no failure can be recorded between the sync and this.
            journal.frontier.store(self.clock.get(), Ordering::Release);
            Ok(writer.is_full())
        })?;
        self.frontier = self.clock;
        self.deadline = None;
        self.draft.reset(2 * BATCH_BYTES);
        journal.backlog.free(mem::take(&mut self.charged_bytes));
        journal.frontier_waiters.wake_up_to(self.frontier.get());
        if is_segment_full {
            self.finish_segment()?;
        }
        Ok(())
    }

    fn settle(&mut self, batch: Position) {
        if self.awaiting.is_empty() {
            return;
        }
        let file = self.journal.files.data.hold(batch.file);
        for (payload, offset) in self.awaiting.drain(..) {
            payload.upgrade().inspect(|payload| payload.settle(&file, batch.plus(offset).offset));
        }
        self.awaiting.shrink_to(KEPT_PAYLOADS);
    }

    /// If no new segment can be started, as when descriptors have run out, this one goes on, and the
    /// next batch tries again.
    fn finish_segment(&mut self) -> Result<()> {
        let outcome = self.journal.rotate();
        self.journal.check_health()?;
        match &outcome {
            Ok(()) => self.journal.rotated.notify(),
            Err(_) if self.is_segment_overdue => {}
            Err(cause) => tracing::warn!(%cause, "cannot start a new segment yet"),
        }
        self.is_segment_overdue = outcome.is_err();
        Ok(())
    }
}
