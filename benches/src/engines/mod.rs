//! The stores under test, behind one trait that the timed loops call without dynamic dispatch.
//!
//! Each peer runs in the fastest setting of its class, takes its cheapest atomic path for a
//! single key (which for some holds no snapshot), and reads without copying.

pub mod anabranch;
#[cfg(feature = "baseline")]
pub mod baseline;
mod bytes;
pub mod fjall;
pub mod lmdb;
pub mod maps;
pub mod on_disk;
pub mod ordered;
pub mod redb;
#[cfg(feature = "rocksdb")]
mod rocksdb;
mod setup;
pub mod surrealmx;

use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

pub use self::bytes::{Attempt, retry};
pub use self::setup::{Class, Product, Setup, WithEngine};
use crate::data::{self, Data, Key, Value};

/// Of anabranch's `Periodic` commits.
const SYNC_INTERVAL: Duration = Duration::from_millis(100);

/// How many attempts were refused before a transaction committed.
pub type Aborts = u64;

/// What an engine is opened for.
#[derive(Clone, Copy, Debug)]
pub struct Config<'a> {
    pub setup: Setup,
    pub dir: &'a Path,
    /// The workload scans, so keys must be kept in order.
    pub ordered: bool,
    /// Transactions that read and write must be serializable, not just snapshot isolated.
    pub serializable: bool,
}

impl<'a> Config<'a> {
    pub fn new(setup: Setup, dir: &'a Path) -> Self {
        Self { setup, dir, ordered: false, serializable: false }
    }
}

/// One method call is one transaction, retried until it commits. Reading an absent key is an
/// error, since no workload does.
pub trait Engine: Send + Sync + Sized + 'static {
    fn open(config: Config<'_>) -> Result<Self>;

    /// Creates records: values with stamp zero, or integers at zero.
    fn load(&self, data: Data, indices: Range<u64>) -> Result<()>;

    /// Brings freshly loaded data into the form that the engine reads fastest.
    fn finish_loading(&self) -> Result<()> {
        Ok(())
    }

    /// Does now the work that a timer would start later, during another engine's run.
    fn finish_writing(&self) -> Result<()> {
        Ok(())
    }

    fn read<R>(&self, key: &Key, inspect: impl FnOnce(&[u8]) -> Result<R>) -> Result<R>;

    fn read_integer(&self, data: Data, key: &Key) -> Result<i64>;

    fn write(&self, key: &Key, value: &Value) -> Result<Aborts>;

    fn modify(&self, key: &Key, change: impl Fn(&[u8]) -> Result<Value>) -> Result<Aborts>;

    /// Reads two accounts and moves one unit from the first to the second.
    fn transfer(&self, keys: [&Key; 2]) -> Result<Aborts>;

    /// Adds one to each of two counters.
    fn increment(&self, keys: [&Key; 2]) -> Result<Aborts>;

    /// Visits up to `limit` entries in key order, starting at `from`.
    fn scan(&self, from: &Key, limit: usize, visit: impl FnMut(&[u8], &[u8])) -> Result<()>;

    /// Creates records `0..count` in transactions of `batch`.
    fn preload(&self, data: Data, count: u64, batch: u64) -> Result<()> {
        for first in (0..count).step_by(batch as usize) {
            self.load(data, first..count.min(first + batch))?;
        }
        // Workloads on integers rewrite every key they use, which undoes any such preparation.
        if data == Data::Values { self.finish_loading() } else { Ok(()) }
    }

    /// Reads and checks the value of record `index`, and returns its stamp.
    #[inline]
    fn read_stamp(&self, index: u64) -> Result<u64> {
        self.read(&data::key(index), |bytes| data::stamp_of(index, bytes))
    }

    /// Writes records `0..count` with each stamp from 1 to `passes`, one commit each.
    fn rewrite(&self, count: u64, passes: u64) -> Result<()> {
        for stamp in 1..=passes {
            for index in 0..count {
                self.write(&data::key(index), &data::value(index, stamp))?;
            }
        }
        Ok(())
    }

    /// Checks that records `0..count` all carry `stamp`.
    fn verify(&self, count: u64, stamp: u64) -> Result<()> {
        for index in 0..count {
            ensure!(self.read_stamp(index)? == stamp, "record {index} is out of date");
        }
        Ok(())
    }
}

#[inline]
pub fn present<T>(found: Option<T>) -> Result<T> {
    found.context("a key that was written is absent")
}
