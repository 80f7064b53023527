//! The stores that can hold more than fits in memory, with integer keys and no sync at a commit.

mod anabranch;
mod fjall;
mod redb;

use std::path::Path;

use anyhow::Result;

pub use self::anabranch::JournalStore;
pub use self::fjall::Fjall;
pub use self::redb::Redb;

/// One method call is one transaction. Reading an absent key is an error.
pub trait DiskStore: Sync + Sized {
    fn open(dir: &Path, cache_bytes: usize) -> Result<Self>;

    fn get<R>(&self, key: u64, inspect: impl FnOnce(&[u8]) -> Result<R>) -> Result<R>;

    fn put_all<V: AsRef<[u8]>>(&self, entries: impl Iterator<Item = (u64, V)>) -> Result<()>;

    #[inline]
    fn put(&self, key: u64, value: &[u8]) -> Result<()> {
        self.put_all(std::iter::once((key, value)))
    }

    /// Brings freshly loaded data into the form that the engine reads fastest.
    fn finish_loading(&self) -> Result<()> {
        Ok(())
    }

    /// Makes every commit durable, and does now what a timer would start later.
    fn finish_writing(&self) -> Result<()>;
}
