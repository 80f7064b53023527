//! LMDB: a database with integer keys for each table, written through the map and never synced.

use std::ops::{ControlFlow, Range};

use anyhow::Result;
use heed::byteorder::NativeEndian;
use heed::types::{Bytes, U64};
use heed::{CommitOrAbort, Database, Env, IntegerComparator, RoTxn, RwTxn, WithTls};

use super::row;
use crate::data::integer;
use crate::engines::lmdb::open_env;
use crate::engines::{Aborts, Config, present};
use crate::tpcc::schema::{Row, TableId, TotalKey};
use crate::tpcc::store::{Ending, Reader, Store, Writer};

type Table = Database<'static, U64<NativeEndian>, Bytes, IntegerComparator>;

pub struct Lmdb {
    env: Env,
    tables: Vec<Table>,
}

/// A transaction of either kind, with the tables.
pub struct View<'a, T>(&'a [Table], T);

impl Store for Lmdb {
    type Reader<'a> = View<'a, RoTxn<'a, WithTls>>;
    type Writer<'a> = View<'a, RwTxn<'a>>;

    fn open(config: Config<'_>) -> Result<Self> {
        let env = open_env(config, TableId::ALL.len() as u32)?;
        let create = |id: &TableId| -> Result<Table> {
            let name = format!("{id:?}");
            let created = env.create_databases_and_commit(env.write_txn()?, |opener, tx| {
                let mut options = opener
                    .database_options()
                    .types::<U64<NativeEndian>, Bytes>()
                    .key_comparator::<IntegerComparator>();
                options.name(&name).create(tx).map(CommitOrAbort::<_, ()>::Commit)
            })?;
            Ok(created.unwrap_commit())
        };
        Ok(Self { tables: TableId::ALL.iter().map(create).collect::<Result<_>>()?, env })
    }

    fn read<T>(&self, body: impl FnOnce(&mut Self::Reader<'_>) -> Result<T>) -> Result<T> {
        body(&mut View(&self.tables, self.env.read_txn()?))
    }

    fn write(
        &self,
        mut body: impl FnMut(&mut Self::Writer<'_>) -> Result<Ending>,
    ) -> Result<Aborts> {
        let mut view = View(&self.tables, self.env.write_txn()?);
        if body(&mut view)? == Ending::Commit {
            view.1.commit()?;
        }
        Ok(0)
    }
}

/// Both kinds dereference to what a read needs, but in different numbers of steps.
macro_rules! reader {
    ($tx:ty) => {
        impl Reader for View<'_, $tx> {
            #[inline]
            fn find<R: Row, T>(
                &mut self,
                key: u64,
                read: impl FnOnce(&R) -> T,
            ) -> Result<Option<T>> {
                let found = self.0[R::TABLE as usize].get(&self.1, &key)?;
                Ok(found.map(row).transpose()?.map(read))
            }

            #[inline]
            fn scan<R: Row>(
                &mut self,
                keys: Range<u64>,
                mut visit: impl FnMut(u64, &R) -> ControlFlow<()>,
            ) -> Result<()> {
                for entry in self.0[R::TABLE as usize].range(&self.1, &keys)? {
                    let (key, bytes) = entry?;
                    if visit(key, row(bytes)?).is_break() {
                        break;
                    }
                }
                Ok(())
            }

            #[inline]
            fn last<R: Row>(&mut self, keys: Range<u64>) -> Result<Option<u64>> {
                let below = self.0[R::TABLE as usize].get_lower_than(&self.1, &keys.end)?;
                Ok(below.map(|(key, _)| key).filter(|key| *key >= keys.start))
            }

            fn total(&mut self, key: TotalKey) -> Result<i64> {
                integer(present(self.0[TableId::Totals as usize].get(&self.1, &key.0)?)?)
            }
        }
    };
}
reader!(RoTxn<'_, WithTls>);
reader!(RwTxn<'_>);

impl Writer for View<'_, RwTxn<'_>> {
    #[inline]
    fn put<R: Row>(&mut self, key: u64, row: &R) -> Result<()> {
        Ok(self.0[R::TABLE as usize].put(&mut self.1, &key, row.as_bytes())?)
    }

    #[inline]
    fn delete<R: Row>(&mut self, key: u64) -> Result<()> {
        Ok(self.0[R::TABLE as usize].delete(&mut self.1, &key).map(drop)?)
    }

    #[inline]
    fn add(&mut self, key: TotalKey, amount: i64) -> Result<()> {
        let totals = self.0[TableId::Totals as usize];
        let total = totals.get(&self.1, &key.0)?.map_or(Ok(0), integer)? + amount;
        Ok(totals.put(&mut self.1, &key.0, &total.to_le_bytes())?)
    }
}
