//! A database's settings, and opening one with them.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;
use std::time::{Instant, SystemTime};

use super::catalog::Catalog;
use super::instance::Instance;
use super::lifetime::Open;
use super::sample::Sample;
use crate::clock::{RetentionWindow, WallClock};
use crate::directory::{Directory, Files, Gather, Recovered, Viewed, freeze_prefix, recover, view};
use crate::disk::{Disk, Lock, OsDisk};
use crate::engine::{Core, Durable, FeedLimits, ReadOnly};
use crate::format::frame::Record;
use crate::format::manifest::Manifest;
use crate::format::{Position, TableId, TableInfo};
use crate::journal::{Journal, SegmentSize};
use crate::store::{RecordSource, StoredRecords};
use crate::sync::Arc;
use crate::time::Time;
use crate::{Durability, Error, Result, Retention, StoreKind, Timestamp};

const SMALL_LAYERS_PER_SEGMENT: u64 = 16;

/// The settings with which to open a [`Database`](crate::Database).
///
/// ```
/// use std::time::Duration;
/// use anabranch::{Database, Durability, Retention};
///
/// # let dir = tempfile::tempdir().unwrap();
/// let db = Database::builder()
///     .durability(Durability::Periodic(Duration::from_millis(100)))
///     .retention(Retention::For(Duration::from_secs(60)))
///     .open(&dir)?;
/// # Ok::<(), anabranch::Error>(())
/// ```
#[derive(Clone)]
#[must_use = "a builder does nothing until `open` or `in_memory`"]
pub struct Builder {
    durability: Durability,
    retention: Option<Retention>,
    store: StoreKind,
    segment_size: SegmentSize,
    cache_bytes: usize,
    feed_limits: FeedLimits,
    max_attempts: u32,
    wall_clock: WallClock,
    disk: Arc<dyn Disk>,
    /// Whether threads collect and checkpoint by themselves.
    maintained: bool,
}

impl Default for Builder {
    fn default() -> Self {
        Self {
            durability: Durability::default(),
            retention: None,
            store: StoreKind::default(),
            segment_size: SegmentSize { bytes: 16 << 20, grows: true },
            cache_bytes: 64 << 20,
            feed_limits: FeedLimits { changes: 1 << 16, bytes: 64 << 20 },
            max_attempts: 1000,
            wall_clock: Arc::new(SystemTime::now),
            disk: Arc::new(OsDisk),
            maintained: true,
        }
    }
}

impl Builder {
    /// When commits reach the disk. The default is [`Durability::Sync`].
    pub fn durability(self, durability: Durability) -> Self {
        Self { durability, ..self }
    }

    /// How much of the past can be read. A new database has [`Retention::Latest`].
    ///
    /// The directory remembers this, and an opening that does not set it keeps it. So history is
    /// dropped only after someone has asked for less.
    pub fn retention(self, retention: Retention) -> Self {
        Self { retention: Some(retention), ..self }
    }

    /// Where lookups find their values. The default is [`StoreKind::Map`].
    ///
    /// [`StoreKind::Journal`] with no [`retention`](Self::retention) sets the directory's to everything,
    /// so a service should name one at each opening.
    pub fn store(self, store: StoreKind) -> Self {
        Self { store, ..self }
    }

    /// The size at which a journal segment is finished. The default is 16 MiB. Under the journal store,
    /// it grows to an eighth of the journal, up to 1 GiB.
    ///
    /// Only finished segments can be removed, so this also sets how often a small database checkpoints.
    pub fn segment_bytes(self, segment_bytes: u64) -> Self {
        Self { segment_size: SegmentSize { bytes: segment_bytes, grows: false }, ..self }
    }

    /// The size of the journal store's cache, counted in encoded bytes, plus 256 for each value. The default is 64 MiB.
    ///
    /// Make it at least 16 times the largest value that is often used. Zero turns it off.
    pub fn cache_bytes(self, cache_bytes: usize) -> Self {
        Self { cache_bytes, ..self }
    }

    /// How many changed keys may wait for a [`Feed`](crate::Feed) before it has lagged. The default
    /// is 65,536. One larger transaction may wait besides.
    pub fn feed_capacity(self, changes: usize) -> Self {
        Self { feed_limits: FeedLimits { changes, ..self.feed_limits }, ..self }
    }

    /// The same in bytes, going by the encoded size of keys and values. The default is 64 MiB.
    ///
    /// All the feeds of a table share what waits, so this bounds them together.
    pub fn feed_bytes(self, bytes: usize) -> Self {
        Self { feed_limits: FeedLimits { bytes, ..self.feed_limits }, ..self }
    }

    /// How many times [`transact`](crate::Database::transact) runs its closure before it returns the
    /// conflict. The default is 1,000, which takes a few seconds. It always runs it once.
    pub fn max_attempts(self, max_attempts: u32) -> Self {
        Self { max_attempts, ..self }
    }

    /// The time by which [deadlines](crate::Transaction::expire) are judged, so that a test need not
    /// sleep. The default is [`SystemTime::now`]. It must be quick, and must not use the database.
    ///
    /// If it goes back, the database's time stands still until it has caught up.
    ///
    /// ```
    /// use std::sync::{Arc, Mutex};
    /// use std::time::{Duration, SystemTime};
    /// use anabranch::{Database, types::Counter};
    ///
    /// let now = Arc::new(Mutex::new(SystemTime::UNIX_EPOCH + Duration::from_secs(1)));
    /// let read = Arc::clone(&now);
    /// let db = Database::builder().wall_clock(move || *read.lock().unwrap()).in_memory();
    /// let hits = db.table::<u8, Counter>("hits")?;
    /// db.write(|tx| tx.incr(&hits, &0, 1).and(tx.expire(&hits, &0, Duration::from_secs(60))))?;
    ///
    /// *now.lock().unwrap() += Duration::from_secs(60);
    /// assert_eq!(db.snapshot().get(&hits, &0)?, None);
    /// # Ok::<(), anabranch::Error>(())
    /// ```
    pub fn wall_clock(self, now: impl Fn() -> SystemTime + Send + Sync + 'static) -> Self {
        Self { wall_clock: Arc::new(now), ..self }
    }

    /// Leaves collecting, sweeping and checkpointing to the caller, so that our own tests know of every
    /// commit. It is no part of the API.
    #[doc(hidden)]
    pub fn unmaintained(self) -> Self {
        Self { maintained: false, ..self }
    }

    /// Uses `disk` for every file, and leaves collecting and checkpointing to the caller, so that a
    /// test decides all that happens.
    #[cfg(any(test, anabranch_loom))]
    pub fn simulated(self, disk: Arc<dyn Disk>) -> Self {
        Self { disk, maintained: false, ..self }
    }

    /// Undoes the second half of [`simulated`](Self::simulated).
    #[cfg(all(test, not(anabranch_loom)))]
    pub(crate) fn maintained(self) -> Self {
        Self { maintained: true, ..self }
    }

    pub(super) fn start_in_memory(&self) -> Open {
        self.start_without_files(self.core_in_memory(), Catalog::default())
    }

    #[cfg(feature = "replica")]
    pub(crate) fn clock_and_disk(&self) -> (WallClock, Arc<dyn Disk>) {
        (Arc::clone(&self.wall_clock), Arc::clone(&self.disk))
    }

    /// Settings that change nothing in a directory.
    #[cfg(feature = "replica")]
    pub(super) fn for_seed(&self) -> Self {
        let (wall_clock, disk) = self.clock_and_disk();
        Self { wall_clock, disk, maintained: false, ..Self::default() }
    }

    pub(super) fn core_in_memory(&self) -> Core {
        let window = RetentionWindow::new(self.retention.unwrap_or_default(), Timestamp::ZERO);
        Core::new(Timestamp::ZERO, Arc::clone(&self.wall_clock), window, None)
    }

    pub(super) fn start_without_files(&self, core: Core, catalog: Catalog) -> Open {
        let instance = Instance::new(core, catalog, Sample::default(), Arc::clone(&self.disk), 0);
        let open = Open::new(instance, None, self.feed_limits, self.max_attempts);
        // Committers collect too, so without the thread only an idle database keeps some garbage.
        if let Err(cause) = open.start_threads(self.maintained) {
            tracing::warn!(%cause, "cannot start the collector thread");
        }
        open
    }

    pub(super) fn start_at(&self, path: &Path) -> Result<Open> {
        let (started, retention) = (Instant::now(), self.chosen_retention());
        let dir = Directory::create(Arc::clone(&self.disk), path)?;
        let Recovered { lock, files, end, records, halted } =
            recover::<Gathered>(dir.clone(), retention)?;

        let manifest = files.manifest();
        let window = records.window(&manifest, retention, end.clock);
        let grows = self.segment_size.grows && self.store == StoreKind::Journal;
        let segment_size = SegmentSize { grows, ..self.segment_size };
        let journal = Journal::open(files, end, self.durability, segment_size)?;
        halted.into_iter().for_each(|cause| journal.halt(cause));
        let durable = Durable {
            records: self.record_source(&journal.files),
            journal: Arc::new(journal),
            durability: self.durability,
        };
        let core = Core::new(end.clock, Arc::clone(&self.wall_clock), window, Some(durable));
        let open = self.start(core, manifest.tables, records, Some(lock), &dir)?;
        tracing::info!(
            directory = %dir.path().display(),
            clock = %end.clock,
            segments = manifest.segments.len(),
            elapsed = ?started.elapsed(),
            "recovered",
        );
        Ok(open)
    }

    pub(super) fn start_read_only(&self, path: &Path) -> Result<Open> {
        let retention = self.chosen_retention();
        let dir = Directory::existing(Arc::clone(&self.disk), path)?;
        let frozen = freeze_prefix(&dir)?;
        let Viewed { files, end, records } = view::<Gathered>(&frozen, retention)?;

        let manifest = files.manifest();
        let window = records.window(&manifest, retention, end.clock);
        let mut core = Core::new(end.clock, Arc::clone(&self.wall_clock), window, None);
        let source = self.record_source(&files);
        core.read_only = Some(Box::new(ReadOnly { frozen, files, end, records: source }));
        self.start(core, manifest.tables, records, None, &dir)
    }

    /// `None` leaves it to the directory.
    fn chosen_retention(&self) -> Option<Retention> {
        self.retention.or((self.store == StoreKind::Journal).then_some(Retention::Everything))
    }

    fn record_source(&self, files: &Files) -> Option<Arc<RecordSource>> {
        (self.store == StoreKind::Journal)
            .then(|| Arc::new(RecordSource::new(Arc::clone(&files.data), self.cache_bytes)))
    }

    fn start(
        &self,
        core: Core,
        tables: Vec<TableInfo>,
        mut records: Gathered,
        lock: Option<Box<dyn Lock>>,
        dir: &Directory,
    ) -> Result<Open> {
        if records.has_deadlines {
            core.timeline.start();
            core.advance_time();
        }
        if let Some(files) = core.files() {
            records.by_table.values_mut().for_each(|stored| stored.hold(&files.data));
        }
        let catalog = Catalog::recovered(tables, records.by_table);
        let instance = Instance::new(
            core,
            catalog,
            records.sample,
            Arc::clone(&self.disk),
            self.segment_size.bytes / SMALL_LAYERS_PER_SEGMENT,
        );
        let open = Open::new(instance, lock, self.feed_limits, self.max_attempts);
        open.start_threads(self.maintained).map_err(Error::io("start a thread for", dir.path()))?;
        Ok(open)
    }
}

/// What an opening keeps of the records that it recovers.
struct Gathered {
    horizon: Timestamp,
    by_table: BTreeMap<TableId, StoredRecords>,
    sample: Sample,
    has_deadlines: bool,
}

impl Gathered {
    fn window(
        &self,
        manifest: &Manifest,
        retention: Option<Retention>,
        clock: Timestamp,
    ) -> RetentionWindow {
        let retention = retention.unwrap_or(manifest.retention);
        let window = RetentionWindow::new(retention, self.horizon.min(clock));
        manifest.segments.iter().for_each(|segment| window.observe(segment.start, segment.age()));
        window
    }
}

impl Gather for Gathered {
    fn new(horizon: Timestamp) -> Self {
        Self { horizon, by_table: BTreeMap::new(), sample: Sample::default(), has_deadlines: false }
    }

    fn push(&mut self, record: &Record<'_>, batch: &Position) {
        self.by_table.entry(record.update.table).or_default().push(record, batch, self.horizon);
        self.has_deadlines |= record.update.deadline != Time::NEVER;
        if record.stamps.ct < self.horizon {
            self.sample.push(&record.update);
        }
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("durability", &self.durability)
            .field("retention", &self.retention)
            .field("store", &self.store)
            .finish_non_exhaustive()
    }
}
