//! Giving keys deadlines, and reading them.

use std::borrow::Borrow;
use std::hash::Hash;
use std::time::{Duration, SystemTime};

use super::table::Table;
use super::transaction::{Transaction, access};
use crate::store::{DeadlineUpdate, When};
use crate::sync::ShardId;
use crate::time::Time;
use crate::types::DataType;
use crate::{Isolation, Key, Result};

impl Transaction {
    /// Makes `key` disappear once `lifetime` has passed since the commit.
    ///
    /// Any key of any table can have a deadline. From then on no new snapshot shows it, an update finds
    /// it absent, and within about a second a commit of the database's own removes it.
    /// [`put`](Self::put) and [`delete`](Self::delete) clear a deadline, and other updates keep it.
    ///
    /// This is blind. It does nothing if the key is absent when it commits, so renewing a session
    /// cannot undo a logout, and it conflicts with nothing except at [`Isolation::Snapshot`].
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use anabranch::{Database, types::Lww};
    /// # let db = Database::in_memory();
    /// let sessions = db.table::<String, Lww<u64>>("sessions")?;
    /// db.write(|tx| {
    ///     tx.put(&sessions, "token", 17)?;
    ///     tx.expire(&sessions, "token", Duration::from_secs(1800))
    /// })?;
    /// assert!(db.snapshot().deadline(&sessions, "token")?.is_some());
    /// # Ok::<(), anabranch::Error>(())
    /// ```
    pub fn expire<K, D, Q>(
        &mut self,
        table: &Table<K, D>,
        key: &Q,
        lifetime: Duration,
    ) -> Result<()>
    where
        K: Key + Borrow<Q>,
        D: DataType,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.update_deadline(table, key, DeadlineUpdate::Set(When::After(lifetime)))
    }

    /// As [`expire`](Self::expire), at a given time. If that has passed, the commit removes the key.
    pub fn expire_at<K, D, Q>(
        &mut self,
        table: &Table<K, D>,
        key: &Q,
        deadline: SystemTime,
    ) -> Result<()>
    where
        K: Key + Borrow<Q>,
        D: DataType,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.update_deadline(table, key, DeadlineUpdate::Set(When::At(Time::of(deadline))))
    }

    /// As [`expire`](Self::expire), unless the key has a deadline when this commits.
    pub fn expire_if_unset<K, D, Q>(
        &mut self,
        table: &Table<K, D>,
        key: &Q,
        lifetime: Duration,
    ) -> Result<()>
    where
        K: Key + Borrow<Q>,
        D: DataType,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.update_deadline(table, key, DeadlineUpdate::SetIfUnset(When::After(lifetime)))
    }

    /// Takes away the key's deadline. It is blind, as [`expire`](Self::expire) is.
    pub fn persist<K, D, Q>(&mut self, table: &Table<K, D>, key: &Q) -> Result<()>
    where
        K: Key + Borrow<Q>,
        D: DataType,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.update_deadline(table, key, DeadlineUpdate::PERSIST)
    }

    /// As [`Snapshot::deadline`](crate::Snapshot::deadline), with this transaction's updates. Until it
    /// commits, the end of a lifetime that it has given is only an estimate.
    pub fn deadline<K, D, Q>(&mut self, table: &Table<K, D>, key: &Q) -> Result<Option<SystemTime>>
    where
        K: Key + Borrow<Q>,
        D: DataType,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        Ok(self.read_deadline(table, key, self.guards_reads())?.and_then(Time::to_deadline))
    }

    fn update_deadline<K, D, Q>(
        &mut self,
        table: &Table<K, D>,
        key: &Q,
        update: DeadlineUpdate,
    ) -> Result<()>
    where
        K: Key + Borrow<Q>,
        D: DataType,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let table = self.session.own(table)?;
        let (hash, own_time) = (table.hash(key), self.session.time_for_deadlines());
        let (part, footprint) = self.session.part(table);
        part.sets_deadlines = true;
        let (buffer, latches) = part.typed::<K, D>();
        let place = access(buffer, footprint, hash, key)?;
        latches.want_conditional_write(ShardId::of(hash));
        let access = buffer.for_writing(place);
        access.is_guarded |= self.isolation == Isolation::Snapshot;
        if !access.is_deleted {
            let follows_effect = access.effect.is_some();
            let expiry = access.conditions().expiry.get_or_insert_default();
            expiry.own_time = own_time;
            expiry.push(update, follows_effect);
        }
        self.session.footprint.has_writes = true;
        Ok(())
    }
}
