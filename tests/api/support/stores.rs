//! Runs one test on each kind of database.

use std::io::{self, Write};
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use std::{process, thread};

use anabranch::replica::{self, MemoryLog};
use anabranch::{Builder, Database, Durability, Retention, StoreKind};
use tempfile::TempDir;

use super::PATIENCE;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Store {
    /// The one replica on a log in memory.
    Replica,
    Memory,
    MapSync,
    MapPeriodic,
    JournalSync,
    /// Unlike the other two, it keeps only the present.
    JournalTinyCache,
    JournalUncached,
}

use Store::{
    JournalSync, JournalTinyCache, JournalUncached, MapPeriodic, MapSync, Memory, Replica,
};

impl Store {
    pub const ALL: &[Self] =
        &[Replica, Memory, MapSync, MapPeriodic, JournalSync, JournalTinyCache, JournalUncached];
    /// Those that decide a commit on its caller's thread, and whose clock a caller may move.
    pub const LOCAL: &[Self] = Self::ALL.split_at(1).1;
    pub const ON_DISK: &[Self] = Self::ALL.split_at(2).1;
    /// Those that collect old versions.
    pub const COLLECTING: &[Self] = &[Memory, MapSync, MapPeriodic, JournalTinyCache];
    pub const COLLECTING_ON_DISK: &[Self] = Self::COLLECTING.split_at(1).1;
    pub const MAPS: &[Self] = &[Memory, MapSync, MapPeriodic];
    pub const MAPS_ON_DISK: &[Self] = &[MapSync, MapPeriodic];
    /// The maps on which one thread can commit a million times.
    pub const QUICK_MAPS: &[Self] = &[Memory, MapPeriodic];
    pub const JOURNALS: &[Self] = &[JournalSync, JournalTinyCache, JournalUncached];
    pub const SYNCED: &[Self] = &[MapSync, JournalSync];
    /// Those on which a commit does not wait for the disk.
    pub const UNSYNCED: &[Self] = &[Memory, MapPeriodic, JournalTinyCache, JournalUncached];

    pub fn builder(self) -> Builder {
        let periodic = Durability::Periodic(Duration::from_millis(20));
        let map = Database::builder();
        let journal = Database::builder().store(StoreKind::Journal);
        match self {
            Replica | Memory | MapSync => map,
            MapPeriodic => map.durability(periodic),
            JournalSync => journal,
            JournalTinyCache => {
                journal.durability(periodic).cache_bytes(4 << 10).retention(Retention::Latest)
            }
            JournalUncached => journal.durability(periodic).cache_bytes(0),
        }
    }
}

pub struct Fixture {
    pub db: Database,
    pub store: Store,
    builder: Builder,
    dir: TempDir,
    log: MemoryLog,
}

impl Fixture {
    pub fn path(&self) -> &Path {
        self.dir.path()
    }

    /// Closes the database and opens it again. One in memory carries on, so that a test can check
    /// "after reopening" on every store. So does a replica, which could not say beforehand what its tables are.
    pub fn reopen(&self) -> Database {
        if matches!(self.store, Memory | Replica) {
            return self.db.clone();
        }
        self.db.close().unwrap();
        self.open()
    }

    pub fn open(&self) -> Database {
        open(self.store, self.builder.clone(), self.path(), &self.log)
    }
}

fn open(store: Store, builder: Builder, dir: &Path, log: &MemoryLog) -> Database {
    if store != Replica {
        return builder.open(dir).unwrap();
    }
    let replica = replica::Replica::builder(log.clone()).settings(builder).declare_on_use();
    replica.timeout(PATIENCE).join().unwrap()
}

pub fn on_every_store(test: impl Fn(&Database, &Fixture)) {
    on(Store::ALL, test);
}

pub fn on(stores: &[Store], test: impl Fn(&Database, &Fixture)) {
    on_with(stores, |builder| builder, test);
}

/// Runs `test` on a new database of each of `stores`, with these further settings.
pub fn on_with(
    stores: &[Store],
    settings: impl Fn(Builder) -> Builder,
    test: impl Fn(&Database, &Fixture),
) {
    for &store in stores {
        run(store, settings(store.builder()), &test);
    }
}

fn run(store: Store, builder: Builder, test: &dyn Fn(&Database, &Fixture)) {
    println!("on {store:?}");
    let _watchdog = watchdog(store);
    let (dir, log) = (tempfile::tempdir().unwrap(), MemoryLog::new());
    let db = match store {
        Memory => builder.clone().in_memory(),
        _ => open(store, builder.clone(), dir.path(), &log),
    };
    let fixture = Fixture { db, store, builder, dir, log };
    test(&fixture.db, &fixture);
}

/// Ends the process unless the result is dropped in time, since a deadlocked test cannot fail itself.
fn watchdog(store: Store) -> mpsc::Sender<()> {
    let test = thread::current().name().unwrap_or_default().to_owned();
    let (alive, dropped) = mpsc::channel();
    thread::spawn(move || {
        if dropped.recv_timeout(3 * PATIENCE) == Err(RecvTimeoutError::Timeout) {
            // `eprintln!` would be captured, and lost with the process.
            writeln!(io::stderr(), "{test} hangs on {store:?}").unwrap();
            process::exit(1);
        }
    });
    alive
}
