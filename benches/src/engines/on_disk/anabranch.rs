//! anabranch's journal store, with `Periodic` commits.

use std::path::Path;

use anabranch::types::Lww;
use anabranch::{Builder, Database, Durability, Retention, StoreKind, Table};
use anyhow::Result;

use super::DiskStore;
use crate::data::Blob;
use crate::engines::{SYNC_INTERVAL, present};

const TABLE: &str = "values";

pub struct JournalStore {
    pub db: Database,
    pub table: Table<u64, Lww<Blob>>,
}

impl JournalStore {
    /// Keeps only the present, and has the default cache.
    pub fn builder() -> Builder {
        Database::builder()
            .store(StoreKind::Journal)
            .retention(Retention::Latest)
            .durability(Durability::Periodic(SYNC_INTERVAL))
    }

    pub fn plain(db: Database) -> Result<Self> {
        Ok(Self { table: db.table(TABLE)?, db })
    }

    pub fn ordered(db: Database) -> Result<Self> {
        Ok(Self { table: Table::clone(&*db.ordered_table(TABLE)?), db })
    }
}

impl DiskStore for JournalStore {
    fn open(dir: &Path, cache_bytes: usize) -> Result<Self> {
        Self::plain(Self::builder().cache_bytes(cache_bytes).open(dir)?)
    }

    #[inline]
    fn get<R>(&self, key: u64, inspect: impl FnOnce(&[u8]) -> Result<R>) -> Result<R> {
        present(self.db.snapshot().get_with(&self.table, &key, |value| inspect(&value.0))?)?
    }

    #[inline]
    fn put_all<V: AsRef<[u8]>>(&self, entries: impl Iterator<Item = (u64, V)>) -> Result<()> {
        let mut tx = self.db.begin();
        for (key, value) in entries {
            tx.put(&self.table, &key, Blob(value.as_ref().into()))?;
        }
        tx.commit()?;
        Ok(())
    }

    fn finish_writing(&self) -> Result<()> {
        self.db.sync()?;
        self.db.collect_garbage();
        Ok(())
    }
}
