//! What the transactions ask of an engine.

use std::ops::{ControlFlow, Range};

use anyhow::Result;

use super::schema::{Row, TotalKey};
use crate::engines::{Aborts, Config, present};

pub trait Store: Sized + Send + Sync + 'static {
    type Reader<'a>: Reader;
    type Writer<'a>: Writer;

    fn open(config: Config<'_>) -> Result<Self>;

    /// Runs `body` on one snapshot.
    fn read<T>(&self, body: impl FnOnce(&mut Self::Reader<'_>) -> Result<T>) -> Result<T>;

    /// Runs `body` as a serializable transaction, again after each conflict.
    fn write(&self, body: impl FnMut(&mut Self::Writer<'_>) -> Result<Ending>) -> Result<Aborts>;

    /// Does now the work that a timer would start later, during another engine's run.
    fn finish_writing(&self) -> Result<()> {
        Ok(())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Commit,
    RollBack,
}

pub trait Reader {
    fn find<R: Row, T>(&mut self, key: u64, read: impl FnOnce(&R) -> T) -> Result<Option<T>>;

    /// In ascending order. `visit` must not use the store.
    fn scan<R: Row>(
        &mut self,
        keys: Range<u64>,
        visit: impl FnMut(u64, &R) -> ControlFlow<()>,
    ) -> Result<()>;

    fn last<R: Row>(&mut self, keys: Range<u64>) -> Result<Option<u64>>;

    fn total(&mut self, key: TotalKey) -> Result<i64>;

    #[inline]
    fn read<R: Row, T>(&mut self, key: u64, read: impl FnOnce(&R) -> T) -> Result<T> {
        present(self.find(key, read)?)
    }

    #[inline]
    fn get<R: Row>(&mut self, key: u64) -> Result<R> {
        self.read(key, |row| *row)
    }

    #[inline]
    fn first<R: Row>(&mut self, keys: Range<u64>) -> Result<Option<u64>> {
        let mut first = None;
        self.scan(keys, |key, _: &R| {
            first = Some(key);
            ControlFlow::Break(())
        })?;
        Ok(first)
    }

    #[inline]
    fn for_each<R: Row>(&mut self, keys: Range<u64>, mut visit: impl FnMut(u64, &R)) -> Result<()> {
        self.scan(keys, |key, row| {
            visit(key, row);
            ControlFlow::Continue(())
        })
    }
}

pub trait Writer: Reader {
    fn put<R: Row>(&mut self, key: u64, row: &R) -> Result<()>;

    fn delete<R: Row>(&mut self, key: u64) -> Result<()>;

    /// An absent total starts at zero.
    fn add(&mut self, key: TotalKey, amount: i64) -> Result<()>;
}
