//! Reading a plain database, to found a cluster of replicas with it.

use std::path::Path;

use super::catalog::Contents;
use super::stored_rows::{StoredRows, numbering};
use super::{Builder, Database};
use crate::directory::Directory;
use crate::disk::Mode;
use crate::engine::replicated::{Emit, seed_row};
use crate::format::{FileName, TableInfo};
use crate::timestamp::Stamps;
use crate::types::DataType;
use crate::{Key, Result, Timestamp};

/// It holds the directory's lock, so that nobody goes on committing there.
pub(crate) struct Seed(Database);

impl Seed {
    pub fn open(settings: &Builder, path: &Path) -> Result<Self> {
        // Opening would make an empty database of a mistyped path.
        Directory::existing(settings.clock_and_disk().1, path)?
            .open(FileName::Manifest, Mode::Read)?;
        settings.for_seed().open(path).map(Self)
    }

    pub fn clock(&self) -> Timestamp {
        self.0.core().now()
    }

    /// Each table, and whether it has any records.
    pub fn tables(&self) -> Vec<(TableInfo, bool)> {
        let has_records =
            |contents: &_| !matches!(contents, Contents::Stored(stored) if stored.is_empty());
        let tables = self.0.0.instance.catalog.tables();
        tables.values().map(|entry| (entry.info.clone(), has_records(&entry.contents))).collect()
    }

    /// Gives `emit` the table's present rows, each as one state that was committed at `ct`.
    pub fn export<K: Key, D: DataType>(
        &self,
        table: &TableInfo,
        ct: Timestamp,
        emit: &mut Emit<'_>,
    ) -> Result<()> {
        let instance = &self.0.0.instance;
        let journal = instance.core.journal().expect("a seed has a directory");
        let rows = StoredRows::read(instance, journal, table.id, &mut numbering::<K>())?;
        let present = instance.core.timeline.latest();
        rows.for_each(&|deadline| deadline <= present, &mut |records, deadline| {
            seed_row::<K, D>(table, records, (Stamps { st: ct, ct }, deadline), emit)
        })
    }
}
