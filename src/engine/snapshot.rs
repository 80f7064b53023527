//! Read-only snapshots.

use std::borrow::Borrow;
use std::fmt;
use std::hash::Hash;
use std::ops::{ControlFlow, RangeBounds};
use std::time::SystemTime;

use super::iter::Iter;
use super::range::Range;
use super::reader::{Reader, lend_each};
use super::session::Session;
use super::table::{OrderedTable, Table};
use crate::store::Direction;
use crate::sync::Arc;
use crate::time::Time;
use crate::types::{DataType, Lend};
use crate::{Key, PrefixKey, Result, Timestamp, TuplePrefix};

/// Every table as it was at one timestamp: the cheapest way to read.
///
/// It never changes: even deadlines are judged by the time when it began. Holding it blocks nobody. While it lives, the database keeps the one version of each
/// key that it shows. It may be shared between threads and held across an `.await`.
///
/// Every read fails with [`Error::ForeignTable`](crate::Error::ForeignTable) if the table is another
/// database's. On the journal store a read may go to the disk, and fail for that.
pub struct Snapshot(pub(crate) Session);

impl Snapshot {
    /// The snapshot shows exactly the commits below this.
    pub fn timestamp(&self) -> Timestamp {
        self.0.at.st
    }

    /// The value of `key`, or `None` if it is absent.
    #[inline]
    pub fn get<K, D, Q>(&self, table: &Table<K, D>, key: &Q) -> Result<Option<D::Value>>
    where
        K: Key + Borrow<Q>,
        D: DataType,
        Q: Hash + Eq + ?Sized,
    {
        let table = self.0.own(table)?;
        table.lookup(table.hash(key), key, self.0.at, D::value)
    }

    /// As [`get`](Self::get), but lends the stored value to `read` instead of cloning it.
    ///
    /// `read` runs while commits to nearby keys wait. It must be quick, and must not use the database.
    ///
    /// ```
    /// # use anabranch::{Database, Isolation, types::Lww};
    /// # let db = Database::in_memory();
    /// let pages = db.table::<String, Lww<String>>("pages")?;
    /// db.transact(Isolation::Causal, |tx| tx.put(&pages, "/", "a long page".into()))?;
    /// assert_eq!(db.snapshot().get_with(&pages, "/", |page| page.len())?, Some(11));
    /// # Ok::<(), anabranch::Error>(())
    /// ```
    #[inline]
    pub fn get_with<K, D, Q, R>(
        &self,
        table: &Table<K, D>,
        key: &Q,
        read: impl FnOnce(&D::Value) -> R,
    ) -> Result<Option<R>>
    where
        K: Key + Borrow<Q>,
        D: Lend,
        Q: Hash + Eq + ?Sized,
    {
        let table = self.0.own(table)?;
        table.lookup(table.hash(key), key, self.0.at, |state| read(D::lend(state)))
    }

    /// Every key of `table` with its value, in no particular order.
    ///
    /// A plain table is gone through one shard at a time, a 256th of it or less, whose keys are copied first.
    ///
    /// ```
    /// # use anabranch::{Database, Isolation, types::Counter};
    /// # let db = Database::in_memory();
    /// let hits = db.table::<String, Counter>("hits")?;
    /// db.transact(Isolation::Causal, |tx| {
    ///     tx.incr(&hits, "/", 3)?;
    ///     tx.incr(&hits, "/about", 1)
    /// })?;
    ///
    /// let mut total = 0;
    /// for entry in db.snapshot().iter(&hits)? {
    ///     let (_page, count) = entry?;
    ///     total += count;
    /// }
    /// assert_eq!(total, 4);
    /// # Ok::<(), anabranch::Error>(())
    /// ```
    pub fn iter<'a, K: Key, D: DataType>(
        &'a self,
        table: &'a Table<K, D>,
    ) -> Result<Iter<'a, K, D>> {
        Ok(Iter::new(self.reader(table)?))
    }

    /// The keys in `range` with their values, in ascending order; `.rev()` descends.
    ///
    /// The table must come from [`ordered_table`](crate::Database::ordered_table). The bounds are
    /// owned keys: `"a".to_owned().."b".to_owned()`.
    ///
    /// ```
    /// # use anabranch::{Database, Isolation, types::Lww};
    /// # let db = Database::in_memory();
    /// let squares = db.ordered_table::<u32, Lww<u32>>("squares")?;
    /// db.transact(Isolation::Causal, |tx| (0..10).try_for_each(|n| tx.put(&squares, &n, n * n)))?;
    ///
    /// let top = db.snapshot().range(&squares, 3..7)?.rev().take(2).collect::<Result<Vec<_>, _>>()?;
    /// assert_eq!(top, [(6, 36), (5, 25)]);
    /// # Ok::<(), anabranch::Error>(())
    /// ```
    pub fn range<'a, K: Key + Ord, D: DataType>(
        &'a self,
        table: &'a OrderedTable<K, D>,
        range: impl RangeBounds<K>,
    ) -> Result<Range<'a, K, D>> {
        Ok(Range::new(self.reader(table)?, &range, false))
    }

    /// As [`iter`](Self::iter), but lends each key and value to `visit`, until that breaks.
    ///
    /// `visit` runs while commits to nearby keys wait. It must be quick, and must not use the database.
    pub fn iter_with<K: Key, D: Lend>(
        &self,
        table: &Table<K, D>,
        visit: impl FnMut(&K, &D::Value) -> ControlFlow<()>,
    ) -> Result<()> {
        let mut iter = self.iter(table)?;
        lend_each::<K, D>(|visit| iter.walk(visit), visit)
    }

    /// As [`range`](Self::range), but lends each key and value to `visit`, until that breaks.
    ///
    /// `visit` runs while commits to nearby keys wait. It must be quick, and must not use the database.
    ///
    /// ```
    /// # use std::ops::ControlFlow;
    /// # use anabranch::{Database, Isolation, types::Counter};
    /// # let db = Database::in_memory();
    /// let sales = db.ordered_table::<u32, Counter>("sales by day")?;
    /// db.transact(Isolation::Causal, |tx| (0..10).try_for_each(|day| tx.incr(&sales, &day, 5)))?;
    ///
    /// let mut total = 0;
    /// db.snapshot().range_with(&sales, 7.., |_day, sold| {
    ///     total += sold;
    ///     ControlFlow::Continue(())
    /// })?;
    /// assert_eq!(total, 15);
    /// # Ok::<(), anabranch::Error>(())
    /// ```
    pub fn range_with<K: Key + Ord, D: Lend>(
        &self,
        table: &OrderedTable<K, D>,
        range: impl RangeBounds<K>,
        visit: impl FnMut(&K, &D::Value) -> ControlFlow<()>,
    ) -> Result<()> {
        let mut range = self.range(table, range)?;
        lend_each::<K, D>(|visit| range.walk(Direction::Ascending, visit), visit)
    }

    /// The keys that start with `prefix` with their values, in ascending order; `.rev()` descends.
    ///
    /// ```
    /// # use anabranch::{Database, Isolation, types::Counter};
    /// # let db = Database::in_memory();
    /// let calls = db.ordered_table::<String, Counter>("calls")?;
    /// db.transact(Isolation::Causal, |tx| {
    ///     ["acme/get", "acme/put", "zeta/get"].into_iter().try_for_each(|key| tx.incr(&calls, key, 1))
    /// })?;
    /// assert_eq!(db.snapshot().prefix(&calls, "acme/")?.count(), 2);
    /// # Ok::<(), anabranch::Error>(())
    /// ```
    pub fn prefix<'a, K: PrefixKey, D: DataType>(
        &'a self,
        table: &'a OrderedTable<K, D>,
        prefix: &K::Prefix,
    ) -> Result<Range<'a, K, D>> {
        self.range(table, K::prefix_range(prefix))
    }

    /// The keys whose leading fields are `prefix` with their values, in ascending order; `.rev()` descends.
    ///
    /// ```
    /// # use anabranch::{Database, types::Counter};
    /// # let db = Database::in_memory();
    /// let calls = db.ordered_table::<(String, String), Counter>("calls by tenant and route")?;
    /// for (tenant, route) in [("acme", "/"), ("acme", "/buy"), ("acme2", "/")] {
    ///     db.write(|tx| tx.incr(&calls, &(tenant.into(), route.into()), 1))?;
    /// }
    /// assert_eq!(db.snapshot().tuple_prefix(&calls, ("acme".to_owned(),))?.count(), 2);
    /// # Ok::<(), anabranch::Error>(())
    /// ```
    pub fn tuple_prefix<'a, K: Key + Ord, D: DataType>(
        &'a self,
        table: &'a OrderedTable<K, D>,
        prefix: impl TuplePrefix<K>,
    ) -> Result<Range<'a, K, D>> {
        Range::of_prefix(self.reader(table)?, Arc::new(prefix), false)
    }

    /// Whether `key` is present. It reads no value.
    pub fn contains_key<K, D, Q>(&self, table: &Table<K, D>, key: &Q) -> Result<bool>
    where
        K: Key + Borrow<Q>,
        D: DataType,
        Q: Hash + Eq + ?Sized,
    {
        Ok(self.read_deadline(table, key)?.is_some())
    }

    /// When `key` will [expire](crate::Transaction::expire), or `None` if it is absent or never will.
    pub fn deadline<K, D, Q>(&self, table: &Table<K, D>, key: &Q) -> Result<Option<SystemTime>>
    where
        K: Key + Borrow<Q>,
        D: DataType,
        Q: Hash + Eq + ?Sized,
    {
        Ok(self.read_deadline(table, key)?.and_then(Time::to_deadline))
    }

    /// Exactly how many keys `table` has. It goes through them all, but clones nothing and reads no
    /// value. [`Table::approximate_len`] takes constant time.
    pub fn len<K: Key, D: DataType>(&self, table: &Table<K, D>) -> Result<u64> {
        self.reader(table)?.count()
    }

    fn read_deadline<K, D, Q>(&self, table: &Table<K, D>, key: &Q) -> Result<Option<Time>>
    where
        K: Key + Borrow<Q>,
        D: DataType,
        Q: Hash + Eq + ?Sized,
    {
        let table = self.0.own(table)?;
        let deadline = table.deadline(table.hash(key), &|held| held.borrow() == key, self.0.at);
        table.check_live().map(|()| deadline)
    }

    fn reader<'a, K: Key, D: DataType>(
        &'a self,
        table: &'a Table<K, D>,
    ) -> Result<Reader<'a, K, D>> {
        Ok(Reader { table: self.0.own(table)?, at: self.0.at, own: None })
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot").field("timestamp", &self.timestamp()).finish()
    }
}
