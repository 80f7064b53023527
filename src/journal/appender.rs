//! The receiving side of the queue.
//!
//! It is the appender thread's work. But a thread that finds the appender waiting for its very entry, and would
//! only wait for it in turn, writes that one batch itself. So a lone committer is spared two wake-ups.

use std::io;
use std::mem;
use std::panic::{self, AssertUnwindSafe};
use std::time::Instant;

use super::backlog::PRESSING_BYTES;
use super::batcher::{BATCH_BYTES, Batcher};
use super::segment::SegmentWriter;
use super::{Journal, NOTHING};
use crate::format::Position;
use crate::sync::{Ordering, fence};
use crate::{Error, Result};

const KEPT_PAYLOADS: usize = 32 << 10;

impl Journal {
    /// The body of the appender thread. It returns when the journal has closed or failed.
    pub fn run_appender(&self) {
        // It runs no user code but the wakers of waiting tasks. Should one panic, all must be told.
        self.failing_on_panic(|| {
            loop {
                let step = self.batcher.lock().step(self);
                match step {
                    Ok(Step::Again) => {}
                    Ok(Step::Wait(deadline)) => self.signal.wait(deadline),
                    Ok(Step::End) | Err(_) => return,
                }
            }
        });
        *self.writer.lock() = None;
        // Idle sessions keep the journal after the database has gone, and must not keep its buffers.
        *self.batcher.lock() = Batcher::new(self.frontier());
        self.backlog.waiters.wake_all();
        self.frontier_waiters.wake_all();
    }

    /// For the sender of the awaited entry, in place of waking the appender. It must hold no latch.
    pub(super) fn append_own(&self) {
        self.failing_on_panic(|| {
            let mut batcher = self.batcher.lock();
            batcher.drain(&self.queue, self.interval);
            let has_work = batcher.clock > batcher.frontier && !self.has_failed();
            // A failure wakes the appender.
            let Ok(bytes) = (if has_work { batcher.write_batch(self) } else { Ok(0) }) else {
                return;
            };
            let is_idle = !batcher.is_segment_full
                && !batcher.holds_early_entries()
                && batcher.await_next_entry(self);
            // Before any waker runs, since one may close the database, and so wait for the appender.
            drop(batcher);
            if !is_idle {
                self.signal.notify();
            }
            self.free(bytes);
            self.frontier_waiters.wake_up_to(self.frontier().get());
        });
    }

    fn failing_on_panic(&self, work: impl FnOnce()) {
        if panic::catch_unwind(AssertUnwindSafe(work)).is_err() {
            let cause = io::Error::other("appending panicked");
            self.fail(Error::io("append to", self.files.dir.path())(cause));
        }
    }
}

/// What the appender thread does next.
enum Step {
    Again,
    Wait(Option<Instant>),
    End,
}

impl Batcher {
    /// An error has already been recorded as the journal's failure.
    fn step(&mut self, journal: &Journal) -> Result<Step> {
        journal.awaited.store(NOTHING, Ordering::Relaxed);
        if mem::take(&mut self.is_segment_full) {
            self.finish_segment(journal)?;
        }
        self.drain(&journal.queue, journal.interval);
        let backlog = journal.backlog.level();
        if backlog.has_failed() {
            return Ok(Step::End);
        }
        let is_urgent = journal.interval.is_none()
            || backlog.is_closed()
            || backlog.bytes() >= PRESSING_BYTES
            || self.draft.size() >= BATCH_BYTES
            || journal.demanded.load(Ordering::Relaxed) > self.frontier.get()
            || self.deadline.is_some_and(|deadline| Instant::now() >= deadline);
        Ok(match (self.clock > self.frontier, is_urgent) {
            (true, true) => {
                journal.backlog.free(self.write_batch(journal)?);
                journal.frontier_waiters.wake_up_to(self.frontier.get());
                Step::Again
            }
            (true, false) => Step::Wait(self.deadline),
            (false, _) if backlog.is_closed() && backlog.bytes() == 0 => {
                journal.with_writer(SegmentWriter::seal)?;
                Step::End
            }
            (false, _) if self.await_next_entry(journal) => Step::Wait(None),
            (false, _) => Step::Again,
        })
    }

    /// Has the next entry's sender see to it, and says whether that is enough.
    fn await_next_entry(&self, journal: &Journal) -> bool {
        journal.awaited.store(self.clock.get(), Ordering::Relaxed);
        // With the sender's fence: either we see its entry, or it sees that we await it.
        fence(Ordering::SeqCst);
        journal.queue.is_empty()
    }

    /// Gives the room that the caller must free. It wakes nobody.
    fn write_batch(&mut self, journal: &Journal) -> Result<u64> {
        self.is_segment_full = journal.with_writer(|writer| {
            let position = writer.append(&mut self.draft, self.clock)?;
            // Before the frontier moves, or a checkpoint could replace the segment unaware of them.
            self.settle(journal, position);
            journal.syncs.fetch_add(1, Ordering::Relaxed);
            journal.synced_commits.fetch_add(mem::take(&mut self.commits), Ordering::Relaxed);
            // Under the writer's lock, so that no failure can be recorded between the sync and this.
            journal.frontier.store(self.clock.get(), Ordering::Release);
            Ok(writer.is_full())
        })?;
        self.frontier = self.clock;
        self.deadline = None;
        self.draft.reset(2 * BATCH_BYTES);
        Ok(mem::take(&mut self.charged_bytes))
    }

    fn settle(&mut self, journal: &Journal, batch: Position) {
        if self.awaiting.is_empty() {
            return;
        }
        let file = journal.files.data.hold(batch.file);
        for (payload, offset) in self.awaiting.drain(..) {
            payload.upgrade().inspect(|payload| payload.settle(&file, batch.plus(offset).offset));
        }
        self.awaiting.shrink_to(KEPT_PAYLOADS);
    }

    /// If no new segment can be started, as when descriptors have run out, this one goes on, and the
    /// next batch tries again.
    fn finish_segment(&mut self, journal: &Journal) -> Result<()> {
        let outcome = journal.rotate();
        journal.check_health()?;
        match &outcome {
            Ok(()) => journal.rotated.notify(),
            Err(_) if self.is_segment_overdue => {}
            Err(cause) => tracing::warn!(%cause, "cannot start a new segment yet"),
        }
        self.is_segment_overdue = outcome.is_err();
        Ok(())
    }
}
