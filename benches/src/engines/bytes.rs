//! The workloads' transactions, written once for all stores of byte strings.

use std::ops::Range;
use std::thread;
use std::time::Duration;

use anyhow::{Result, bail};

use super::{Aborts, Config, Engine};
use crate::data::{self, Data, Key, Value};

/// The primitives in which the peers differ.
pub trait ByteStore: Send + Sync + Sized + 'static {
    fn create(config: Config<'_>) -> Result<Self>;

    fn get<R>(&self, key: &Key, inspect: impl FnOnce(&[u8]) -> Result<R>) -> Result<R>;

    /// Writes all entries in one transaction, reading nothing.
    fn put_all<V: AsRef<[u8]>>(&self, entries: impl Iterator<Item = (Key, V)>) -> Result<()>;

    #[inline]
    fn put(&self, key: &Key, value: &Value) -> Result<Aborts> {
        self.put_all(std::iter::once((*key, value))).map(|()| 0)
    }

    /// In one transaction, replaces each key's value by `change(its position, its value)`.
    fn update<V: AsRef<[u8]>>(
        &self,
        keys: &[&Key],
        change: impl Fn(usize, &[u8]) -> Result<V>,
    ) -> Result<Aborts>;

    #[inline]
    fn add_one(&self, keys: [&Key; 2]) -> Result<Aborts> {
        self.update(&keys, |_, old| Ok((data::integer(old)? + 1).to_le_bytes()))
    }

    fn range(&self, from: &Key, limit: usize, visit: impl FnMut(&[u8], &[u8])) -> Result<()>;

    /// See [`Engine::finish_loading`].
    fn optimise(&self) -> Result<()> {
        Ok(())
    }
}

impl<S: ByteStore> Engine for S {
    fn open(config: Config<'_>) -> Result<Self> {
        Self::create(config)
    }

    fn load(&self, data: Data, indices: Range<u64>) -> Result<()> {
        match data {
            Data::Values => self.put_all(indices.map(|i| (data::key(i), data::value(i, 0)))),
            Data::Accounts | Data::Counters => {
                self.put_all(indices.map(|i| (data::key(i), 0_i64.to_le_bytes())))
            }
        }
    }

    fn finish_loading(&self) -> Result<()> {
        self.optimise()
    }

    #[inline]
    fn read<R>(&self, key: &Key, inspect: impl FnOnce(&[u8]) -> Result<R>) -> Result<R> {
        self.get(key, inspect)
    }

    fn read_integer(&self, _: Data, key: &Key) -> Result<i64> {
        self.get(key, data::integer)
    }

    #[inline]
    fn write(&self, key: &Key, value: &Value) -> Result<Aborts> {
        self.put(key, value)
    }

    #[inline]
    fn modify(&self, key: &Key, change: impl Fn(&[u8]) -> Result<Value>) -> Result<Aborts> {
        self.update(&[key], |_, old| change(old))
    }

    #[inline]
    fn transfer(&self, keys: [&Key; 2]) -> Result<Aborts> {
        self.update(&keys, |at, old| Ok((data::integer(old)? + [-1, 1][at]).to_le_bytes()))
    }

    #[inline]
    fn increment(&self, keys: [&Key; 2]) -> Result<Aborts> {
        self.add_one(keys)
    }

    #[inline]
    fn scan(&self, from: &Key, limit: usize, visit: impl FnMut(&[u8], &[u8])) -> Result<()> {
        self.range(from, limit, visit)
    }
}

/// How one attempt at an optimistic transaction ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attempt {
    /// It committed, or chose to roll back.
    Ended,
    Conflict,
}

/// Repeats `attempt` until it ends. Retrying at once nearly livelocks the optimistic peers
/// when threads outnumber cores, so a loser yields and then sleeps. That served surrealmx better
/// than either alone.
#[inline]
pub fn retry(mut attempt: impl FnMut() -> Result<Attempt>) -> Result<Aborts> {
    const MAX_ATTEMPTS: Aborts = 100_000;
    const YIELDS: Aborts = 3;
    for aborts in 0..MAX_ATTEMPTS {
        if attempt()? == Attempt::Ended {
            return Ok(aborts);
        }
        match aborts.checked_sub(YIELDS) {
            None => thread::yield_now(),
            Some(sleeps) => thread::sleep(Duration::from_micros(50 << sleeps.min(5))),
        }
    }
    bail!("a transaction was refused {MAX_ATTEMPTS} times")
}
