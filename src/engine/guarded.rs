//! Updates that depend on what is there, and are safe at every isolation level.

use std::borrow::Borrow;
use std::hash::Hash;
use std::ops::{ControlFlow, RangeBounds};

use super::access::{Scanned, UpdateKind};
use super::range::Sink;
use super::table::{OrderedTable, Table};
use super::transaction::{Guard, Transaction};
use crate::error::HiddenKey;
use crate::store::{Ceiling, Direction};
use crate::types::{Assign, DataType, Delete, Increment};
use crate::{Error, Key, Limit, Result, codec};

impl Transaction {
    /// Assigns `value` to a key that is absent. Of two transactions that insert one key, at any level,
    /// the second to commit conflicts.
    ///
    /// # Errors
    ///
    /// [`Error::Exists`] if the key is present. The transaction can go on.
    pub fn insert<K, D, Q>(&mut self, table: &Table<K, D>, key: &Q, value: D::Input) -> Result<()>
    where
        K: Key + Borrow<Q>,
        D: Assign,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        if self.read_deadline(table, key, Guard::Yes)?.is_some() {
            let exists =
                Error::Exists { table: table.name().to_owned(), key: HiddenKey::default() };
            return Err(exists.with_key(&codec::key(&key.to_owned())));
        }
        self.put(table, key, value)
    }

    /// Reads the key, and gives it what `change` returns, or deletes it for `None`. It keeps its deadline.
    /// At any level, a concurrent write to the key is a conflict, so no update is lost.
    ///
    /// ```
    /// # use anabranch::{Database, types::Lww};
    /// # let db = Database::in_memory();
    /// let carts = db.table::<u64, Lww<Vec<String>>>("carts")?;
    /// db.write(|tx| {
    ///     tx.modify(&carts, &17, |cart| {
    ///         let mut cart = cart.unwrap_or_default();
    ///         cart.push("kettle".into());
    ///         Some(cart)
    ///     })
    /// })?;
    /// assert_eq!(db.snapshot().get(&carts, &17)?.unwrap(), ["kettle"]);
    /// # Ok::<(), anabranch::Error>(())
    /// ```
    pub fn modify<K, D, Q>(
        &mut self,
        table: &Table<K, D>,
        key: &Q,
        change: impl FnOnce(Option<D::Value>) -> Option<D::Input>,
    ) -> Result<()>
    where
        K: Key + Borrow<Q>,
        D: Assign + Delete,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let old = self.read(table, key, Guard::Yes, D::value)?;
        let kind = if old.is_some() { UpdateKind::Merge } else { UpdateKind::Put };
        match change(old) {
            Some(new) => self.write(table, key, D::assign(new), kind).map(drop),
            None => self.delete(table, key),
        }
    }

    /// As [`incr`](Self::incr), and just as blind, but the commit fails with [`Error::Exceeded`] if it
    /// would raise the key to above `limit`, counting every commit before it.
    ///
    /// If the transaction gives several limits for one key, the lowest holds.
    ///
    /// ```
    /// # use anabranch::{Database, Error, types::Counter};
    /// # let db = Database::in_memory();
    /// let seats = db.table::<String, Counter>("seats taken")?;
    /// let book = |count| db.write(|tx| tx.incr_up_to(&seats, "matinee", count, 10));
    /// book(8)?;
    /// assert!(matches!(book(3), Err(Error::Exceeded { .. })));
    /// book(2)?;
    /// # Ok::<(), Error>(())
    /// ```
    pub fn incr_up_to<K, D, Q>(
        &mut self,
        table: &Table<K, D>,
        key: &Q,
        amount: i64,
        limit: i64,
    ) -> Result<()>
    where
        K: Key + Borrow<Q>,
        D: Increment<Value = i64>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let access = self.write(table, key, D::increment(amount), UpdateKind::Merge)?;
        let ceiling =
            access.conditions().ceiling.get_or_insert(Ceiling { limit, value_of: D::value });
        ceiling.limit = ceiling.limit.min(limit);
        Ok(())
    }

    /// Deletes the first key, and returns it with its value. No two transactions that commit get the
    /// same entry, at any level.
    pub fn pop_first<K: Key + Ord, D: Delete>(
        &mut self,
        table: &OrderedTable<K, D>,
    ) -> Result<Option<(K, D::Value)>> {
        let first = self.range(table, ..)?.next().transpose()?;
        self.take(table, first)
    }

    /// As [`pop_first`](Self::pop_first), from the other end.
    pub fn pop_last<K: Key + Ord, D: Delete>(
        &mut self,
        table: &OrderedTable<K, D>,
    ) -> Result<Option<(K, D::Value)>> {
        let last = self.range(table, ..)?.next_back().transpose()?;
        self.take(table, last)
    }

    fn take<K: Key, D: Delete>(
        &mut self,
        table: &Table<K, D>,
        entry: Option<(K, D::Value)>,
    ) -> Result<Option<(K, D::Value)>> {
        if let Some((key, _)) = &entry {
            self.write(table, key, D::delete(), UpdateKind::Delete)?.is_guarded = true;
        }
        Ok(entry)
    }

    /// Deletes each key in `range` that this transaction sees, and returns how many. It reads no stored
    /// value, and guards the range as [`range`](Self::range) does.
    ///
    /// # Errors
    ///
    /// [`Error::TooLarge`] if that would pass [`Limit::TransactionKeys`]. Nothing is deleted then.
    pub fn delete_range<K: Key + Ord, D: Delete>(
        &mut self,
        table: &OrderedTable<K, D>,
        range: impl RangeBounds<K>,
    ) -> Result<u64> {
        let mut keys = Vec::new();
        let collect = &mut |key: &K| push_within_limit(&mut keys, key);
        self.range(table, range)?.walk_into(Direction::Ascending, &mut Sink::Keys(collect))?;
        self.delete_all(table, &keys)
    }

    /// As [`delete_range`](Self::delete_range), for the whole of any table. It guards that as
    /// [`iter`](Self::iter) does.
    pub fn clear<K: Key, D: Delete>(&mut self, table: &Table<K, D>) -> Result<u64> {
        let mut keys = Vec::new();
        self.scan(table, Scanned::WholeTable)?
            .for_each_key(&mut |key| push_within_limit(&mut keys, key))?;
        self.delete_all(table, &keys)
    }

    fn delete_all<K: Key, D: Delete>(&mut self, table: &Table<K, D>, keys: &[K]) -> Result<u64> {
        self.check_room_for(table, keys)?;
        keys.iter().try_for_each(|key| self.delete(table, key))?;
        Ok(keys.len() as u64)
    }

    fn check_room_for<K: Key, D: DataType>(
        &mut self,
        table: &Table<K, D>,
        keys: &[K],
    ) -> Result<()> {
        let (table, room) = (table.state(), self.session.footprint.room());
        if keys.len() <= room {
            return Ok(());
        }
        let known = self.session.find_part(table.info.id).map_or(0, |part| {
            let buffer = part.typed::<K, D>().0;
            keys.iter().filter(|key| buffer.place_of(table.hash(*key), *key).is_some()).count()
        });
        if keys.len() - known > room {
            return Err(table.info.too_large(Limit::TransactionKeys));
        }
        Ok(())
    }
}

/// Stops at one more than any transaction may write.
fn push_within_limit<K: Clone>(keys: &mut Vec<K>, key: &K) -> ControlFlow<()> {
    keys.push(key.clone());
    if keys.len() > Limit::TransactionKeys.max() {
        ControlFlow::Break(())
    } else {
        ControlFlow::Continue(())
    }
}
