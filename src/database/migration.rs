//! Rewriting a table with other types.
//!
//! The old table is frozen, and ordinary commits fill a new one whose id the manifest has reserved but
//! gives no name. Recovery skips such records, so until one manifest swaps the two, all is as it was.

use std::any::{Any, TypeId, type_name};

use super::Database;
use super::catalog::{Contents, Entry, Migrating, already_open};
use super::instance::Instance;
use super::old_row::OldRow;
use super::stored_rows::{StoredRows, numbering};
use crate::clock::Role;
use crate::engine::{AnyTable, Session};
use crate::format::TableInfo;
use crate::store::StoredRecords;
use crate::sync::{Arc, thread};
use crate::time::Time;
use crate::types::DataType;
use crate::{Error, Key, NewRows, Result, Table};

impl Database {
    /// Rewrites the table `name` with new key and data types, unless it has had a migration to `version`
    /// or a later one. It says whether it did. A table begins at version 0.
    ///
    /// `convert` gets each row, in no particular order, and writes what that becomes: nothing, to drop it.
    /// Deadlines are kept, and overdue rows left out. A crash, an error or a panic leaves all as it was.
    ///
    /// Call each of a table's migrations at every start, in order, before opening it. If there is no such
    /// table, this creates it at `version`, so that rows of the new types are never taken for old ones.
    /// For the same reason it keeps that version if this run drops it and opens it again with those types.
    ///
    /// ```
    /// use anabranch::types::{Counter, Register};
    /// use anabranch::{Database, NewRows, OldRow};
    /// # let db = Database::in_memory();
    /// # let old = db.table::<u32, Register<String>>("stock")?;
    /// # db.write(|tx| tx.put(&old, &7, "12".to_owned()))?;
    ///
    /// db.migrate("stock", 1, |old: OldRow<u32, Register<String>>, new: &mut NewRows<String, Counter>| {
    ///     new.put(format!("item-{}", old.key()?), old.value()?.parse().unwrap_or(0))
    /// })?;
    /// let stock = db.table::<String, Counter>("stock")?;
    /// assert_eq!(db.snapshot().get(&stock, "item-7")?, Some(12));
    /// # Ok::<(), anabranch::Error>(())
    /// ```
    ///
    /// Meanwhile the old table's handles can read, and a commit that writes through one fails with
    /// [`Error::Migrating`], as does opening the table for the first time. Afterwards they are stale, as
    /// for [`drop_table`](Self::drop_table). The history is gone: an earlier snapshot gets
    /// [`Error::SnapshotTooOld`] from the new table. If that has rows, it is open with the new types.
    ///
    /// A table of any size will do, with room for both versions of it. One migration runs at a time, and
    /// each reads through the database's files once.
    ///
    /// # Errors
    ///
    /// Whatever `convert` returns; [`Error::TypeMismatch`] if the table has not the old data type, or in
    /// memory [`Error::AlreadyOpen`] if it has other Rust types; [`Error::Migrating`] from within
    /// another migration; and those of a commit and of [`drop_table`](Self::drop_table).
    pub fn migrate<OldK: Key, OldD: DataType, K: Key, D: DataType>(
        &self,
        name: &str,
        version: u32,
        convert: impl FnMut(OldRow<'_, OldK, OldD>, &mut NewRows<K, D>) -> Result<()>,
    ) -> Result<bool> {
        self.try_migrate(name, version, convert)
    }

    /// As [`migrate`](Self::migrate), for a closure with an error type of its own.
    ///
    /// ```
    /// # use anabranch::types::{Register, Set};
    /// # use anabranch::{Database, NewRows, OldRow};
    /// # let db = Database::in_memory();
    /// # let old = db.table::<u8, Register<String>>("ports")?;
    /// # db.write(|tx| tx.put(&old, &1, "80,443".to_owned()))?;
    /// db.try_migrate("ports", 1, |old: OldRow<u8, Register<String>>, new: &mut NewRows<u8, Set<u16>>| {
    ///     for port in old.value()?.split(',') {
    ///         new.add(old.key()?, port.parse()?)?;
    ///     }
    ///     Ok::<(), Box<dyn std::error::Error>>(())
    /// })?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn try_migrate<OldK: Key, OldD: DataType, K: Key, D: DataType, E: From<Error>>(
        &self,
        name: &str,
        version: u32,
        mut convert: impl FnMut(OldRow<'_, OldK, OldD>, &mut NewRows<K, D>) -> Result<(), E>,
    ) -> Result<bool, E> {
        self.core().refuse_on_replica("migrate")?;
        let instance = &*self.0.instance;
        instance.catalog.note_target(name, version, TypeId::of::<Table<K, D>>());
        if !instance.may_need_migration(name, version)? {
            return Ok(false);
        }
        let _turn = instance.catalog.migrating.lock();
        let request = Request { name, version, old_type: OldD::NAME, new_type: D::NAME };
        let mut new_rows = None;
        let migration = Migration::begin(instance, request, &mut |info| {
            let table = Table::<K, D>::load(&instance.core, info, &StoredRecords::default())?;
            new_rows = Some(NewRows::new(table.clone()));
            Ok(Arc::new(table))
        })?;
        let Some((migration, mut new_rows)) = migration.zip(new_rows) else { return Ok(false) };
        let mut failure = None;
        let converted = migration.for_each_old_row(&mut |row, deadline| {
            new_rows.begin_row(deadline)?;
            convert(row, &mut new_rows).map_err(|error| {
                failure = Some(error);
                // It only ends the walk.
                Error::Closed
            })
        });
        converted.map_err(|error| failure.unwrap_or_else(|| error.into()))?;
        migration.finish(new_rows.finish()?)?;
        Ok(true)
    }
}

impl Instance {
    fn may_need_migration(&self, name: &str, version: u32) -> Result<bool> {
        self.core.check_open()?;
        if self.catalog.tables().get(name).is_some_and(|entry| entry.info.version >= version) {
            return Ok(false);
        }
        match self.catalog.migration() {
            // It would wait for itself.
            Some(running) if running.thread == thread::current().id() => {
                Err(Error::Migrating { table: running.info.name })
            }
            _ => Ok(true),
        }
    }
}

#[derive(Clone, Copy)]
struct Request<'a> {
    name: &'a str,
    version: u32,
    old_type: &'static str,
    new_type: &'static str,
}

/// Takes a row and its deadline.
type VisitRow<'a, K, D> = dyn FnMut(OldRow<'_, K, D>, Time) -> Result<()> + 'a;

/// One that is under way. Dropping it before it has finished puts everything back.
struct Migration<'a> {
    instance: &'a Instance,
    old: Entry,
    new: Migrating,
    is_finished: bool,
}

impl<'a> Migration<'a> {
    /// `None` if there is nothing to rewrite.
    fn begin(
        instance: &'a Instance,
        Request { name, version, old_type, new_type }: Request<'_>,
        make_table: &mut dyn FnMut(TableInfo) -> Result<Arc<dyn AnyTable>>,
    ) -> Result<Option<Self>> {
        let core = &instance.core;
        let migration = instance.catalog.change(|changing, tables| {
            core.check_writable()?;
            let info = TableInfo { version, ..changing.describe(core, name, new_type)? };
            let Some(old) = tables.get(name).cloned() else {
                let created = changing.create(core, tables, info)?;
                tables.insert_mut(name.to_owned(), created);
                return Ok(None);
            };
            if old.info.version >= version {
                return Ok(None);
            }
            old.contents_as(old_type)?;
            instance
                .amend_manifest(&|manifest, _| manifest.reserved_ids = info.id.0.get() as usize)?;
            changing.note_used(info.id);
            let table = make_table(info.clone())?;
            let new = Migrating { info, table, thread: thread::current().id() };
            *instance.catalog.migration.lock() = Some(new.clone());
            Ok(Some(Self { instance, old, new, is_finished: false }))
        })?;
        if let Some(table) = migration.as_ref().and_then(|it| it.old.as_open()) {
            table.controls().freeze();
        }
        Ok(migration)
    }

    /// On disk the rows come from the files, which may hold more than an open table's types show.
    fn for_each_old_row<K: Key, D: DataType>(&self, visit: &mut VisitRow<'_, K, D>) -> Result<()> {
        let (core, info) = (&self.instance.core, &self.old.info);
        let is_overdue = |deadline| {
            core.advance_time();
            deadline <= core.timeline.latest()
        };
        if let Some(journal) = core.journal() {
            let rows = StoredRows::read(self.instance, journal, info.id, &mut numbering::<K>())?;
            return rows.for_each(&is_overdue, &mut |records, deadline| {
                OldRow::stored(info, records).map_or(Ok(()), |row| visit(row, deadline))
            });
        }
        let Some(open) = self.old.as_open() else { return Ok(()) };
        let table: &Table<K, D> = <dyn Any>::downcast_ref(&**open)
            .ok_or_else(|| already_open(&info.name, &**open, type_name::<Table<K, D>>()))?;
        let snapshot = Session::begin(core, Role::Reader);
        table.for_each_row(snapshot.timestamp(), &mut |key, state, deadline| {
            if is_overdue(deadline) {
                return Ok(());
            }
            visit(OldRow::held(info, key, state), deadline)
        })
    }

    /// Puts the new table in the old one's place.
    fn finish(mut self, has_rows: bool) -> Result<()> {
        let Self { instance, old, new, .. } = &self;
        let job = instance.job.lock();
        instance.catalog.change(|_, tables| {
            let info = TableInfo { migrated_at: instance.core.sequencer.now(), ..new.info.clone() };
            instance.amend_manifest(&|manifest, at| {
                manifest.drop_table(old.info.id, at);
                manifest.put_table(info.clone());
            })?;
            old.as_open().inspect(|table| table.controls().retire());
            new.table.controls().admit_from(info.migrated_at);
            let contents = if has_rows {
                Contents::Open(Arc::clone(&new.table))
            } else {
                Contents::Stored(Arc::default())
            };
            tables.insert_mut(info.name.clone(), Entry { info, contents });
            *instance.catalog.migration.lock() = None;
            Ok(())
        })?;
        drop(job);
        self.is_finished = true;
        self.instance.dispose_of(&self.old);
        Ok(())
    }
}

impl Drop for Migration<'_> {
    fn drop(&mut self) {
        let Self { instance, old, new, is_finished: false } = &*self else { return };
        let job = instance.job.lock();
        // This only has the space reclaimed, which any later checkpoint does too.
        let _ = instance.catalog.change(|_, _| {
            *instance.catalog.migration.lock() = None;
            old.as_open().inspect(|table| table.controls().thaw());
            instance.amend_manifest(&|manifest, at| manifest.drop_table(new.info.id, at))
        });
        drop(job);
        new.table.controls().retire();
        let contents = Contents::Open(Arc::clone(&new.table));
        instance.dispose_of(&Entry { info: new.info.clone(), contents });
    }
}
