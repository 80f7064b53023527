//! Listing, dropping and renaming tables.
//!
//! Each change is one new manifest. Only then do the handles go stale, so a failure leaves them working.

use super::Database;
use super::catalog::{Contents, Entry, Tables, check_name};
use super::instance::Instance;
use crate::clock::Role;
use crate::directory::Unpublished;
use crate::engine::Session;
use crate::format::Format;
use crate::format::manifest::Manifest;
use crate::sync::block_on;
use crate::{Error, Result, Timestamp};

impl Database {
    /// The names of all the tables, in order, whether or not they have been opened in this run.
    ///
    /// ```
    /// # use anabranch::{Database, types::Counter};
    /// # let db = Database::in_memory();
    /// db.table::<String, Counter>("visits")?;
    /// db.table::<String, Counter>("hits")?;
    /// assert_eq!(db.tables(), ["hits", "visits"]);
    /// # Ok::<(), anabranch::Error>(())
    /// ```
    pub fn tables(&self) -> Vec<String> {
        self.0.instance.catalog.tables().keys().cloned().collect()
    }

    /// Removes a table with all its history. The name may then be used again, with any types.
    ///
    /// Its handles give [`Error::StaleTable`] from then on, even in transactions and scans that are under
    /// way, and its feeds end with that. Its memory is freed at once, and its space on disk by a
    /// checkpoint, as soon as the [retention](crate::Builder::retention) has passed the drop. The journal
    /// store waits until that frees as much as it copies, unless the database is small.
    ///
    /// It waits for a running checkpoint or backup. When it returns it is on disk, and so is every
    /// earlier commit.
    ///
    /// ```
    /// # use anabranch::{Database, Error, types::{Counter, Register}};
    /// # let db = Database::in_memory();
    /// let hits = db.table::<String, Counter>("hits")?;
    /// db.drop_table("hits")?;
    /// assert!(matches!(db.snapshot().get(&hits, "/"), Err(Error::StaleTable { .. })));
    /// db.table::<u64, Register<String>>("hits")?;
    /// # Ok::<(), Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::NoSuchTable`], [`Error::Migrating`], [`Error::Io`] and the like, after which nothing has
    /// changed. After [`Error::OutcomeUnknown`] writes are refused, and reopening shows whether it happened.
    pub fn drop_table(&self, name: &str) -> Result<()> {
        match self.core().link() {
            Some(link) => self.0.instance.drop_declared(link, name),
            None => self.0.instance.drop_table(name),
        }
    }

    /// Gives a table another name. It keeps its rows, its history and its [version](Self::migrate), and
    /// nothing is copied. Its handles and feeds end as for [`drop_table`](Self::drop_table), so open it again.
    ///
    /// ```
    /// # use anabranch::{Database, types::Counter};
    /// # let db = Database::in_memory();
    /// let hits = db.table::<String, Counter>("hits")?;
    /// db.write(|tx| tx.incr(&hits, "/", 1))?;
    /// db.rename_table("hits", "visits")?;
    /// let visits = db.table::<String, Counter>("visits")?;
    /// assert_eq!(db.snapshot().get(&visits, "/")?, Some(1));
    /// # Ok::<(), anabranch::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::NameTaken`] if there is a table `to`, and otherwise as [`drop_table`](Self::drop_table).
    pub fn rename_table(&self, from: &str, to: &str) -> Result<()> {
        self.core().refuse_on_replica("rename_table")?;
        self.0.instance.rename_table(from, to)
    }
}

impl Instance {
    fn drop_table(&self, name: &str) -> Result<()> {
        self.core.check_writable()?;
        let job = self.job.lock();
        let dropped = self.catalog.change(|_, tables| {
            self.catalog.check_not_migrating(name)?;
            let entry = take(tables, name)?;
            self.amend_manifest(&|manifest, at| manifest.drop_table(entry.info.id, at))?;
            entry.as_open().inspect(|table| table.controls().retire());
            Ok(entry)
        })?;
        drop(job);
        self.dispose_of(&dropped);
        Ok(())
    }

    fn rename_table(&self, from: &str, to: &str) -> Result<()> {
        self.core.check_writable()?;
        check_name(to, "")?;
        let job = self.job.lock();
        let old = self.catalog.change(|_, tables| {
            self.catalog.check_not_migrating(from)?;
            let is_taken = tables.contains_key(to);
            let old = take(tables, from)?;
            if is_taken {
                return Err(Error::NameTaken { table: to.to_owned() });
            }
            let mut new = old.clone();
            to.clone_into(&mut new.info.name);
            self.amend_manifest(&|manifest, _| manifest.put_table(new.info.clone()))?;
            if let Some(table) = old.as_open() {
                table.controls().retire();
                new.contents = Contents::Open(table.under_name(new.info.clone()));
            }
            tables.insert_mut(to.to_owned(), new);
            Ok(old)
        })?;
        drop(job);
        old.as_open().inspect(|table| table.wake_feeds());
        Ok(())
    }

    /// Makes `change` durable after every commit so far. It is given a timestamp that is past those,
    /// and past every checkpoint so far if the caller holds `job`. The caller is changing the catalog.
    pub(super) fn amend_manifest(&self, change: &dyn Fn(&mut Manifest, Timestamp)) -> Result<()> {
        self.core.check_writable()?;
        let Some(journal) = self.core.journal() else { return Ok(()) };
        // Or a crash could keep the drop of a table, and lose the commits that had copied it.
        block_on(journal.sync(self.core.sequencer.now()))?;
        let amended = journal.files.amend(|manifest| {
            manifest.format = Format::LATEST;
            change(manifest, self.core.sequencer.now().next());
        });
        match amended {
            Ok(()) => Ok(()),
            Err(Unpublished::Unchanged(cause)) => Err(cause),
            Err(Unpublished::InDoubt(cause)) => {
                // A commit that was acknowledged now could be to a table that a crash takes away.
                journal.halt(cause.clone());
                Err(Error::OutcomeUnknown { cause: Box::new(cause) })
            }
        }
    }

    /// Finishes with a table that is retired and no longer listed. It runs user code, so hold no lock.
    pub(super) fn dispose_of(&self, entry: &Entry) {
        if let Some(table) = entry.as_open() {
            table.wake_feeds();
            table.controls().discard();
        }
        self.pass_drops();
    }

    /// Moves the clock past the last drop, since a new checkpoint needs a new timestamp.
    pub(super) fn pass_drops(&self) {
        let Some(journal) = self.core.journal() else { return };
        let last = journal.files.read_manifest(|manifest| manifest.dropped_at.last().copied());
        if let Some(last) = last.filter(|last| *last > self.core.sequencer.now()) {
            // The checkpointer tries again.
            let _ = Session::begin_at(&self.core, Role::Reader, last);
        }
    }

    /// Whether a checkpoint at `at` would be the first without some dropped table.
    pub(super) fn can_reclaim(&self, at: Timestamp) -> bool {
        let is_due = |manifest: &Manifest| manifest.dropped_at.iter().any(|it| *it <= at);
        self.core.journal().is_some_and(|journal| journal.files.read_manifest(is_due))
    }
}

fn take(tables: &mut Tables, name: &str) -> Result<Entry> {
    let entry = tables.get(name).cloned();
    tables.remove_mut(name);
    entry.ok_or_else(|| Error::NoSuchTable { table: name.to_owned() })
}
