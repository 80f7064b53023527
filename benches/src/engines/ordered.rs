//! What the `ordered` suite asks of a store.

use anyhow::Result;

use super::Config;

pub const KEY_BYTES: usize = 24;
pub const VALUE_BYTES: usize = 150;

pub type Key = [u8; KEY_BYTES];
pub type Value = [u8; VALUE_BYTES];

/// A call that writes is one transaction. Finding no entry to read or to pop is an error.
pub trait OrderedStore: Sized + 'static {
    /// A read transaction.
    type Reader<'a>;

    fn open_ordered(config: Config<'_>) -> Result<Self>;

    fn insert(&self, entries: impl Iterator<Item = (Key, Value)>) -> Result<()>;

    fn remove(&self, keys: impl Iterator<Item = Key>) -> Result<()>;

    /// Finds, visits and removes the first entry, `count` times.
    fn pop_first(&self, count: u64, visit: impl FnMut(&[u8], &[u8])) -> Result<()>;

    /// Does now the work that a timer would start later, during another engine's turn.
    fn finish_phase(&self) -> Result<()> {
        Ok(())
    }

    fn reader(&self) -> Result<Self::Reader<'_>>;

    fn lookup(&self, reader: &Self::Reader<'_>, key: &Key, visit: impl FnOnce(&[u8]))
    -> Result<()>;

    /// Visits up to `limit` entries in key order from `from`, by the store's cheapest path.
    fn scan_lending(
        &self,
        reader: &Self::Reader<'_>,
        from: &Key,
        limit: usize,
        visit: impl FnMut(&[u8], &[u8]),
    ) -> Result<()>;

    /// The same through anabranch's iterator of copies. The peers' iterators need make none.
    fn scan_cloning(
        &self,
        reader: &Self::Reader<'_>,
        from: &Key,
        limit: usize,
        visit: impl FnMut(&[u8], &[u8]),
    ) -> Result<()> {
        self.scan_lending(reader, from, limit, visit)
    }
}
