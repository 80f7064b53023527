//! fjall with its single-writer transactions, which are serializable. Its journal is persisted
//! manually, so an unsynced commit makes no system call.

use anyhow::Result;
use fjall::config::HashRatioPolicy;
use fjall::{
    KeyspaceCreateOptions, PersistMode, Readable, SingleWriterTxDatabase, SingleWriterTxKeyspace,
    Snapshot,
};

use super::bytes::ByteStore;
use super::ordered::{self, OrderedStore};
use super::{Aborts, Class, Config, present};
use crate::data::{Key, Value};

pub struct Fjall {
    db: SingleWriterTxDatabase,
    table: SingleWriterTxKeyspace,
    persist: Option<PersistMode>,
}

impl ByteStore for Fjall {
    fn create(config: Config<'_>) -> Result<Self> {
        let db = SingleWriterTxDatabase::builder(config.dir)
            .cache_size(256 << 20)
            .manual_journal_persist(true)
            .open()?;
        let table = db.keyspace("table", || {
            KeyspaceCreateOptions::default()
                .manual_journal_persist(true)
                .expect_point_read_hits(true)
                .data_block_hash_ratio_policy(HashRatioPolicy::all(1.33))
        })?;
        let persist = (config.setup.class == Class::Synced).then_some(PersistMode::SyncData);
        Ok(Self { db, table, persist })
    }

    #[inline]
    fn get<R>(&self, key: &Key, inspect: impl FnOnce(&[u8]) -> Result<R>) -> Result<R> {
        inspect(&present(self.table.inner().get(key)?)?)
    }

    fn put_all<V: AsRef<[u8]>>(&self, entries: impl Iterator<Item = (Key, V)>) -> Result<()> {
        let mut tx = self.db.write_tx().durability(self.persist);
        for (key, value) in entries {
            tx.insert(&self.table, key, value.as_ref());
        }
        Ok(tx.commit()?)
    }

    /// Bypasses the writer lock, which is sound as no workload mixes this with `update`.
    #[inline]
    fn put(&self, key: &Key, value: &Value) -> Result<Aborts> {
        self.table.inner().insert(&key[..], &value[..])?;
        if let Some(mode) = self.persist {
            self.db.persist(mode)?;
        }
        Ok(0)
    }

    #[inline]
    fn update<V: AsRef<[u8]>>(
        &self,
        keys: &[&Key],
        change: impl Fn(usize, &[u8]) -> Result<V>,
    ) -> Result<Aborts> {
        let mut tx = self.db.write_tx().durability(self.persist);
        for (at, &key) in keys.iter().enumerate() {
            let new = change(at, &present(tx.get(&self.table, key)?)?)?;
            tx.insert(&self.table, &key[..], new.as_ref());
        }
        tx.commit()?;
        Ok(0)
    }

    fn range(&self, from: &Key, limit: usize, mut visit: impl FnMut(&[u8], &[u8])) -> Result<()> {
        for entry in self.table.inner().range(*from..).take(limit) {
            let (key, value) = entry.into_inner()?;
            visit(&key, &value);
        }
        Ok(())
    }

    /// A cached table with a hash index answers faster than the memtable's skip list.
    fn optimise(&self) -> Result<()> {
        Ok(self.table.inner().rotate_memtable_and_wait()?)
    }
}

impl OrderedStore for Fjall {
    type Reader<'a> = Snapshot;

    fn open_ordered(config: Config<'_>) -> Result<Self> {
        Self::create(config)
    }

    fn insert(&self, entries: impl Iterator<Item = (ordered::Key, ordered::Value)>) -> Result<()> {
        let mut tx = self.db.write_tx().durability(self.persist);
        for (key, value) in entries {
            tx.insert(&self.table, &key[..], &value[..]);
        }
        Ok(tx.commit()?)
    }

    fn remove(&self, keys: impl Iterator<Item = ordered::Key>) -> Result<()> {
        let mut tx = self.db.write_tx().durability(self.persist);
        for key in keys {
            tx.remove(&self.table, &key[..]);
        }
        Ok(tx.commit()?)
    }

    fn pop_first(&self, count: u64, mut visit: impl FnMut(&[u8], &[u8])) -> Result<()> {
        let mut tx = self.db.write_tx().durability(self.persist);
        for _ in 0..count {
            let (key, value) = present(tx.first_key_value(&self.table))?.into_inner()?;
            visit(&key, &value);
            tx.remove(&self.table, key);
        }
        Ok(tx.commit()?)
    }

    fn reader(&self) -> Result<Self::Reader<'_>> {
        Ok(self.db.read_tx())
    }

    fn lookup(
        &self,
        reader: &Self::Reader<'_>,
        key: &ordered::Key,
        visit: impl FnOnce(&[u8]),
    ) -> Result<()> {
        visit(&present(reader.get(&self.table, key)?)?);
        Ok(())
    }

    fn scan_lending(
        &self,
        reader: &Self::Reader<'_>,
        from: &ordered::Key,
        limit: usize,
        mut visit: impl FnMut(&[u8], &[u8]),
    ) -> Result<()> {
        for entry in reader.range(&self.table, *from..).take(limit) {
            let (key, value) = entry.into_inner()?;
            visit(&key, &value);
        }
        Ok(())
    }
}
