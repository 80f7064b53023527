//! The tables and transactions of the small workloads.

use std::ops::Range;

use anyhow::{Context, Result};
use serde_bytes::ByteArray;

use super::lending;
use super::library::types::{Counter, Lww, Register};
use super::library::{
    Database, Durability, Isolation, OrderedTable, StoreKind, Table, Transaction,
};
use crate::data::{self, Blob, Data, Key, Value};
use crate::engines::{Aborts, Class, Config, Engine, SYNC_INTERVAL, present};

/// A key as one byte string, which is how the peers get it. A bare array is stored as 16 numbers.
type StoredKey = ByteArray<16>;

pub fn stored_key(index: u64) -> StoredKey {
    data::key(index).into()
}

#[inline]
fn stored(key: &Key) -> StoredKey {
    (*key).into()
}

pub fn open_database(Config { setup, dir, .. }: Config<'_>) -> Result<Database> {
    let store = if setup.alternative { StoreKind::Journal } else { StoreKind::Map };
    let on_disk = |durability| Database::builder().store(store).durability(durability).open(dir);
    Ok(match setup.class {
        Class::Memory => Database::in_memory(),
        Class::Unsynced => on_disk(Durability::Periodic(SYNC_INTERVAL))?,
        Class::Synced => on_disk(Durability::Sync)?,
    })
}

pub struct Anabranch {
    pub db: Database,
    pub values: Table<StoredKey, Lww<Blob>>,
    pub counters: Table<StoredKey, Counter>,
    accounts: Table<StoredKey, Register<i64>>,
    /// `values` again, if the workload scans.
    ordered: Option<OrderedTable<StoredKey, Lww<Blob>>>,
    /// For transactions whose writes depend on their reads.
    isolation: Isolation,
}

impl Anabranch {
    /// Commits `body`, counting the attempts that the database retried.
    #[inline]
    fn commit(
        &self,
        isolation: Isolation,
        mut body: impl FnMut(&mut Transaction) -> Result<()>,
    ) -> Result<Aborts> {
        let mut attempts = 0;
        self.db.try_transact(isolation, |tx| {
            attempts += 1;
            body(tx)
        })?;
        Ok(attempts - 1)
    }
}

impl Engine for Anabranch {
    fn open(config: Config<'_>) -> Result<Self> {
        let Config { ordered, serializable, .. } = config;
        let db = open_database(config)?;
        Ok(Self {
            values: db.table("values")?,
            counters: db.table("counters")?,
            accounts: db.table("accounts")?,
            ordered: ordered.then(|| db.ordered_table("values")).transpose()?,
            isolation: if serializable { Isolation::Serializable } else { Isolation::Snapshot },
            db,
        })
    }

    fn load(&self, data: Data, indices: Range<u64>) -> Result<()> {
        let mut tx = self.db.begin();
        for index in indices {
            let key = stored_key(index);
            match data {
                Data::Values => tx.put(&self.values, &key, (&data::value(index, 0)).into())?,
                Data::Accounts => tx.put(&self.accounts, &key, 0)?,
                Data::Counters => tx.incr(&self.counters, &key, 0)?,
            }
        }
        tx.commit()?;
        Ok(())
    }

    fn finish_writing(&self) -> Result<()> {
        self.db.collect_garbage();
        Ok(self.db.sync()?)
    }

    #[inline]
    fn read<R>(&self, key: &Key, inspect: impl FnOnce(&[u8]) -> Result<R>) -> Result<R> {
        present(
            self.db.snapshot().get_with(&self.values, &stored(key), |value| inspect(&value.0))?,
        )?
    }

    fn read_integer(&self, data: Data, key: &Key) -> Result<i64> {
        let snapshot = self.db.snapshot();
        present(match data {
            Data::Counters => snapshot.get(&self.counters, &stored(key))?,
            _ => snapshot.get(&self.accounts, &stored(key))?,
        })
    }

    #[inline]
    fn write(&self, key: &Key, value: &Value) -> Result<Aborts> {
        self.commit(Isolation::Causal, |tx| Ok(tx.put(&self.values, &stored(key), value.into())?))
    }

    #[inline]
    fn modify(&self, key: &Key, change: impl Fn(&[u8]) -> Result<Value>) -> Result<Aborts> {
        self.commit(self.isolation, |tx| {
            let new = change(&present(tx.get(&self.values, &stored(key))?)?.0)?;
            Ok(tx.put(&self.values, &stored(key), (&new).into())?)
        })
    }

    #[inline]
    fn transfer(&self, keys: [&Key; 2]) -> Result<Aborts> {
        self.commit(self.isolation, |tx| {
            for (key, amount) in keys.into_iter().zip([-1, 1]) {
                let balance = present(tx.get(&self.accounts, &stored(key))?)?;
                tx.put(&self.accounts, &stored(key), balance + amount)?;
            }
            Ok(())
        })
    }

    #[inline]
    fn increment(&self, keys: [&Key; 2]) -> Result<Aborts> {
        self.commit(Isolation::Causal, |tx| {
            Ok(keys.into_iter().try_for_each(|key| tx.incr(&self.counters, &stored(key), 1))?)
        })
    }

    fn scan(&self, from: &Key, limit: usize, mut visit: impl FnMut(&[u8], &[u8])) -> Result<()> {
        let table = self.ordered.as_ref().context("the table was not opened in order")?;
        let visit = |key: &StoredKey, value: &Blob| visit(&**key, &value.0);
        lending::scan(&self.db.snapshot(), table, stored(from), limit, visit)
    }
}
