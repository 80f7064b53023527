//! redb, on its memory backend or synced to a file. Its one writer makes it serializable.

use anyhow::Result;
use redb::backends::InMemoryBackend;
use redb::{
    Database, Durability, ReadOnlyTable, ReadableDatabase, ReadableTable, Table, TableDefinition,
};

use super::bytes::ByteStore;
use super::ordered::{self, OrderedStore};
use super::{Aborts, Class, Config, present};
use crate::data::Key;

/// Big-endian integers sort as the keys' bytes do, and redb compares them faster.
const TABLE: TableDefinition<u128, &[u8]> = TableDefinition::new("table");
const ORDERED_TABLE: TableDefinition<&ordered::Key, &[u8]> = TableDefinition::new("ordered");

pub struct Redb {
    db: Database,
    durability: Durability,
}

impl Redb {
    #[inline]
    fn transact<K: redb::Key>(
        &self,
        table: TableDefinition<K, &[u8]>,
        body: impl FnOnce(&mut Table<K, &[u8]>) -> Result<()>,
    ) -> Result<()> {
        let mut tx = self.db.begin_write()?;
        tx.set_durability(self.durability)?;
        body(&mut tx.open_table(table)?)?;
        Ok(tx.commit()?)
    }
}

impl ByteStore for Redb {
    fn create(config: Config<'_>) -> Result<Self> {
        Ok(if config.setup.class == Class::Synced {
            let db = Database::create(config.dir.join("redb"))?;
            Self { db, durability: Durability::Immediate }
        } else {
            let db = Database::builder().create_with_backend(InMemoryBackend::new())?;
            Self { db, durability: Durability::None }
        })
    }

    #[inline]
    fn get<R>(&self, key: &Key, inspect: impl FnOnce(&[u8]) -> Result<R>) -> Result<R> {
        let table = self.db.begin_read()?.open_table(TABLE)?;
        inspect(present(table.get(u128::from_be_bytes(*key))?)?.value())
    }

    #[inline]
    fn put_all<V: AsRef<[u8]>>(&self, entries: impl Iterator<Item = (Key, V)>) -> Result<()> {
        self.transact(TABLE, |table| {
            for (key, value) in entries {
                table.insert(u128::from_be_bytes(key), value.as_ref())?;
            }
            Ok(())
        })
    }

    #[inline]
    fn update<V: AsRef<[u8]>>(
        &self,
        keys: &[&Key],
        change: impl Fn(usize, &[u8]) -> Result<V>,
    ) -> Result<Aborts> {
        self.transact(TABLE, |table| {
            for (at, &key) in keys.iter().enumerate() {
                let mut entry = present(table.get_mut(u128::from_be_bytes(*key))?)?;
                let new = change(at, entry.value())?;
                entry.insert(new.as_ref())?;
            }
            Ok(())
        })?;
        Ok(0)
    }

    fn range(&self, from: &Key, limit: usize, mut visit: impl FnMut(&[u8], &[u8])) -> Result<()> {
        let table = self.db.begin_read()?.open_table(TABLE)?;
        for entry in table.range(u128::from_be_bytes(*from)..)?.take(limit) {
            let (key, value) = entry?;
            visit(&key.value().to_be_bytes(), value.value());
        }
        Ok(())
    }

    /// A durable commit moves the loaded pages out of the write buffer.
    fn optimise(&self) -> Result<()> {
        Ok(self.db.begin_write()?.commit()?)
    }
}

impl OrderedStore for Redb {
    type Reader<'a> = ReadOnlyTable<&'static ordered::Key, &'static [u8]>;

    fn open_ordered(config: Config<'_>) -> Result<Self> {
        Self::create(config)
    }

    fn insert(&self, entries: impl Iterator<Item = (ordered::Key, ordered::Value)>) -> Result<()> {
        self.transact(ORDERED_TABLE, |table| {
            for (key, value) in entries {
                table.insert(&key, &value[..])?;
            }
            Ok(())
        })
    }

    fn remove(&self, keys: impl Iterator<Item = ordered::Key>) -> Result<()> {
        self.transact(ORDERED_TABLE, |table| {
            for key in keys {
                table.remove(&key)?;
            }
            Ok(())
        })
    }

    fn pop_first(&self, count: u64, mut visit: impl FnMut(&[u8], &[u8])) -> Result<()> {
        self.transact(ORDERED_TABLE, |table| {
            for _ in 0..count {
                let (key, value) = present(table.pop_first()?)?;
                visit(key.value(), value.value());
            }
            Ok(())
        })
    }

    fn reader(&self) -> Result<Self::Reader<'_>> {
        Ok(self.db.begin_read()?.open_table(ORDERED_TABLE)?)
    }

    fn lookup(
        &self,
        reader: &Self::Reader<'_>,
        key: &ordered::Key,
        visit: impl FnOnce(&[u8]),
    ) -> Result<()> {
        visit(present(reader.get(key)?)?.value());
        Ok(())
    }

    fn scan_lending(
        &self,
        reader: &Self::Reader<'_>,
        from: &ordered::Key,
        limit: usize,
        mut visit: impl FnMut(&[u8], &[u8]),
    ) -> Result<()> {
        for entry in reader.range(from..)?.take(limit) {
            let (key, value) = entry?;
            visit(key.value(), value.value());
        }
        Ok(())
    }
}
