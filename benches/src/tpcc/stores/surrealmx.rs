//! surrealmx: one key space, in which a key starts with its table's number.

use std::ops::{ControlFlow, Range};

use anyhow::{Context, Result};
use surrealmx::{Database, Transaction};

use super::row;
use crate::data::integer;
use crate::engines::surrealmx::{open_database, outcome};
use crate::engines::{Aborts, Attempt, Config, present, retry};
use crate::tpcc::schema::{Row, TableId, TotalKey};
use crate::tpcc::store::{Ending, Reader, Store, Writer};

pub struct Surrealmx(Database);

#[inline]
fn stored(table: TableId, key: u64) -> [u8; 9] {
    let mut bytes = [table as u8; 9];
    bytes[1..].copy_from_slice(&key.to_be_bytes());
    bytes
}

#[inline]
fn number(stored: &[u8]) -> Result<u64> {
    Ok(u64::from_be_bytes(*stored.last_chunk().context("a key is too short")?))
}

impl Store for Surrealmx {
    type Reader<'a> = Transaction;
    type Writer<'a> = Transaction;

    fn open(config: Config<'_>) -> Result<Self> {
        open_database(config).map(Self)
    }

    fn read<T>(&self, body: impl FnOnce(&mut Transaction) -> Result<T>) -> Result<T> {
        body(&mut self.0.transaction(false))
    }

    fn write(&self, mut body: impl FnMut(&mut Transaction) -> Result<Ending>) -> Result<Aborts> {
        retry(|| {
            let mut tx = self.0.transaction(true).with_serializable_snapshot_isolation();
            match body(&mut tx)? {
                Ending::Commit => outcome(tx.commit()),
                Ending::RollBack => Ok(tx.cancel().map(|()| Attempt::Ended)?),
            }
        })
    }

    fn finish_writing(&self) -> Result<()> {
        self.0.run_cleanup();
        self.0.run_gc_tracked();
        Ok(())
    }
}

impl Reader for Transaction {
    #[inline]
    fn find<R: Row, T>(&mut self, key: u64, read: impl FnOnce(&R) -> T) -> Result<Option<T>> {
        self.with_value(stored(R::TABLE, key), |bytes| row(bytes).map(read))?.transpose()
    }

    #[inline]
    fn scan<R: Row>(
        &mut self,
        keys: Range<u64>,
        mut visit: impl FnMut(u64, &R) -> ControlFlow<()>,
    ) -> Result<()> {
        let (keys, mut flow) = (
            stored(R::TABLE, keys.start)..stored(R::TABLE, keys.end),
            Ok(ControlFlow::Continue(())),
        );
        self.scan_with(keys, None, None, |key, bytes| {
            flow = number(key).and_then(|key| Ok(visit(key, row(bytes)?)));
            matches!(flow, Ok(ControlFlow::Continue(())))
        })?;
        flow.map(drop)
    }

    /// With a limit, so that it guards no more than it has read.
    #[inline]
    fn first<R: Row>(&mut self, keys: Range<u64>) -> Result<Option<u64>> {
        let keys = stored(R::TABLE, keys.start)..stored(R::TABLE, keys.end);
        self.keys(keys, None, Some(1))?.first().map(|key| number(key)).transpose()
    }

    #[inline]
    fn last<R: Row>(&mut self, keys: Range<u64>) -> Result<Option<u64>> {
        let keys = stored(R::TABLE, keys.start)..stored(R::TABLE, keys.end);
        self.keys_reverse(keys, None, Some(1))?.first().map(|key| number(key)).transpose()
    }

    fn total(&mut self, key: TotalKey) -> Result<i64> {
        present(self.with_value(stored(TableId::Totals, key.0), integer)?)?
    }
}

impl Writer for Transaction {
    #[inline]
    fn put<R: Row>(&mut self, key: u64, row: &R) -> Result<()> {
        Ok(self.set(stored(R::TABLE, key), row.as_bytes())?)
    }

    #[inline]
    fn delete<R: Row>(&mut self, key: u64) -> Result<()> {
        Ok(self.del(stored(R::TABLE, key))?)
    }

    #[inline]
    fn add(&mut self, key: TotalKey, amount: i64) -> Result<()> {
        let key = stored(TableId::Totals, key.0);
        let total = self.with_value(key, integer)?.unwrap_or(Ok(0))? + amount;
        Ok(self.set(key, total.to_le_bytes())?)
    }
}
