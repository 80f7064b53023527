//! Copying the database to another directory while commits go on.

use std::path::Path;

use super::catalog::{Tables, open_tables};
use super::checkpoint::OnClose;
use super::instance::Instance;
use crate::clock::Role;
use crate::directory::{CheckpointFile, Directory, copy_prefix, write_checkpoint};
use crate::engine::{ReadOnly, Session};
use crate::format::manifest::{Manifest, SegmentInfo};
use crate::sync::{Arc, block_on, random};
use crate::timestamp::Span;
use crate::{Result, Timestamp};

impl Instance {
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
        let (snapshot, tables) = self.snapshot_with_tables();
        let at = snapshot.timestamp();
        let mut manifest = Manifest::empty(random(), self.core.window.retention());
        target.begin_copy(at)?;
        target.publish_empty_segment(manifest.salt, at)?;
        write_checkpoint(
            target,
            manifest.salt,
            Span { start: Timestamp::ZERO, end: at },
            |file| self.export_present(&tables, at, file),
        )?;
        manifest.tables = tables.values().map(|entry| entry.info.clone()).collect();
        manifest.tables.sort_unstable_by_key(|table| table.id);
        manifest.reserved_ids = manifest.used_ids();
        manifest.checkpoint = Some(at);
        manifest.segments.push(SegmentInfo::starting_now(at));
        target.write_manifest(&manifest)?;
        Ok(())
    }

    /// A replica drops a table when its log says so, without waiting for a backup.
    fn snapshot_with_tables(&self) -> (Session, Arc<Tables>) {
        self.catalog.while_unchanged(|tables| (Session::begin(&self.core, Role::Reader), tables))
    }

    fn export_present(
        &self,
        tables: &Tables,
        at: Timestamp,
        file: &mut CheckpointFile<'_>,
    ) -> Result<()> {
        #[cfg(feature = "replica")]
        if self.core.link().is_some() {
            return tables.values().filter_map(|entry| entry.as_open()).try_for_each(|table| {
                table.replicated().export(Span { start: at, end: at }, &mut |stamps, update| {
                    self.core.check_open()?;
                    file.push(stamps, update).map(drop)
                })
            });
        }
        self.export(&open_tables(tables), at, OnClose::Cancel, file, None).map(drop)
    }
}
