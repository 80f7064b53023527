//! The user's side of the Read, Update, Abort and Commit rules.

use std::borrow::Borrow;
use std::fmt;
use std::hash::Hash;
use std::ops::{ControlFlow, RangeBounds};

use super::access::{Access, Scanned, UpdateKind};
use super::buffer::Buffer;
use super::commit;
use super::iter::Iter;
use super::range::Range;
use super::reader::{Reader, lend_each};
use super::session::{Footprint, Session};
use super::table::{OrderedTable, Table, TableState};
use super::turns::Turn;
use crate::store::Direction;
use crate::sync::{Arc, KeyHash, ShardId};
use crate::time::Time;
use crate::types::{Assign, DataType, Delete, Increment, Lend, Payload, Set};
use crate::{Isolation, Key, PrefixKey, Result, Timestamp, TuplePrefix};

/// Reads of one snapshot, and updates that nobody else sees until they all [commit](Self::commit).
///
/// A running transaction holds no lock, and sees its own updates. Dropping it aborts it. It may be
/// sent between threads and held across an `.await`.
///
/// Keys are borrowed, as in a `HashMap`: a table of `String` takes `&str`.
///
/// Every read and update fails with [`Error::ForeignTable`](crate::Error::ForeignTable) if the table
/// is another database's, with [`Error::StaleTable`](crate::Error::StaleTable) if it has been dropped,
/// renamed or migrated, and with [`Error::TooLarge`](crate::Error::TooLarge) if the transaction
/// has too many keys. One that fails changes nothing, and the transaction can go on.
#[must_use = "a transaction that is dropped without `commit` is aborted"]
pub struct Transaction {
    pub(super) session: Session,
    pub(super) isolation: Isolation,
}

/// Whether a concurrent write to a key that is read is to be a conflict.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Guard {
    Yes,
    No,
}

/// The place of `key` in the buffer, which is made if this is the first that it hears of it.
#[inline]
pub(super) fn access<K, D, Q>(
    buffer: &mut Buffer<K, D>,
    footprint: &mut Footprint,
    hash: KeyHash,
    key: &Q,
) -> Result<usize>
where
    K: Key + Borrow<Q>,
    D: DataType,
    Q: Eq + ToOwned<Owned = K> + ?Sized,
{
    if let Some(place) = buffer.place_of(hash, key) {
        return Ok(place);
    }
    footprint.spend(&buffer.table.info)?;
    Ok(buffer.add(hash, key.to_owned()))
}

impl Transaction {
    #[inline]
    pub(crate) fn new(session: Session, isolation: Isolation) -> Self {
        Self { session, isolation }
    }

    /// The transaction sees exactly the commits below this.
    pub fn snapshot_timestamp(&self) -> Timestamp {
        self.session.at.st
    }

    /// The level that it began with.
    pub fn isolation(&self) -> Isolation {
        self.isolation
    }

    /// The value of `key` at the snapshot, with this transaction's updates, or `None` if absent.
    ///
    /// # Errors
    ///
    /// [`Error::Overflow`](crate::Error::Overflow) if those updates take a counter out of range. On
    /// the journal store a read may go to the disk, and fail for that.
    #[inline]
    pub fn get<K, D, Q>(&mut self, table: &Table<K, D>, key: &Q) -> Result<Option<D::Value>>
    where
        K: Key + Borrow<Q>,
        D: DataType,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.read(table, key, self.guards_reads(), D::value)
    }

    /// As [`Snapshot::get_with`](crate::Snapshot::get_with), and otherwise as [`get`](Self::get).
    #[inline]
    pub fn get_with<K, D, Q, R>(
        &mut self,
        table: &Table<K, D>,
        key: &Q,
        read: impl FnOnce(&D::Value) -> R,
    ) -> Result<Option<R>>
    where
        K: Key + Borrow<Q>,
        D: Lend,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.read(table, key, self.guards_reads(), |state| read(D::lend(state)))
    }

    #[inline]
    pub(super) fn guards_reads(&self) -> Guard {
        if self.isolation == Isolation::Serializable { Guard::Yes } else { Guard::No }
    }

    /// The Read rule.
    #[inline]
    pub(super) fn read<K, D, Q, R>(
        &mut self,
        table: &Table<K, D>,
        key: &Q,
        guard: Guard,
        read: impl FnOnce(&D::State) -> R,
    ) -> Result<Option<R>>
    where
        K: Key + Borrow<Q>,
        D: DataType,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let table = self.session.own(table)?;
        let (hash, at) = (table.hash(key), self.session.at);
        match self.own_write(table, hash, key, guard)? {
            Some((place, buffer)) => Ok(buffer.own_state(place, at).1?.map(|state| read(&state))),
            None => table.lookup(hash, key, at, read),
        }
    }

    /// As [`read`](Self::read), of the deadline alone. It gives `None` if the key is absent.
    pub(super) fn read_deadline<K, D, Q>(
        &mut self,
        table: &Table<K, D>,
        key: &Q,
        guard: Guard,
    ) -> Result<Option<Time>>
    where
        K: Key + Borrow<Q>,
        D: DataType,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let table = self.session.own(table)?;
        let (hash, at) = (table.hash(key), self.session.at);
        let Some((place, buffer)) = self.own_write(table, hash, key, guard)? else {
            let deadline = table.deadline(hash, &|held| held.borrow() == key, at);
            return table.check_live().map(|()| deadline);
        };
        let is_present = buffer.own_state(place, at).1?.is_some();
        let deadline = is_present.then(|| buffer.own_deadline(place, at));
        table.check_live().map(|()| deadline)
    }

    /// Notes a read, and gives the key's place if this transaction has written it.
    #[inline]
    fn own_write<K, D, Q>(
        &mut self,
        table: &Arc<TableState<K, D>>,
        hash: KeyHash,
        key: &Q,
        guard: Guard,
    ) -> Result<Option<(usize, &mut Buffer<K, D>)>>
    where
        K: Key + Borrow<Q>,
        D: DataType,
        Q: Eq + ToOwned<Owned = K> + ?Sized,
    {
        if guard == Guard::No {
            let buffer = self.session.find_part(table.info.id).map(|part| part.typed::<K, D>().0);
            return Ok(buffer.and_then(|buffer| Some((buffer.place_of_write(hash, key)?, buffer))));
        }
        let (part, footprint) = self.session.part(table);
        let (buffer, latches) = part.typed::<K, D>();
        let place = access(buffer, footprint, hash, key)?;
        latches.want_read(ShardId::of(hash));
        buffer.accesses[place].is_guarded = true;
        Ok(buffer.accesses[place].is_written().then_some((place, buffer)))
    }

    /// Applies any effect of the table's [data type](DataType) to `key`. It reads nothing.
    #[inline]
    pub fn update<K, D, Q>(&mut self, table: &Table<K, D>, key: &Q, effect: D::Effect) -> Result<()>
    where
        K: Key + Borrow<Q>,
        D: DataType,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.write(table, key, effect, UpdateKind::Merge).map(drop)
    }

    /// The Update rule.
    #[inline]
    pub(super) fn write<K, D, Q>(
        &mut self,
        table: &Table<K, D>,
        key: &Q,
        effect: D::Effect,
        kind: UpdateKind,
    ) -> Result<&mut Access<K, D>>
    where
        K: Key + Borrow<Q>,
        D: DataType,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let table = self.session.own(table)?;
        let hash = table.hash(key);
        let is_guarded = match self.isolation {
            Isolation::Causal => !D::MERGES,
            Isolation::Snapshot => true,
            Isolation::Serializable => !D::MERGES || !D::commutes(&effect),
        };
        let (part, footprint) = self.session.part(table);
        let (buffer, latches) = part.typed::<K, D>();
        let place = access(buffer, footprint, hash, key)?;
        footprint.has_writes = true;
        latches.want_write(ShardId::of(hash));
        let access = buffer.for_writing(place);
        access.is_guarded |= is_guarded;
        access.update(effect, kind);
        Ok(access)
    }

    /// Assigns `value` to `key`, and takes away any [deadline](Self::expire).
    ///
    /// A later `incr` in this transaction becomes part of the assignment, so a concurrent `put` may
    /// replace both. To fill a key only if it is absent, use [`insert`](Self::insert).
    #[inline]
    pub fn put<K, D, Q>(&mut self, table: &Table<K, D>, key: &Q, value: D::Input) -> Result<()>
    where
        K: Key + Borrow<Q>,
        D: Assign,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.write(table, key, D::assign(value), UpdateKind::Put).map(drop)
    }

    /// Adds `amount`, which may be negative, to a counter or balance. An absent one starts at zero.
    #[inline]
    pub fn incr<K, D, Q>(&mut self, table: &Table<K, D>, key: &Q, amount: i64) -> Result<()>
    where
        K: Key + Borrow<Q>,
        D: Increment,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.update(table, key, D::increment(amount))
    }

    /// Makes `key` absent. A concurrent increment or add survives it; for what that means to a
    /// withdrawal, see [`Balance`](crate::types::Balance).
    #[inline]
    pub fn delete<K, D, Q>(&mut self, table: &Table<K, D>, key: &Q) -> Result<()>
    where
        K: Key + Borrow<Q>,
        D: Delete,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.write(table, key, D::delete(), UpdateKind::Delete).map(drop)
    }

    /// Adds `element` to the set at `key`.
    pub fn add<K, T, Q>(&mut self, table: &Table<K, Set<T>>, key: &Q, element: T) -> Result<()>
    where
        K: Key + Borrow<Q>,
        T: Payload + Ord,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.update(table, key, Set::add(element))
    }

    /// Removes `element` from the set at `key`. A concurrent add survives it.
    pub fn remove<K, T, Q>(&mut self, table: &Table<K, Set<T>>, key: &Q, element: T) -> Result<()>
    where
        K: Key + Borrow<Q>,
        T: Payload + Ord,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.update(table, key, Set::remove(element))
    }

    /// As [`Snapshot::iter`](crate::Snapshot::iter), with this transaction's updates.
    ///
    /// If the transaction is serializable and writes, any concurrent write to the table conflicts.
    /// Collect the keys first to update them.
    pub fn iter<'a, K: Key, D: DataType>(
        &'a mut self,
        table: &'a Table<K, D>,
    ) -> Result<Iter<'a, K, D>> {
        Ok(Iter::new(self.scan(table, Scanned::WholeTable)?))
    }

    /// As [`Snapshot::iter_with`](crate::Snapshot::iter_with), and otherwise as [`iter`](Self::iter).
    pub fn iter_with<K: Key, D: Lend>(
        &mut self,
        table: &Table<K, D>,
        visit: impl FnMut(&K, &D::Value) -> ControlFlow<()>,
    ) -> Result<()> {
        let mut iter = self.iter(table)?;
        lend_each::<K, D>(|visit| iter.walk(visit), visit)
    }

    /// As [`Snapshot::range`](crate::Snapshot::range), with this transaction's updates.
    ///
    /// If the transaction is serializable and writes, a concurrent write to the part of the range
    /// that it went through conflicts, even where there was no key.
    ///
    /// ```
    /// # use anabranch::{Database, Error, Isolation, types::Register};
    /// # let db = Database::in_memory();
    /// let bookings = db.ordered_table::<u32, Register<String>>("bookings")?;
    /// let mut ada = db.begin_with(Isolation::Serializable);
    /// let mut bob = db.begin_with(Isolation::Serializable);
    /// assert!(ada.range(&bookings, 900..1000)?.next().is_none());
    /// assert!(bob.range(&bookings, 900..1000)?.next().is_none());
    /// ada.put(&bookings, &900, "ada".into())?;
    /// bob.put(&bookings, &930, "bob".into())?;
    /// ada.commit()?;
    /// assert!(matches!(bob.commit(), Err(Error::Conflict { .. })));
    /// # Ok::<(), Error>(())
    /// ```
    pub fn range<'a, K: Key + Ord, D: DataType>(
        &'a mut self,
        table: &'a OrderedTable<K, D>,
        range: impl RangeBounds<K>,
    ) -> Result<Range<'a, K, D>> {
        let is_recorded = self.isolation == Isolation::Serializable;
        Ok(Range::new(self.scan(table, Scanned::Ranges)?, &range, is_recorded))
    }

    /// As [`Snapshot::range_with`](crate::Snapshot::range_with), and otherwise as [`range`](Self::range).
    pub fn range_with<K: Key + Ord, D: Lend>(
        &mut self,
        table: &OrderedTable<K, D>,
        range: impl RangeBounds<K>,
        visit: impl FnMut(&K, &D::Value) -> ControlFlow<()>,
    ) -> Result<()> {
        let mut range = self.range(table, range)?;
        lend_each::<K, D>(|visit| range.walk(Direction::Ascending, visit), visit)
    }

    /// As [`Snapshot::prefix`](crate::Snapshot::prefix), and otherwise as [`range`](Self::range).
    pub fn prefix<'a, K: PrefixKey, D: DataType>(
        &'a mut self,
        table: &'a OrderedTable<K, D>,
        prefix: &K::Prefix,
    ) -> Result<Range<'a, K, D>> {
        self.range(table, K::prefix_range(prefix))
    }

    /// As [`Snapshot::tuple_prefix`](crate::Snapshot::tuple_prefix), and otherwise as [`range`](Self::range).
    pub fn tuple_prefix<'a, K: Key + Ord, D: DataType>(
        &'a mut self,
        table: &'a OrderedTable<K, D>,
        prefix: impl TuplePrefix<K>,
    ) -> Result<Range<'a, K, D>> {
        let is_recorded = self.isolation == Isolation::Serializable;
        let reader = self.scan(table, Scanned::Ranges)?;
        Range::of_prefix(reader, Arc::new(prefix), is_recorded)
    }

    /// As [`Snapshot::contains_key`](crate::Snapshot::contains_key), and otherwise as [`get`](Self::get).
    pub fn contains_key<K, D, Q>(&mut self, table: &Table<K, D>, key: &Q) -> Result<bool>
    where
        K: Key + Borrow<Q>,
        D: DataType,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        Ok(self.read_deadline(table, key, self.guards_reads())?.is_some())
    }

    /// As [`Snapshot::len`](crate::Snapshot::len), and otherwise as [`iter`](Self::iter).
    pub fn len<K: Key, D: DataType>(&mut self, table: &Table<K, D>) -> Result<u64> {
        self.scan(table, Scanned::WholeTable)?.count()
    }

    pub(super) fn scan<'a, K: Key, D: DataType>(
        &'a mut self,
        table: &'a Table<K, D>,
        scanned: Scanned,
    ) -> Result<Reader<'a, K, D>> {
        let (table, at) = (self.session.own(table)?, self.session.at);
        if self.isolation != Isolation::Serializable {
            let own = self.session.find_part(table.info.id).map(|part| part.typed().0);
            return Ok(Reader { table, at, own });
        }
        let (part, footprint) = self.session.part(table);
        footprint.spend(&table.info)?;
        part.scanned = part.scanned.max(scanned);
        Ok(Reader { table, at, own: Some(part.typed().0) })
    }

    /// Makes all the updates visible at once, and returns the commit timestamp.
    ///
    /// Under [`Durability::Sync`](crate::Durability::Sync) it returns once they are on disk. A
    /// transaction that wrote nothing takes no timestamp, and returns that of its snapshot.
    ///
    /// # Errors
    ///
    /// [`Conflict`](crate::Error::Conflict) as the isolation level requires;
    /// [`Insufficient`](crate::Error::Insufficient), [`Overflow`](crate::Error::Overflow) or
    /// [`Rejected`](crate::Error::Rejected) from a data type; [`Exceeded`](crate::Error::Exceeded); [`TooLarge`](crate::Error::TooLarge),
    /// [`Encode`](crate::Error::Encode), [`Halted`](crate::Error::Halted) or
    /// [`Closed`](crate::Error::Closed). After any of these nothing has changed. Only after
    /// [`OutcomeUnknown`](crate::Error::OutcomeUnknown) may the commit have happened. A replica may
    /// also give [`Unavailable`](crate::Error::Unavailable) or [`Undeclared`](crate::Error::Undeclared).
    #[inline]
    pub fn commit(self) -> Result<Timestamp> {
        self.commit_in_turn(&Turn::default())
    }

    #[inline]
    pub(crate) fn commit_in_turn(self, turn: &Turn) -> Result<Timestamp> {
        commit::commit(self.session, None, turn)
    }

    /// As [`commit`](Self::commit), at a timestamp of the caller's choice, to which the clock moves.
    /// The timestamp is taken even if nothing was written, and may be used up by a refusal.
    ///
    /// # Errors
    ///
    /// Also [`BeforeSnapshot`](crate::Error::BeforeSnapshot),
    /// [`TimestampTooLarge`](crate::Error::TimestampTooLarge), and
    /// [`Inversion`](crate::Error::Inversion) unless `timestamp` is above every commit so far and at
    /// or above every snapshot.
    pub fn commit_at(self, timestamp: impl Into<Timestamp>) -> Result<Timestamp> {
        commit::commit(self.session, Some(timestamp.into()), &Turn::default())
    }

    /// As [`commit`](Self::commit), but it waits for the disk, for room in the journal and for a long
    /// commit to the same keys without blocking the thread. It needs no particular runtime.
    ///
    /// The commit itself happens within one poll, normally the first. **Dropping the future** before
    /// that aborts the transaction; dropping it later only gives up on hearing the result, and the
    /// commit still becomes durable. So after a timeout treat the outcome as unknown.
    ///
    /// On the journal store, a value that is not cached is read from disk on the polling thread.
    ///
    /// ```
    /// # use anabranch::{Database, types::Counter};
    /// # pollster::block_on(async {
    /// # let db = Database::in_memory();
    /// let hits = db.table::<String, Counter>("hits")?;
    /// let mut tx = db.begin();
    /// tx.incr(&hits, "/", 1)?;
    /// tx.commit_async().await?;
    /// assert_eq!(db.snapshot().get(&hits, "/")?, Some(1));
    /// # Ok::<(), anabranch::Error>(())
    /// # }).unwrap();
    /// ```
    pub async fn commit_async(self) -> Result<Timestamp> {
        self.commit_in_turn_async(&mut Turn::default()).await
    }

    pub(crate) async fn commit_in_turn_async(self, turn: &mut Turn) -> Result<Timestamp> {
        commit::commit_async(self.session, turn).await
    }

    /// Discards the updates, as dropping the transaction does.
    pub fn abort(self) {}
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction")
            .field("snapshot_timestamp", &self.snapshot_timestamp())
            .field("isolation", &self.isolation)
            .finish_non_exhaustive()
    }
}
