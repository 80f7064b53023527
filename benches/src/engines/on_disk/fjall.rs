//! fjall with values in blob files, so that compactions move only keys.

use std::path::Path;

use anyhow::Result;
use fjall::config::{CompressionPolicy, HashRatioPolicy, PinningPolicy};
use fjall::{
    CompressionType, Database, Keyspace, KeyspaceCreateOptions, KvSeparationOptions, PersistMode,
};

use super::DiskStore;
use crate::engines::present;

/// Not the transactional database: an insert or a batch is atomic without its writer lock.
pub struct Fjall {
    db: Database,
    table: Keyspace,
}

impl DiskStore for Fjall {
    /// Nothing is compressed, since the values cannot be. Indexes and filters are pinned, or
    /// values that are read once would push them out of the cache.
    fn open(dir: &Path, cache_bytes: usize) -> Result<Self> {
        let db = Database::builder(dir)
            .cache_size(cache_bytes as u64)
            .manual_journal_persist(true)
            .journal_compression(CompressionType::None)
            .open()?;
        let table = db.keyspace("table", || {
            let blobs = KvSeparationOptions::default().compression(CompressionType::None);
            KeyspaceCreateOptions::default()
                .with_kv_separation(Some(blobs))
                .data_block_compression_policy(CompressionPolicy::disabled())
                .index_block_pinning_policy(PinningPolicy::all(true))
                .filter_block_pinning_policy(PinningPolicy::all(true))
                .manual_journal_persist(true)
                .expect_point_read_hits(true)
                .data_block_hash_ratio_policy(HashRatioPolicy::all(1.33))
        })?;
        Ok(Self { db, table })
    }

    #[inline]
    fn get<R>(&self, key: u64, inspect: impl FnOnce(&[u8]) -> Result<R>) -> Result<R> {
        inspect(&present(self.table.get(key.to_be_bytes())?)?)
    }

    fn put_all<V: AsRef<[u8]>>(&self, entries: impl Iterator<Item = (u64, V)>) -> Result<()> {
        let mut batch = self.db.batch();
        for (key, value) in entries {
            batch.insert(&self.table, key.to_be_bytes(), value.as_ref());
        }
        Ok(batch.commit()?)
    }

    #[inline]
    fn put(&self, key: u64, value: &[u8]) -> Result<()> {
        Ok(self.table.insert(key.to_be_bytes(), value)?)
    }

    /// Otherwise every read would search the memtable first.
    fn finish_loading(&self) -> Result<()> {
        Ok(self.table.rotate_memtable_and_wait()?)
    }

    fn finish_writing(&self) -> Result<()> {
        Ok(self.db.persist(PersistMode::SyncData)?)
    }
}
