//! redb in a file, with commits that are not durable.

use std::path::Path;

use anyhow::Result;
use redb::{Database, Durability, ReadableDatabase, ReadableTable, TableDefinition};

use super::DiskStore;
use crate::engines::present;

const TABLE: TableDefinition<u64, &[u8]> = TableDefinition::new("table");

pub struct Redb(Database);

impl DiskStore for Redb {
    fn open(dir: &Path, cache_bytes: usize) -> Result<Self> {
        Ok(Self(Database::builder().set_cache_size(cache_bytes).create(dir.join("redb"))?))
    }

    #[inline]
    fn get<R>(&self, key: u64, inspect: impl FnOnce(&[u8]) -> Result<R>) -> Result<R> {
        let table = self.0.begin_read()?.open_table(TABLE)?;
        inspect(present(table.get(key)?)?.value())
    }

    #[inline]
    fn put_all<V: AsRef<[u8]>>(&self, entries: impl Iterator<Item = (u64, V)>) -> Result<()> {
        let mut tx = self.0.begin_write()?;
        tx.set_durability(Durability::None)?;
        let mut table = tx.open_table(TABLE)?;
        for (key, value) in entries {
            table.insert(key, value.as_ref())?;
        }
        drop(table);
        Ok(tx.commit()?)
    }

    /// A durable commit also frees the pages that only the last such commit needed.
    fn finish_writing(&self) -> Result<()> {
        Ok(self.0.begin_write()?.commit()?)
    }
}
