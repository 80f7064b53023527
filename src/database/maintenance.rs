//! The two threads that keep memory and the directory small.

use std::time::{Duration, Instant};

use super::catalog::open_tables;
use super::checkpoint::OnClose;
use super::instance::Instance;
use super::space::Outlook;
use crate::Timestamp;
use crate::engine::Session;
use crate::format::Format;
use crate::journal::Journal;
use crate::sync::{Ordering, surviving_panics};

/// Committers collect as they go, so this sets only how soon an idle database is tidy, overdue keys
/// are removed, and it notices that its directory is gone.
const COLLECT_INTERVAL: Duration = Duration::from_millis(100);
/// A retention window can make a checkpoint due with no write at all, so it is also polled for.
const CHECKPOINT_POLL: Duration = Duration::from_secs(1);
/// After each failure the wait doubles, up to this.
const LONGEST_CHECKPOINT_RETRY: Duration = Duration::from_secs(64);
/// Under the map store, a checkpoint is due once it would remove this many times its own size. More would cost disk
/// space and reopening time; less, processor time and writes.
const JOURNAL_PER_CHECKPOINT: u64 = 2;
/// A smaller checkpoint is not worth replacing just because its rows have shrunk.
const MIN_SHRINKING_BYTES: u64 = 1 << 20;
/// Estimating, and checkpoints that only drop tables, each take at most one part in this many of the thread's time.
const ESTIMATE_SHARE: u32 = 20;
/// Closing does not cancel a checkpoint that is this many times overdue, or a program that only
/// ever runs briefly would never finish one.
const OVERDUE_FACTOR: u64 = 4;
/// Only to be rid of a dropped table, it copies no more than this many small layers would hold.
const SMALL_LAYERS_PER_DROP: u64 = 16;

pub(super) fn run_collector(instance: &Instance) {
    let mut is_behind = false;
    loop {
        if !is_behind {
            instance.collector_signal.wait(Some(Instant::now() + COLLECT_INTERVAL));
        }
        if instance.core.check_open().is_err() {
            return;
        }
        instance.core.journal().inspect(|journal| journal.check_files());
        instance.core.turns.end_overlong_turn();
        is_behind = sweep_for(instance, COLLECT_INTERVAL);
        instance.collect_garbage();
    }
}

/// Says whether the time ran out.
fn sweep_for(instance: &Instance, time: Duration) -> bool {
    let end = Instant::now() + time;
    while instance.sweep() {
        if Instant::now() >= end {
            return true;
        }
    }
    false
}

pub(super) struct Checkpointer<'a> {
    instance: &'a Instance,
    journal: &'a Journal,
    retry: Duration,
    next_attempt: Instant,
    next_estimate: Instant,
    next_reclaiming: Instant,
    /// The snapshot that was last estimated.
    estimated: Option<Timestamp>,
}

impl<'a> Checkpointer<'a> {
    pub fn new(instance: &'a Instance, journal: &'a Journal) -> Self {
        let now = Instant::now();
        Self {
            instance,
            journal,
            retry: CHECKPOINT_POLL,
            next_attempt: now,
            next_estimate: now,
            next_reclaiming: now,
            estimated: None,
        }
    }

    pub fn run(&mut self) {
        loop {
            // Only a write of the user's may end the chance to go back to the older release.
            let is_upgraded = self.journal.files.read_manifest(|it| it.format) == Format::LATEST;
            if is_upgraded
                && Instant::now() >= self.next_attempt
                && self.journal.check_health().is_ok()
            {
                self.checkpoint_if_due();
            }
            if self.instance.core.check_open().is_err() {
                return;
            }
            self.journal.rotated.wait(Some(Instant::now() + CHECKPOINT_POLL));
        }
    }

    fn checkpoint_if_due(&mut self) {
        self.instance.pass_drops();
        let (core, files) = (&self.instance.core, &self.journal.files);
        let oldest = core.window.oldest(core.now());
        let outlook = {
            let space = &mut *self.instance.job.lock();
            let vacate = || space.vacate(files, &self.instance.catalog);
            if let Some(Err(cause)) = surviving_panics("a checkpoint", vacate) {
                tracing::warn!(%cause, "cannot move what is needed out of the replaced files");
                self.next_attempt = Instant::now() + LONGEST_CHECKPOINT_RETRY / 8;
            }
            // A failure has been logged, and the next checkpoint tries again.
            let _ = files.remove_released();
            self.instance.outlook(files, space, oldest)
        };
        match outlook {
            Some(outlook) => self.merge_if_due(&outlook, oldest),
            None => self.rewrite_if_due(oldest),
        }
    }

    fn merge_if_due(&mut self, Outlook { plan, must_fold, .. }: &Outlook, oldest: Timestamp) {
        let is_cheap = plan.copied_bytes / SMALL_LAYERS_PER_DROP <= self.instance.small_layer_bytes;
        if plan.payoff >= OVERDUE_FACTOR {
            self.checkpoint(OnClose::Finish);
        } else if plan.payoff > 0 || *must_fold {
            self.checkpoint(OnClose::Cancel);
        } else if plan.kept_layers == 0 && is_cheap {
            self.reclaim_if_due(oldest);
        }
    }

    /// Says whether it was.
    fn reclaim_if_due(&mut self, oldest: Timestamp) -> bool {
        let started = Instant::now();
        let is_due = started >= self.next_reclaiming && self.instance.can_reclaim(oldest);
        if is_due {
            self.checkpoint(OnClose::Cancel);
            self.next_reclaiming = started + ESTIMATE_SHARE * started.elapsed();
        }
        is_due
    }

    fn rewrite_if_due(&mut self, oldest: Timestamp) {
        let files = &self.journal.files;
        let checkpoint_bytes = files.checkpoint_bytes();
        let due_bytes = (JOURNAL_PER_CHECKPOINT * checkpoint_bytes).max(1);
        match files.journal_bytes_before(oldest) / due_bytes {
            OVERDUE_FACTOR.. => self.checkpoint(OnClose::Finish),
            1.. => self.checkpoint(OnClose::Cancel),
            0 if self.reclaim_if_due(oldest) => {}
            0 if checkpoint_bytes >= MIN_SHRINKING_BYTES && self.has_halved(oldest) => {
                self.checkpoint(OnClose::Cancel);
                // The files may hold more than the tables show, and then the estimate stays wrong.
                if files.checkpoint_bytes() > checkpoint_bytes / 4 * 3 {
                    self.next_estimate = Instant::now() + LONGEST_CHECKPOINT_RETRY;
                }
                self.estimated = None;
            }
            0 => {}
        }
    }

    /// Whether a checkpoint at `oldest` would be at most half as large as the last.
    fn has_halved(&mut self, oldest: Timestamp) -> bool {
        let (started, files) = (Instant::now(), &self.journal.files);
        if started < self.next_estimate
            || self.estimated.replace(oldest) == Some(oldest)
            || oldest <= files.read_manifest(|manifest| manifest.history_start())
        {
            return false;
        }
        let (core, tables) = (&self.instance.core, self.instance.catalog.tables());
        let estimate = surviving_panics("a checkpoint", || {
            let (snapshot, sample) = (Session::begin_oldest(core), self.instance.sample.lock());
            sample.1.estimate(&open_tables(&tables), sample.0, snapshot.timestamp())
        });
        self.next_estimate = started + ESTIMATE_SHARE * started.elapsed();
        let Some(Ok(estimate)) = estimate else { return false };
        let new_rows = core.counts().keys.saturating_sub(estimate.open_rows);
        let new_bytes = files.journal_bytes().min(new_rows.saturating_mul(estimate.mean_row_bytes));
        estimate.bytes + new_bytes <= files.checkpoint_bytes() / 2
    }

    fn checkpoint(&mut self, on_close: OnClose) {
        // Old files that could not be removed have been reported, and are no reason to wait.
        match surviving_panics("a checkpoint", || self.instance.checkpoint(on_close)) {
            Some(Ok(_removal)) => self.retry = CHECKPOINT_POLL,
            failure => {
                self.instance
                    .failed_checkpoints
                    .fetch_add(failure.is_none().into(), Ordering::Relaxed);
                self.next_attempt = Instant::now() + self.retry;
                self.retry = LONGEST_CHECKPOINT_RETRY.min(2 * self.retry);
            }
        }
    }
}
