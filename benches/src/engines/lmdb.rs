//! LMDB through heed. It has one writer at a time, so every transaction is serializable.

use std::ops::Bound;

use anyhow::Result;
use heed::types::Bytes;
use heed::{CommitOrAbort, Database, Env, EnvFlags, EnvOpenOptions, RoTxn, WithTls};

use super::bytes::ByteStore;
use super::ordered::{self, OrderedStore};
use super::{Aborts, Class, Config, present};
use crate::data::Key;

pub struct Lmdb {
    env: Env,
    table: Database<'static, Bytes, Bytes>,
}

pub fn open_env(config: Config<'_>, named_tables: u32) -> Result<Env> {
    let flags = match config.setup.class {
        Class::Synced => EnvFlags::empty(),
        Class::Memory | Class::Unsynced => EnvFlags::NO_SYNC | EnvFlags::WRITE_MAP,
    };
    let mut options = EnvOpenOptions::new();
    options
        .map_size(16 << 30)
        .max_dbs(named_tables)
        .max_readers(2 * u32::from(crate::cli::MAX_THREADS));
    #[expect(unsafe_code, reason = "heed cannot know that nobody else changes a mapped file")]
    // SAFETY: the directory is private to this handle, and its files are never reopened.
    let env = unsafe { options.flags(flags).open(config.dir)? };
    Ok(env)
}

impl ByteStore for Lmdb {
    fn create(config: Config<'_>) -> Result<Self> {
        let env = open_env(config, 0)?;
        let created = env.create_databases_and_commit(env.write_txn()?, |opener, tx| {
            opener.create_database::<Bytes, Bytes>(tx, None).map(CommitOrAbort::<_, ()>::Commit)
        })?;
        Ok(Self { table: created.unwrap_commit(), env })
    }

    #[inline]
    fn get<R>(&self, key: &Key, inspect: impl FnOnce(&[u8]) -> Result<R>) -> Result<R> {
        let tx = self.env.read_txn()?;
        inspect(present(self.table.get(&tx, key)?)?)
    }

    #[inline]
    fn put_all<V: AsRef<[u8]>>(&self, entries: impl Iterator<Item = (Key, V)>) -> Result<()> {
        let mut tx = self.env.write_txn()?;
        for (key, value) in entries {
            self.table.put(&mut tx, &key, value.as_ref())?;
        }
        Ok(tx.commit()?)
    }

    #[inline]
    fn update<V: AsRef<[u8]>>(
        &self,
        keys: &[&Key],
        change: impl Fn(usize, &[u8]) -> Result<V>,
    ) -> Result<Aborts> {
        let mut tx = self.env.write_txn()?;
        for (at, &key) in keys.iter().enumerate() {
            let new = change(at, present(self.table.get(&tx, key)?)?)?;
            self.table.put(&mut tx, key, new.as_ref())?;
        }
        tx.commit()?;
        Ok(0)
    }

    fn range(&self, from: &Key, limit: usize, mut visit: impl FnMut(&[u8], &[u8])) -> Result<()> {
        let tx = self.env.read_txn()?;
        let bounds = (Bound::Included(&from[..]), Bound::Unbounded);
        for entry in self.table.range(&tx, &bounds)?.take(limit) {
            let (key, value) = entry?;
            visit(key, value);
        }
        Ok(())
    }
}

impl OrderedStore for Lmdb {
    type Reader<'a> = RoTxn<'a, WithTls>;

    fn open_ordered(config: Config<'_>) -> Result<Self> {
        Self::create(config)
    }

    fn insert(&self, entries: impl Iterator<Item = (ordered::Key, ordered::Value)>) -> Result<()> {
        let mut tx = self.env.write_txn()?;
        for (key, value) in entries {
            self.table.put(&mut tx, &key, &value)?;
        }
        Ok(tx.commit()?)
    }

    fn remove(&self, keys: impl Iterator<Item = ordered::Key>) -> Result<()> {
        let mut tx = self.env.write_txn()?;
        for key in keys {
            self.table.delete(&mut tx, &key)?;
        }
        Ok(tx.commit()?)
    }

    fn pop_first(&self, count: u64, mut visit: impl FnMut(&[u8], &[u8])) -> Result<()> {
        let mut tx = self.env.write_txn()?;
        for _ in 0..count {
            let (key, value) = present(self.table.first(&tx)?)?;
            visit(key, value);
            let key = ordered::Key::try_from(key)?;
            self.table.delete(&mut tx, &key)?;
        }
        Ok(tx.commit()?)
    }

    fn reader(&self) -> Result<Self::Reader<'_>> {
        Ok(self.env.read_txn()?)
    }

    fn lookup(
        &self,
        reader: &Self::Reader<'_>,
        key: &ordered::Key,
        visit: impl FnOnce(&[u8]),
    ) -> Result<()> {
        visit(present(self.table.get(reader, key)?)?);
        Ok(())
    }

    fn scan_lending(
        &self,
        reader: &Self::Reader<'_>,
        from: &ordered::Key,
        limit: usize,
        mut visit: impl FnMut(&[u8], &[u8]),
    ) -> Result<()> {
        let bounds = (Bound::Included(&from[..]), Bound::Unbounded);
        for entry in self.table.range(reader, &bounds)?.take(limit) {
            let (key, value) = entry?;
            visit(key, value);
        }
        Ok(())
    }
}
