//! A database as its own threads see it.

use super::catalog::Catalog;
use super::sample::Sample;
use super::space::Space;
use crate::Timestamp;
use crate::disk::Disk;
use crate::engine::Core;
use crate::sync::{Arc, Mutex, Signal, Tally, surviving_panics};

pub(super) struct Instance {
    pub core: Arc<Core>,
    pub catalog: Catalog,
    pub disk: Arc<dyn Disk>,
    /// Held for a checkpoint or a backup, so that neither removes or misses the other's files, and
    /// while a table is dropped, renamed or replaced, so that neither meets half of that.
    pub job: Mutex<Space>,
    /// The journal store merges a layer of up to this size at every checkpoint.
    pub small_layer_bytes: u64,
    /// The stored rows as of the last checkpoint, or else of the opening.
    pub sample: Mutex<(Timestamp, Sample)>,
    pub checkpoints: Tally,
    pub failed_checkpoints: Tally,
    pub collector_signal: Signal,
}

impl Instance {
    pub fn new(
        core: Core,
        catalog: Catalog,
        sample: Sample,
        disk: Arc<dyn Disk>,
        small_layer_bytes: u64,
    ) -> Self {
        Self {
            sample: Mutex::new((core.first_horizon, sample)),
            core: Arc::new(core),
            catalog,
            disk,
            job: Mutex::default(),
            small_layer_bytes,
            checkpoints: Tally::new(0),
            failed_checkpoints: Tally::new(0),
            collector_signal: Signal::default(),
        }
    }

    /// Removes a batch of each open table's overdue keys, and says whether there may be more.
    pub fn sweep(&self) -> bool {
        let mut has_swept = false;
        if self.core.timeline.is_in_use() && self.core.read_only.is_none() {
            surviving_panics("a sweep", || self.core.advance_time());
            self.catalog.for_each_open(|table| {
                has_swept |= surviving_panics("a sweep", || table.sweep()).unwrap_or(false);
            });
        }
        has_swept
    }

    pub fn collect_garbage(&self) {
        self.core.tick();
        let view = self.core.refresh_view();
        self.catalog.for_each_open(|table| table.collect_all(&view));
    }

    /// Tells the feeds to look again, once no more commits can come.
    pub fn wake_feeds(&self) {
        self.catalog.for_each_open(|table| table.wake_feeds());
    }

    /// Call it after closing the core.
    pub fn stop_maintenance(&self) {
        self.collector_signal.notify();
        self.core.journal().inspect(|journal| journal.rotated.notify());
    }

    /// Ends all reading, and removes the files that stayed only for that.
    pub fn release_files(&self) {
        self.core.files().inspect(|files| files.data.close());
        self.core.records().inspect(|records| records.close());
        *self.job.lock() = Space::default();
        if let Some(journal) = self.core.journal() {
            // A failure has been logged, and the next opening tries again.
            let _ = journal.files.remove_released();
        }
    }

    /// Returns once nothing but the appender can touch the files. Call it after closing the core.
    pub fn await_jobs(&self) {
        drop(self.job.lock());
        self.catalog.await_changes();
    }
}
