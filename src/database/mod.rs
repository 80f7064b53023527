//! The database: what a user opens, and the threads that look after it.

mod backup;
mod builder;
mod catalog;
mod checkpoint;
mod compaction;
mod declared;
#[cfg(feature = "replica")]
mod host;
mod instance;
mod lifetime;
mod maintenance;
mod migration;
mod old_row;
mod plan;
mod read_only;
mod relocation;
mod sample;
#[cfg(feature = "replica")]
mod seed;
mod space;
mod stored_rows;
mod tables;
mod transact;
mod waits;

use std::fmt;
use std::path::Path;

pub use builder::Builder;
pub use old_row::OldRow;
pub use transact::Committed;
#[cfg(feature = "replica")]
pub(crate) use {
    catalog::{Declaration, check_name, lacking},
    host::Host,
    seed::Seed,
};

use crate::clock::Role;
use crate::engine::{Core, Session};
use crate::sync::{Arc, Ordering, block_on};
use crate::types::DataType;
use crate::{
    Error, Feed, Isolation, Key, OrderedTable, Result, Snapshot, Stats, Table, Timestamp,
    Transaction,
};
use lifetime::Open;

/// A set of tables with one commit order.
///
/// Clones are cheap and share everything. Dropping the last one [closes](Self::close) the database.
#[derive(Clone)]
pub struct Database(Arc<Open>);

impl Database {
    /// Opens the database in the directory `path`, creating both if need be, with the default
    /// settings: all data in memory, and every commit synced to a journal before it returns.
    ///
    /// # Errors
    ///
    /// As [`Builder::open`].
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::builder().open(path)
    }

    /// A new database that has no files.
    pub fn in_memory() -> Self {
        Self::builder().in_memory()
    }

    /// Starts choosing other settings.
    pub fn builder() -> Builder {
        Builder::default()
    }

    #[inline]
    pub(crate) fn core(&self) -> &Arc<Core> {
        &self.0.core
    }

    /// Opens the table `name`, creating it if need be.
    ///
    /// The first call for a stored table decodes it, and creating one syncs the directory, so open
    /// tables at start-up. Later calls are cheap and give the same table.
    ///
    /// # Errors
    ///
    /// [`Error::TypeMismatch`] if the table has another data type, and [`Error::AlreadyOpen`] if it is
    /// open with other Rust types.
    /// [`Error::Decode`] if what is stored does not fit these; then it may be tried with others.
    /// [`Error::Io`] or [`Error::Corrupt`] if it cannot be read or created.
    /// [`Error::Undeclared`] on a replica that has not declared it.
    pub fn table<K: Key, D: DataType>(&self, name: &str) -> Result<Table<K, D>> {
        match self.core().link() {
            Some(link) => self.0.instance.open_declared(link, name),
            None => self.0.instance.catalog.open(self.core(), name),
        }
    }

    /// As [`table`](Self::table), and keeps the keys in order too.
    ///
    /// The first call moves the table's contents into a tree, and its reads and commits wait for that.
    /// Handles from [`table`](Self::table) go on working. The order is not stored, so any
    /// table may be ordered in one run and not in the next.
    pub fn ordered_table<K: Key + Ord, D: DataType>(
        &self,
        name: &str,
    ) -> Result<OrderedTable<K, D>> {
        let table = self.table(name)?.into_ordered();
        self.core().link().map_or(Ok(()), |link| self.0.instance.note_ordered(link, name))?;
        Ok(table)
    }

    /// Begins a transaction at [`Isolation::Causal`]. It sees every commit that has returned.
    #[inline]
    pub fn begin(&self) -> Transaction {
        self.begin_with(Isolation::Causal)
    }

    /// Begins a transaction at the given level. It sees every commit that has returned.
    #[inline]
    pub fn begin_with(&self, isolation: Isolation) -> Transaction {
        Transaction::new(Session::begin(self.core(), Role::Writer), isolation)
    }

    /// Begins a causal transaction that sees exactly the commits below `timestamp`.
    ///
    /// If that is ahead of the clock, the clock moves there, and under `Sync` this blocks until the
    /// move is on disk.
    ///
    /// # Errors
    ///
    /// [`Error::SnapshotTooOld`] or [`Error::TimestampTooLarge`].
    pub fn begin_at(&self, timestamp: impl Into<Timestamp>) -> Result<Transaction> {
        self.begin_at_with(timestamp, Isolation::Causal)
    }

    /// As [`begin_at`](Self::begin_at), at the given level.
    pub fn begin_at_with(
        &self,
        timestamp: impl Into<Timestamp>,
        isolation: Isolation,
    ) -> Result<Transaction> {
        Ok(Transaction::new(
            Session::begin_at(self.core(), Role::Writer, timestamp.into())?,
            isolation,
        ))
    }

    /// The present, for reading. It shows every commit that has returned.
    #[inline]
    pub fn snapshot(&self) -> Snapshot {
        Snapshot(Session::begin(self.core(), Role::Reader))
    }

    /// The snapshot that shows exactly the commits below `timestamp`, so not one at `timestamp`.
    ///
    /// ```
    /// # use anabranch::{Database, Retention, types::Counter};
    /// let db = Database::builder().retention(Retention::Everything).in_memory();
    /// let hits = db.table::<u8, Counter>("hits")?;
    /// let mut tx = db.begin();
    /// tx.incr(&hits, &0, 1)?;
    /// let committed = tx.commit()?;
    ///
    /// assert_eq!(db.snapshot_at(committed)?.get(&hits, &0)?, None);
    /// assert_eq!(db.snapshot_after(committed)?.get(&hits, &0)?, Some(1));
    /// # Ok::<(), anabranch::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::FutureSnapshot`], or [`Error::SnapshotTooOld`] beyond the
    /// [retention](Builder::retention), which by default is the present alone.
    pub fn snapshot_at(&self, timestamp: impl Into<Timestamp>) -> Result<Snapshot> {
        let timestamp = self.check_reached(timestamp.into())?;
        Session::begin_at(self.core(), Role::Reader, timestamp).map(Snapshot)
    }

    /// The earliest snapshot that shows the commit at `timestamp`.
    ///
    /// To see a commit and whatever has followed it, [`snapshot`](Self::snapshot) is enough.
    ///
    /// `timestamp` may also be the present, which is what a commit that wrote nothing returns. The
    /// clock then moves on by one, as for [`begin_at`](Self::begin_at).
    ///
    /// # Errors
    ///
    /// As [`snapshot_at`](Self::snapshot_at).
    pub fn snapshot_after(&self, timestamp: impl Into<Timestamp>) -> Result<Snapshot> {
        let timestamp = self.check_reached(timestamp.into())?;
        // On a replica no commit has a timestamp that the clock ever stands at.
        let latest = self.core().link().map_or(timestamp.next(), |_| self.core().now());
        Session::begin_at(self.core(), Role::Reader, timestamp.next().min(latest)).map(Snapshot)
    }

    fn check_reached(&self, requested: Timestamp) -> Result<Timestamp> {
        let clock = self.core().sequencer.now();
        if requested > clock {
            Err(Error::FutureSnapshot { requested, clock })
        } else {
            Ok(requested)
        }
    }

    /// A snapshot, and a feed of exactly the commits to `table` that the snapshot does not show.
    ///
    /// Drop the snapshot if only the changes matter. Under `Sync` this may block for one sync.
    ///
    /// ```
    /// # use anabranch::{Database, Isolation, types::Counter};
    /// # let db = Database::in_memory();
    /// let hits = db.table::<String, Counter>("hits")?;
    /// db.transact(Isolation::Causal, |tx| tx.incr(&hits, "/", 1))?;
    ///
    /// let (snapshot, mut feed) = db.watch(&hits)?;
    /// db.transact(Isolation::Causal, |tx| tx.incr(&hits, "/", 1))?;
    /// assert_eq!(snapshot.get(&hits, "/")?, Some(1));
    /// assert_eq!(feed.recv()?.changes, [("/".to_owned(), Some(2))]);
    /// # Ok::<(), anabranch::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::ForeignTable`], [`Error::Halted`] or [`Error::Closed`].
    pub fn watch<K: Key, D: DataType>(
        &self,
        table: &Table<K, D>,
    ) -> Result<(Snapshot, Feed<K, D>)> {
        block_on(self.watch_async(table))
    }

    /// As [`watch`](Self::watch), without blocking the thread.
    pub async fn watch_async<K: Key, D: DataType>(
        &self,
        table: &Table<K, D>,
    ) -> Result<(Snapshot, Feed<K, D>)> {
        Feed::open(self.core(), table, self.0.feed_limits).await
    }

    /// Returns once every commit that has returned is on disk. Only
    /// [`Durability::Periodic`](crate::Durability::Periodic) needs it.
    ///
    /// # Errors
    ///
    /// [`Error::Halted`] if the journal has failed, or [`Error::Closed`].
    pub fn sync(&self) -> Result<()> {
        block_on(self.sync_async())
    }

    /// As [`sync`](Self::sync), without blocking the thread. Dropping the future does no harm.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use anabranch::{Database, Durability, Isolation, types::Counter};
    /// # pollster::block_on(async {
    /// # let dir = tempfile::tempdir().unwrap();
    /// let db = Database::builder().durability(Durability::Periodic(Duration::from_secs(60))).open(&dir)?;
    /// let hits = db.table::<String, Counter>("hits")?;
    /// db.transact_async(Isolation::Causal, |tx| tx.incr(&hits, "/", 1)).await?;
    /// db.sync_async().await?;
    /// assert_eq!(db.stats().syncs, 1);
    /// # Ok::<(), anabranch::Error>(())
    /// # }).unwrap();
    /// ```
    pub async fn sync_async(&self) -> Result<()> {
        let core = self.core();
        core.check_open()?;
        match core.journal() {
            Some(journal) => journal.sync(core.sequencer.now()).await,
            None => Ok(()),
        }
    }

    /// Writes the oldest retained snapshot to a checkpoint, and removes the journal before it.
    ///
    /// The database does this by itself as the journal grows; calling it makes the next opening
    /// quicker. Commits go on meanwhile. In memory, or when everything is retained, it has nothing to do.
    /// A replica publishes a snapshot, and trims its log. The journal store leaves alone the large parts of the last checkpoint that are mostly live.
    ///
    /// # Errors
    ///
    /// [`Error::Io`] and the like. A failed checkpoint loses nothing. If an old file cannot be removed,
    /// the checkpoint is in force and the others are gone. [`Error::Corrupt`] or [`Error::MissingFile`]
    /// if the database still has a damaged file that it knows of, and so would not open again.
    pub fn checkpoint(&self) -> Result<()> {
        match self.core().link() {
            Some(link) => self.core().check_open().and_then(|()| link.checkpoint()),
            None => self.0.instance.checkpoint(checkpoint::OnClose::Cancel)?,
        }
    }

    /// Copies the database to the empty or missing directory `path`, where it opens as a database.
    ///
    /// The copy is one consistent snapshot, with every commit that returned before the call, and is
    /// durable when this returns. Commits go on meanwhile. A database with a directory passes on its
    /// retained history; one in memory, only the present.
    ///
    /// ```
    /// # use anabranch::{Database, Isolation, types::Counter};
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = Database::in_memory();
    /// let hits = db.table::<String, Counter>("hits")?;
    /// db.transact(Isolation::Causal, |tx| tx.incr(&hits, "/", 1))?;
    /// db.backup(&dir)?;
    ///
    /// let copy = Database::open(&dir)?;
    /// assert_eq!(copy.snapshot().get(&copy.table::<String, Counter>("hits")?, "/")?, Some(1));
    /// # Ok::<(), anabranch::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::ForeignFile`] if `path` is not empty, [`Error::Encode`] if a database in memory holds
    /// what would not read back, [`Error::Io`] and the like. A copy that was
    /// cut short does not open; remove it before trying again.
    pub fn backup(&self, path: impl AsRef<Path>) -> Result<()> {
        self.0.instance.backup(path.as_ref())
    }

    /// Removes overdue keys, and drops the versions that nothing can read any more, now rather than within the next moment.
    ///
    /// A service never needs this. It serves tests and measurements of memory.
    pub fn collect_garbage(&self) {
        let (core, instance) = (self.core(), &self.0.instance);
        if instance.sweep() {
            // Each batch removes a key, so this ends however many others go on adding.
            for _ in (0..core.counts().keys).take_while(|_| instance.sweep()) {}
            // The removals must show before what they replaced can go. A failure has been logged.
            let _ = block_on(core.reach(core.sequencer.now()));
        }
        instance.collect_garbage();
    }

    /// The database's figures. It is cheap, and holds up no commit.
    ///
    /// ```
    /// # use anabranch::{Database, Isolation, types::Balance};
    /// # let db = Database::in_memory();
    /// let stock = db.table::<String, Balance>("stock")?;
    /// db.transact(Isolation::Causal, |tx| tx.incr(&stock, "kettle", 1))?;
    /// assert!(db.transact(Isolation::Causal, |tx| tx.incr(&stock, "kettle", -2)).is_err());
    ///
    /// let stats = db.stats();
    /// assert_eq!((stats.commits, stats.refusals.insufficient, stats.keys), (1, 1, 1));
    /// # Ok::<(), anabranch::Error>(())
    /// ```
    pub fn stats(&self) -> Stats {
        let (core, instance) = (self.core(), &self.0.instance);
        let mut stats = core.counts();
        (stats.open_snapshots, stats.oldest_snapshot_age) = core.registry.census();
        stats.checkpoints = instance.checkpoints.load(Ordering::Relaxed);
        stats.failed_checkpoints = instance.failed_checkpoints.load(Ordering::Relaxed);
        if let Some(files) = core.files() {
            stats.journal_bytes = files.journal_bytes();
            stats.checkpoint_bytes = files.checkpoint_bytes();
        }
        if let Some(journal) = core.journal() {
            stats.syncs = journal.syncs.load(Ordering::Relaxed);
            let synced_commits = journal.synced_commits.load(Ordering::Relaxed);
            stats.commits_per_sync = synced_commits as f64 / stats.syncs.max(1) as f64;
        }
        core.link().inspect(|link| link.report(&mut stats));
        stats
    }

    /// Syncs what has been committed, and frees the directory, for this handle and all its clones.
    ///
    /// Commits that are under way finish; later ones fail with [`Error::Closed`]. Snapshots and
    /// transactions may still read, except what the journal store would have to fetch from disk.
    /// Dropping the last handle does the same, but cannot report a failure.
    ///
    /// # Errors
    ///
    /// [`Error::Halted`] if the journal failed, now or earlier, or a replica has halted. The directory is
    /// freed all the same.
    pub fn close(&self) -> Result<()> {
        self.0.close()
    }
}

impl Builder {
    /// A new database that has no files. It uses the map store, and the settings that concern the
    /// disk do not apply.
    pub fn in_memory(self) -> Database {
        Database(Arc::new(self.start_in_memory()))
    }

    /// Opens the database in the directory `path`, creating both if need be.
    ///
    /// After a crash it recovers a prefix of the commit order that holds every acknowledged commit.
    /// If the disk is too full for that, it opens for reading, and writes give [`Error::Halted`].
    ///
    /// # Errors
    ///
    /// [`Error::Locked`], [`Error::ForeignFile`], [`Error::UnsupportedFormat`],
    /// [`Error::Corrupt`] and [`Error::MissingFile`], all of which
    /// leave the data untouched; or [`Error::Io`].
    pub fn open(self, path: impl AsRef<Path>) -> Result<Database> {
        let path = path.as_ref();
        let open = self.start_at(path).inspect_err(
            |cause| tracing::error!(directory = %path.display(), %cause, "cannot open"),
        )?;
        Ok(Database(Arc::new(open)))
    }
}

impl fmt::Debug for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = self.core().files().map(|files| files.dir.path());
        f.debug_struct("Database").field("path", &path).field("clock", &self.core().now()).finish()
    }
}
