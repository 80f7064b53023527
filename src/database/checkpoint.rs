//! Checkpoints and backups: writing out one snapshot while commits go on.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Instant;

use super::catalog::{has_unopened_records, open_tables};
use super::compaction::Compaction;
use super::instance::Instance;
use super::sample::Sample;
use crate::clock::Role;
use crate::directory::{CheckpointFile, Directory, Files, Replay, copy_prefix, write_checkpoint};
use crate::engine::{ReadOnly, Rows, Session};
use crate::format::TableId;
use crate::format::frame::{self, Change, Update};
use crate::format::manifest::{Manifest, SegmentInfo};
use crate::journal::Journal;
use crate::sync::{Arc, Ordering, block_on, random};
use crate::timestamp::Stamps;
use crate::{Error, Result, Timestamp, codec};

/// What a checkpoint does if the database closes under it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum OnClose {
    Cancel,
    /// Only for the thread that closing waits for.
    Finish,
}

impl Instance {
    /// Once the checkpoint is in force, gives the outcome of removing the files that it replaces.
    pub fn checkpoint(&self, on_close: OnClose) -> Result<Result<()>> {
        self.core.check_owner()?;
        let _job = self.job.lock();
        self.check_cancelled(on_close)?;
        if self.core.read_only.is_some() {
            return Err(Error::ReadOnly);
        }
        let Some(journal) = self.core.journal() else { return Ok(Ok(())) };
        let files = &journal.files;
        self.replace_checkpoint(journal, on_close).inspect_err(|cause| {
            if !matches!(cause, Error::Closed) {
                self.failed_checkpoints.fetch_add(1, Ordering::Relaxed);
                tracing::error!(directory = %files.dir.path().display(), %cause, "checkpoint failed");
            }
        })?;
        Ok(self.catalog.detach_from_replaced(files).and_then(|()| files.remove_replaced()))
    }

    fn replace_checkpoint(&self, journal: &Journal, on_close: OnClose) -> Result<()> {
        let (core, files, started) = (&self.core, &journal.files, Instant::now());
        self.pass_drops();
        block_on(journal.sync(core.sequencer.now()))?;
        let current = files.read_manifest(Manifest::history_start);
        if core.window.oldest(core.now()) <= current {
            // The checkpoint is up to date, but a segment that it covers may have been finished since.
            let has_needless = files.journal_bytes_before(current) > 0;
            return if has_needless { files.drop_segments_before(current) } else { Ok(()) };
        }
        files.upgrade()?;
        // Before taking the snapshot, so that it can cover every earlier segment.
        journal.rotate()?;
        // At the oldest timestamp that is retained, so that the journal after it is all the history.
        let snapshot = Session::begin_oldest(core);
        let at = snapshot.timestamp();
        // Under `Periodic` the clock is ahead of the journal, from which the checkpoint is made. Nor
        // may a crash take it back so far that the retention setting would reach behind that.
        block_on(journal.sync(core.sequencer.now()))?;
        let (size_bytes, sample) = self.write_snapshot(files, at, on_close)?;
        drop(snapshot);
        files.adopt_checkpoint(at, size_bytes)?;
        *self.sample.lock() = (at, sample);
        self.checkpoints.fetch_add(1, Ordering::Relaxed);
        tracing::info!(
            directory = %files.dir.path().display(),
            timestamp = %at,
            size_bytes,
            elapsed = ?started.elapsed(),
            "checkpoint written",
        );
        Ok(())
    }

    /// Publishes the checkpoint at `at`, which is pinned and durable, and returns its size.
    fn write_snapshot(
        &self,
        files: &Files,
        at: Timestamp,
        on_close: OnClose,
    ) -> Result<(u64, Sample)> {
        let (mut manifest, tables) = (files.manifest(), self.catalog.tables());
        let (migration, mut open_tables) = (self.catalog.migration(), open_tables(&tables));
        // No manifest names the table that a migration is filling, but one may yet.
        if let Some(migration) = &migration {
            manifest.put_table(migration.info.clone());
            open_tables.insert(migration.info.id, migration.table.rows());
        }
        let compaction = Compaction {
            replay: Replay::new(&files.dir, &manifest).until(at),
            at,
            opened_at: self.core.opened_at,
            open_tables,
            check_cancelled: &|| self.check_cancelled(on_close),
        };
        match write_checkpoint(&files.dir, files.salt, at, |file| compaction.write(file)) {
            // Memory is then the only whole copy, and the next opening would fail.
            Err(cause @ Error::Corrupt { .. }) if !has_unopened_records(&tables) => {
                tracing::error!(%cause, "a file is damaged; writing the checkpoint from memory");
                write_checkpoint(&files.dir, files.salt, at, |file| {
                    self.export(&compaction.open_tables, at, on_close, file)
                })
            }
            outcome => outcome,
        }
    }

    /// Encodes the open tables. They must have been listed after `at` was pinned, so that none with
    /// data is missed.
    fn export(
        &self,
        tables: &BTreeMap<TableId, &dyn Rows>,
        at: Timestamp,
        on_close: OnClose,
        checkpoint: &mut CheckpointFile<'_>,
    ) -> Result<Sample> {
        // No snapshot is below a checkpoint, so none can tell when a version was committed.
        let stamps = Stamps { st: at.back(1), ct: at.back(1) };
        let (mut sample, mut bytes) = (Sample::default(), Vec::new());
        for rows in tables.values() {
            rows.export(at, &mut |table, key, state, deadline| {
                self.check_cancelled(on_close)?;
                bytes.clear();
                let key = |out: &mut _| codec::encode_key(out, key, true, None);
                let state = |out: &mut _| codec::encode(out, state, None);
                frame::push_update_with(&mut bytes, table.id, Change::State, deadline, key, state)
                    .map_err(|failure| table.cannot_encode(failure))?;
                let update = Update::take(&mut &bytes[..]).expect("it was written just now");
                sample.push(&update);
                checkpoint.push(stamps, update)
            })?;
        }
        Ok(sample)
    }

    #[inline]
    fn check_cancelled(&self, on_close: OnClose) -> Result<()> {
        if on_close == OnClose::Cancel { self.core.check_open() } else { Ok(()) }
    }

    pub fn backup(&self, path: &Path) -> Result<()> {
        self.core.check_owner()?;
        let _job = self.job.lock();
        self.core.check_open()?;
        let target = Directory::create(Arc::clone(&self.disk), path)?;
        let _lock = target.claim_empty()?;
        if let Some(ReadOnly { files, end, .. }) = self.core.read_only.as_deref() {
            return copy_prefix(&files.dir, &target, files.manifest(), *end, |_| {
                self.core.check_open()
            });
        }
        let Some(journal) = self.core.journal() else { return self.back_up_memory(&target) };
        block_on(journal.sync(self.core.sequencer.now()))?;
        // The end first, so that the manifest names every table and segment before it.
        let end = journal.end()?;
        copy_prefix(&journal.files.dir, &target, journal.files.manifest(), end, |_| {
            self.core.check_open()
        })
    }

    fn back_up_memory(&self, target: &Directory) -> Result<()> {
        let snapshot = Session::begin(&self.core, Role::Reader);
        let (at, tables) = (snapshot.timestamp(), self.catalog.tables());
        let mut manifest = Manifest::empty(random(), self.core.window.retention());
        target.begin_copy(at)?;
        target.publish_empty_segment(manifest.salt, at)?;
        write_checkpoint(target, manifest.salt, at, |file| {
            self.export(&open_tables(&tables), at, OnClose::Cancel, file)
        })?;
        manifest.tables = tables.values().map(|entry| entry.info.clone()).collect();
        manifest.tables.sort_unstable_by_key(|table| table.id);
        manifest.reserved_ids = manifest.used_ids();
        manifest.checkpoint = Some(at);
        manifest.segments.push(SegmentInfo::starting_now(at));
        target.write_manifest(&manifest)?;
        Ok(())
    }
}
