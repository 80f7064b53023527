//! Checkpoints: writing out one snapshot while commits go on.
//!
//! ```text
//! rotate ── copy what is live ── publish the layer ── name it ── move the records ── spill ── remove
//! ```
//!
//! The map store always writes a whole checkpoint, and has no records to move. The journal store follows a
//! [plan](super::plan).

use std::collections::BTreeMap;
use std::time::Instant;

use super::catalog::{has_unopened_records, open_tables};
use super::compaction::{Compaction, Summary};
use super::instance::Instance;
use super::relocation::{Moves, Pushed, Relocation};
use super::space::{Outlook, Space};
use crate::directory::{CheckpointFile, Files, Layout, Replay, write_checkpoint};
use crate::engine::{Rows, Session};
use crate::format::frame::{self, Change, Update};
use crate::format::manifest::Manifest;
use crate::format::{FileName, TableId};
use crate::journal::Journal;
use crate::sync::{Ordering, block_on};
use crate::timestamp::{Span, Stamps};
use crate::{Error, Result, Timestamp, codec};

/// One that has been published, and that the manifest does not name yet.
struct Layer {
    span: Span,
    layout: Layout,
    summary: Summary,
    moves: Option<Moves>,
}

/// Where a layer's rows come from.
#[derive(Clone, Copy)]
enum Origin {
    Files,
    Tables,
}

/// What a checkpoint does if the database closes under it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum OnClose {
    Cancel,
    /// Only for the thread that closing waits for.
    Finish,
}

impl Instance {
    /// Once the checkpoint is in force, gives the outcome of removing the files that it replaces, and of
    /// being rid of those in which a read has met damage.
    pub fn checkpoint(&self, on_close: OnClose) -> Result<Result<()>> {
        self.core.check_owner()?;
        let space = &mut *self.job.lock();
        self.check_cancelled(on_close)?;
        if self.core.read_only.is_some() {
            return Err(Error::ReadOnly);
        }
        let Some(journal) = self.core.journal() else { return Ok(Ok(())) };
        let files = &journal.files;
        self.replace_checkpoint(journal, space, on_close).inspect_err(|cause| {
            if !matches!(cause, Error::Closed) {
                self.failed_checkpoints.fetch_add(1, Ordering::Relaxed);
                tracing::error!(directory = %files.dir.path().display(), %cause, "checkpoint failed");
            }
        })?;
        self.forget_dead_records();
        let vacated = space.vacate(files, &self.catalog);
        let removed = files.remove_replaced();
        Ok(files.check_undamaged().and(vacated).and(removed))
    }

    /// So that the files count only those that are needed.
    fn forget_dead_records(&self) {
        if self.core.has_journal_store() {
            self.collect_garbage();
        }
    }

    /// `None` under the map store.
    pub fn outlook(&self, files: &Files, space: &Space, at: Timestamp) -> Option<Outlook> {
        let outlook = || space.outlook(files, &self.catalog, at, self.small_layer_bytes);
        self.core.has_journal_store().then(outlook)
    }

    fn replace_checkpoint(
        &self,
        journal: &Journal,
        space: &mut Space,
        on_close: OnClose,
    ) -> Result<()> {
        let (core, files, started) = (&self.core, &journal.files, Instant::now());
        self.pass_drops();
        block_on(journal.sync(core.sequencer.now()))?;
        self.forget_dead_records();
        let current = files.read_manifest(Manifest::history_start);
        if core.window.oldest(core.now()) <= current && !self.can_merge(files, space, current) {
            // The checkpoint is up to date, but a segment that it covers may have been finished since.
            let has_needless = files.journal_bytes_before(current) > 0;
            return if has_needless { files.drop_covered_segments() } else { Ok(()) };
        }
        files.upgrade()?;
        // Before taking the snapshot, so that it can cover every earlier segment.
        journal.rotate()?;
        let Some(Layer { span, layout, summary, moves }) =
            self.write_layer(journal, space, on_close)?
        else {
            return Ok(());
        };
        files.adopt_layer(span, layout.size_bytes, summary.overlay_bytes)?;
        if let Some(moves) = moves {
            let untracked = moves.apply(&files.data.hold(FileName::covering(span)), &layout);
            space.note_layer(span, untracked);
        }
        *self.sample.lock() = (span.end, summary.sample);
        self.checkpoints.fetch_add(1, Ordering::Relaxed);
        tracing::info!(
            directory = %files.dir.path().display(),
            timestamp = %span.end,
            since = %span.start,
            size_bytes = layout.size_bytes,
            elapsed = ?started.elapsed(),
            "checkpoint written",
        );
        Ok(())
    }

    /// Whether to merge the layers that end at `at`. The map store always does, and for the journal store it
    /// can come to pay when an old snapshot ends.
    fn can_merge(&self, files: &Files, space: &Space, at: Timestamp) -> bool {
        let layers = files.read_manifest(|manifest| manifest.layers().count());
        let pays = |it: Outlook| it.plan.payoff > 0 && it.plan.kept_layers + 1 < layers;
        layers > 1 && self.outlook(files, space, at).is_none_or(pays)
    }

    /// `None` if it would be one that there is already.
    fn write_layer(
        &self,
        journal: &Journal,
        space: &Space,
        on_close: OnClose,
    ) -> Result<Option<Layer>> {
        let files = &*journal.files;
        let snapshot = self.pin_oldest(journal)?;
        let end = snapshot.timestamp();
        let outlook = self.outlook(files, space, end);
        let span = Span { start: outlook.as_ref().map_or(Timestamp::ZERO, |it| it.from), end };
        // The journal store folds records, and needs no versions kept.
        let snapshot = outlook.is_none().then_some(snapshot);
        match self.publish_layer(files, span, Origin::Files, on_close) {
            // The tables are then the only way to a whole copy, and the next opening would fail.
            Err(cause) if cause.is_damage() && !has_unopened_records(&self.catalog.tables()) => {
                tracing::error!(%cause, "a file is damaged; writing the checkpoint from the tables");
                let snapshot = snapshot.map_or_else(|| self.pin_oldest(journal), Ok)?;
                let span = Span { start: Timestamp::ZERO, end: snapshot.timestamp() };
                self.publish_layer(files, span, Origin::Tables, on_close)
            }
            outcome => outcome,
        }
    }

    /// At the oldest timestamp that is retained, so that the journal after it is all the history.
    fn pin_oldest(&self, journal: &Journal) -> Result<Session> {
        let snapshot = Session::begin_oldest(&self.core);
        // Under `Periodic` the clock is ahead of the journal, from which the checkpoint is made. Nor
        // may a crash take it back so far that the retention setting would reach behind that.
        block_on(journal.sync(self.core.sequencer.now()))?;
        Ok(snapshot)
    }

    fn publish_layer(
        &self,
        files: &Files,
        span: Span,
        origin: Origin,
        on_close: OnClose,
    ) -> Result<Option<Layer>> {
        let (mut manifest, tables) = (files.manifest(), self.catalog.tables());
        if span.start == span.end || manifest.names(FileName::covering(span)) {
            return Ok(None);
        }
        let (migration, mut open_tables) = (self.catalog.migration(), open_tables(&tables));
        // No manifest names the table that a migration is filling, but one may yet.
        if let Some(migration) = &migration {
            manifest.put_table(migration.info.clone());
            open_tables.insert(migration.info.id, migration.table.rows());
        }
        let mut relocation =
            self.core.has_journal_store().then(|| Relocation::new(&files.data, &manifest, span));
        let compaction = Compaction {
            replay: Replay::new(&files.dir, &manifest).above(span.start).until(span.end),
            span,
            opened_at: self.core.opened_at,
            open_tables,
            check_cancelled: &|| self.check_cancelled(on_close),
        };
        let (layout, summary) =
            write_checkpoint(&files.dir, files.salt, span, |file| match origin {
                Origin::Files => compaction.write(file, relocation.as_mut()),
                Origin::Tables => self.export(
                    &compaction.open_tables,
                    span.end,
                    on_close,
                    file,
                    relocation.as_mut(),
                ),
            })?;
        Ok(Some(Layer { span, layout, summary, moves: relocation.map(Relocation::finish) }))
    }

    /// Encodes the open tables. They must have been listed after `at` was pinned, so that none with
    /// data is missed.
    pub(super) fn export(
        &self,
        tables: &BTreeMap<TableId, &dyn Rows>,
        at: Timestamp,
        on_close: OnClose,
        checkpoint: &mut CheckpointFile<'_>,
        mut relocation: Option<&mut Relocation<'_>>,
    ) -> Result<Summary> {
        // No snapshot is below a checkpoint, so none can tell when a version was committed.
        let stamps = Stamps { st: at.back(1), ct: at.back(1) };
        let (mut summary, mut bytes) = (Summary::default(), Vec::new());
        for rows in tables.values() {
            rows.export(at, &mut |table, key, state, deadline| {
                self.check_cancelled(on_close)?;
                bytes.clear();
                let key = |out: &mut _| codec::encode_key(out, key, true, None);
                let state = |out: &mut _| codec::encode(out, state, None);
                frame::push_update_with(&mut bytes, table.id, Change::State, deadline, key, state)
                    .map_err(|failure| table.cannot_encode(failure))?;
                let update = Update::take(&mut &bytes[..]).expect("it was written just now");
                summary.sample.push(&update);
                let pushed = Pushed { stamps, update, spot: checkpoint.push(stamps, update)? };
                let lineage = rows.records().and_then(|records| records.lineage(update.key, at));
                if let Some(record) = lineage.as_ref().and_then(|it| it.pinned_head())
                    && let Some(relocation) = &mut relocation
                {
                    relocation.note_restated(record, &pushed);
                }
                Ok(())
            })?;
        }
        Ok(summary)
    }

    #[inline]
    fn check_cancelled(&self, on_close: OnClose) -> Result<()> {
        if on_close == OnClose::Cancel { self.core.check_open() } else { Ok(()) }
    }
}
