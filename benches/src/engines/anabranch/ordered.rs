//! One ordered table, for the `ordered` suite.

use anyhow::Result;
use serde_bytes::ByteArray;

use super::engine::open_database;
use super::library::types::Lww;
use super::library::{Database, OrderedTable, Snapshot};
use super::{cloning, lending};
use crate::data::Blob;
use crate::engines::ordered::{KEY_BYTES, Key, OrderedStore, Value};
use crate::engines::{Config, present};

pub struct OrderedAnabranch {
    db: Database,
    table: OrderedTable<ByteArray<KEY_BYTES>, Lww<Blob>>,
}

impl OrderedStore for OrderedAnabranch {
    type Reader<'a> = Snapshot;

    fn open_ordered(config: Config<'_>) -> Result<Self> {
        let db = open_database(config)?;
        Ok(Self { table: db.ordered_table("entries")?, db })
    }

    fn insert(&self, entries: impl Iterator<Item = (Key, Value)>) -> Result<()> {
        let mut tx = self.db.begin();
        for (key, value) in entries {
            tx.put(&self.table, &ByteArray::new(key), Blob(Box::new(value)))?;
        }
        tx.commit()?;
        Ok(())
    }

    fn remove(&self, keys: impl Iterator<Item = Key>) -> Result<()> {
        let mut tx = self.db.begin();
        for key in keys {
            tx.delete(&self.table, &ByteArray::new(key))?;
        }
        tx.commit()?;
        Ok(())
    }

    fn pop_first(&self, count: u64, mut visit: impl FnMut(&[u8], &[u8])) -> Result<()> {
        let mut tx = self.db.begin();
        for _ in 0..count {
            let (key, value) = present(tx.range(&self.table, ..)?.next())??;
            visit(&*key, &value.0);
            tx.delete(&self.table, &key)?;
        }
        tx.commit()?;
        Ok(())
    }

    fn finish_phase(&self) -> Result<()> {
        self.db.collect_garbage();
        Ok(())
    }

    fn reader(&self) -> Result<Snapshot> {
        Ok(self.db.snapshot())
    }

    fn lookup(&self, reader: &Snapshot, key: &Key, visit: impl FnOnce(&[u8])) -> Result<()> {
        present(reader.get_with(&self.table, &ByteArray::new(*key), |value| visit(&value.0))?)
    }

    fn scan_lending(
        &self,
        reader: &Snapshot,
        from: &Key,
        limit: usize,
        mut visit: impl FnMut(&[u8], &[u8]),
    ) -> Result<()> {
        let from = ByteArray::new(*from);
        lending::scan(reader, &self.table, from, limit, |key, value| visit(&**key, &value.0))
    }

    fn scan_cloning(
        &self,
        reader: &Snapshot,
        from: &Key,
        limit: usize,
        mut visit: impl FnMut(&[u8], &[u8]),
    ) -> Result<()> {
        let from = ByteArray::new(*from);
        cloning::scan(reader, &self.table, from, limit, |key, value| visit(&**key, &value.0))
    }
}
