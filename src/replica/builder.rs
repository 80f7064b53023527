//! A replica's settings, and joining with them.

use std::fmt;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use super::archivist::Archive;
use super::bootstrap::{Bootstrap, MakeSeed};
use super::cache::{Cache, Use};
use super::follower;
use super::log::{Connector, Log, Position};
use super::machine::Machine;
use super::message::{Control, Rules};
use super::node::{Node, Standing, cannot_start, panicked};
use super::outbox::Outbox;
use super::seeding::{Declarations, ExportSeed, first_snapshot};
use crate::database::{Declaration, Host, Seed, check_name};
use crate::sync::{Arc, Mutex, Ordering, Waiters, block_on, surviving_panics, thread};
use crate::types::DataType;
use crate::{Database, Error, Key, Limit, Result, Timestamp};

/// A longer timeout is no different, and could overflow the clock.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);

/// The way to open a [`Database`] that shares its commits with others.
#[derive(Debug)]
pub enum Replica {}

impl Replica {
    /// Starts describing a replica of the cluster that `log` holds. An empty log gets a new one.
    pub fn builder(log: impl Log) -> Builder {
        Builder {
            connector: log.connector(),
            declarations: Declarations::new(),
            directory: None,
            seed: None,
            settings: Database::builder(),
            timeout: Duration::from_secs(30),
            rules: Rules::default(),
            declares_on_use: false,
        }
    }
}

/// The tables and settings with which to join a cluster.
#[must_use = "a builder does nothing until `join`"]
pub struct Builder {
    connector: Connector,
    declarations: Declarations,
    directory: Option<PathBuf>,
    seed: Option<PathBuf>,
    settings: crate::Builder,
    timeout: Duration,
    rules: Rules,
    declares_on_use: bool,
}

impl Builder {
    /// Declares a table, which joining creates if need be. A later declaration of the name replaces this.
    ///
    /// Every replica applies every commit, and needs the types for that. So a replica must declare each
    /// table that has been written, and a table can be written only once every live replica has declared it.
    pub fn table<K: Key, D: DataType>(self, name: &str) -> Self {
        self.declare(Declaration::plain::<K, D>(name), Seed::export::<K, D>)
    }

    /// As [`table`](Self::table), for one that is opened with [`Database::ordered_table`].
    ///
    /// While any live replica has declared it plain, a serializable scan guards the whole table.
    pub fn ordered_table<K: Key + Ord, D: DataType>(self, name: &str) -> Self {
        self.declare(Declaration::ordered::<K, D>(name), Seed::export::<K, D>)
    }

    fn declare(mut self, declaration: Declaration, export: ExportSeed) -> Self {
        self.declarations.insert(declaration.declared.name.clone(), (declaration, export));
        self
    }

    /// Keeps a snapshot in this directory, so that a restart need not download one. If the log is lost,
    /// it can [seed](Self::seed) a new cluster. Each replica needs its own.
    pub fn directory(self, path: impl Into<PathBuf>) -> Self {
        Self { directory: Some(path.into()), ..self }
    }

    /// Founds the cluster with the rows in a closed directory: a plain database, a backup, or a replica's
    /// own. Its rows are not changed.
    ///
    /// Use it once. If the log has a cluster already, joining fails with
    /// [`AlreadyFounded`](super::Divergence::AlreadyFounded).
    pub fn seed(self, path: impl Into<PathBuf>) -> Self {
        Self { seed: Some(path.into()), ..self }
    }

    /// Takes the retention, the feeds' limits, `max_attempts` and the wall clock from `settings`. A replica
    /// holds its data in memory and its log makes it durable, so those that concern the disk do not apply.
    pub fn settings(self, settings: crate::Builder) -> Self {
        Self { settings, ..self }
    }

    /// How long a commit or a wait may take, and joining may go without progress. The default is 30 s,
    /// which outlasts the election of a new leader.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: timeout.min(LONGEST_TIMEOUT), ..self }
    }

    /// Has a cluster that this replica founds forget and expel sooner. It is for our own tests, and no part of the API.
    #[doc(hidden)]
    pub fn rules(self, epoch_commits: u64, snapshot_bytes: u64, lease: Duration) -> Self {
        Self { rules: Rules { epoch_commits, snapshot_bytes, lease, ..self.rules }, ..self }
    }

    /// Has opening a table declare it. It is for our own tests, and no part of the API.
    #[doc(hidden)]
    pub fn declare_on_use(self) -> Self {
        Self { declares_on_use: true, ..self }
    }

    /// Joins the cluster, and returns once this replica shows every commit that had returned on any.
    ///
    /// # Errors
    ///
    /// [`Error::Undeclared`], [`Error::TypeMismatch`] or [`Error::Decode`] if the declarations do not fit the
    /// cluster's tables; [`Error::Log`] if the log refuses us, and [`Error::Unavailable`] if it does not
    /// answer; [`Error::Diverged`]; and for a directory or a seed, those of [`Database::open`].
    pub fn join(self) -> Result<Database> {
        self.start().inspect_err(|cause| tracing::error!(%cause, "cannot join"))
    }

    /// As [`join`](Self::join), on a thread of its own. It needs no particular runtime.
    pub async fn join_async(self) -> Result<Database> {
        let shared = Arc::new((Mutex::new(None), Waiters::default()));
        let joiner = Arc::clone(&shared);
        let join = move || {
            let joined = surviving_panics("joining", || self.join());
            *joiner.0.lock() = Some(joined.unwrap_or_else(|| Err(panicked())));
            joiner.1.wake_all();
        };
        thread::Builder::new()
            .name("anabranch-join".to_owned())
            .spawn(join)
            .map_err(cannot_start)?;
        shared.1.until(0, || shared.0.lock().take()).await
    }

    fn start(mut self) -> Result<Database> {
        self.check_declarations()?;
        let (settings, declarations) = (self.settings.clone(), self.declarations.clone());
        let (seed, rules, disk) = (self.seed.take(), self.rules, settings.clock_and_disk().1);
        let cache = self.directory.as_ref().map(|path| Cache::open(disk, path)).transpose()?;
        let cached = cache.as_ref().map(Cache::read).transpose()?.flatten();
        let (db, mut machine) = self.connect(cache)?;

        let (settings, declarations) = (&settings, &declarations);
        let seed =
            seed.map(|path| move |ledger| first_snapshot(settings, &path, declarations, ledger));
        let seed = seed.as_ref().map(|seed| seed as &MakeSeed<'_>);
        let caught_up_at = Bootstrap::new(cached.as_ref(), rules, seed).run(&mut machine)?;
        // From now on the directory says whose it is, so that a lost log cannot pass for a new cluster.
        if cached.is_none() {
            machine.save(Use::Any);
        }
        drop(cached);

        let node = Arc::clone(&machine.node);
        start_threads(machine)?;
        node.outbox.join_after(caught_up_at);
        await_join(&node, caught_up_at).map(|()| db)
    }

    /// A replica that has applied nothing, and has no threads yet.
    pub(super) fn connect(self, cache: Option<Cache>) -> Result<(Database, Machine)> {
        let Self { connector, declarations, settings, .. } = self;
        let wall_clock = settings.clock_and_disk().0;
        let log = connector.0(Arc::clone(&wall_clock), self.timeout)?;
        let outbox =
            Outbox::new(Arc::clone(&log), declarations.values().map(|it| it.0.declared.clone()));
        let node = Arc::new(Node::new(log, outbox, self.timeout));

        let log_time = Arc::clone(&node.log_time);
        let log_time =
            move || SystemTime::UNIX_EPOCH + Duration::from_nanos(log_time.load(Ordering::Relaxed));
        let settings = settings.wall_clock(move || wall_clock().max(log_time()));
        let declared = declarations.into_iter().map(|(name, it)| (name, it.0)).collect();
        let (db, host) = Host::start(&settings, node.clone(), declared, self.declares_on_use);
        Ok((db, Machine::new(node, host, Arc::new(Archive::new(cache)))))
    }

    fn check_declarations(&self) -> Result<()> {
        let declared: Vec<_> = self.declarations.values().map(|it| it.0.declared.clone()).collect();
        declared.iter().try_for_each(|it| check_name(&it.name, &it.data_type))?;
        let table = declared.last().map(|it| it.name.clone()).unwrap_or_default();
        if Control::Join(declared).encode().len() > Limit::RecordBytes.max() {
            return Err(Error::TooLarge { table, limit: Limit::RecordBytes });
        }
        Ok(())
    }
}

fn start_threads(machine: Machine) -> Result<()> {
    let (node, archive) = (Arc::clone(&machine.node), Arc::clone(&machine.archive));
    let (timer, archivist) = (Arc::clone(&node), Arc::clone(&node));
    let (host, feeds) = (machine.host.clone(), machine.host.clone());
    node.spawn("anabranch-follow", move || follower::run(machine))?;
    node.spawn("anabranch-archive", move || archive.run(&archivist, &host))?;
    node.spawn("anabranch-time", move || {
        timer.keep_time();
        feeds.wake_feeds();
    })
}

/// Each message that brings the replica nearer restarts the timeout.
fn await_join(node: &Node, caught_up_at: Position) -> Result<()> {
    let unwrapped = |error| match error {
        Error::Halted { cause } => *cause,
        other => other,
    };
    let mut position = Position::ZERO;
    loop {
        let progress = |it: &Standing| {
            let is_nearer = it.position > position && it.position <= caught_up_at;
            (it.has_joined || is_nearer).then_some((it.has_joined, it.position))
        };
        match block_on(node.until(Timestamp::ZERO, Some(node.deadline()), progress))
            .map_err(unwrapped)?
        {
            (true, _) => return Ok(()),
            (false, reached) => position = reached,
        }
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("tables", &self.declarations.keys())
            .field("directory", &self.directory)
            .field("timeout", &self.timeout)
            .finish_non_exhaustive()
    }
}
