//! The small database that every test of the whole engine starts from.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use anabranch_loom::types::Balance;
use anabranch_loom::{
    Builder, Database, Durability, OrderedTable, Result, Snapshot, StoreKind, Table, Timestamp,
    Transaction,
};

use super::clock;
use super::disk::{Image, MemoryDisk};
use super::explore::{Preemptions, explore};
use super::history::Key::{A, B};
use super::history::{Contents, Key, SEED};

const DIRECTORY: &str = "/db";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The map store alone.
    Map,
    /// The journal store under `Sync`, with no cache, so that each lookup goes to the journal.
    Journal,
    /// The map store and the journal under `Sync`.
    Composed,
    /// The same under `Periodic`, with an interval that never passes.
    Periodic,
}

/// How the first table keeps its keys. The second is always plain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    Plain,
    /// One full leaf, `[A B]`.
    Ordered,
    /// The same, and a script's transactions also insert a lower key, which moves both to a new leaf.
    Splitting,
    /// `[filler] [deleted A] [filler B] [filler]`, and scripts race with a collector too. That
    /// removes the deleted key, and moves `A` into the first leaf.
    Merging,
}

/// What a test runs on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Store {
    pub kind: Kind,
    pub layout: Layout,
    pub is_long: bool,
}

impl Store {
    /// For a race with so many steps that the higher bounds would take too long.
    pub fn long(self) -> Self {
        Self { is_long: true, ..self }
    }

    /// The bound for two racers, of which `writers` write or sync. Each of those may block on the
    /// appender, and a switch away from a blocked thread is not counted, so the schedules multiply.
    pub fn preemptions(self, writers: usize) -> Preemptions {
        Preemptions::AtMost(match (self.kind, self.layout, writers) {
            (Kind::Map, Layout::Plain, _) if !self.is_long => 3,
            (Kind::Map, Layout::Plain | Layout::Ordered | Layout::Splitting, _) => 2,
            (Kind::Composed | Kind::Periodic, Layout::Plain, 0 | 1) if !self.is_long => 2,
            _ => 1,
        })
    }

    pub fn syncs_each_commit(self) -> bool {
        matches!(self.kind, Kind::Journal | Kind::Composed)
    }
}

impl Kind {
    fn open(self, builder: Builder) -> Result<Database> {
        let never = Duration::from_secs(365 * 24 * 60 * 60);
        match self {
            Self::Map => Ok(builder.in_memory()),
            Self::Journal => builder.store(StoreKind::Journal).cache_bytes(0).open(DIRECTORY),
            Self::Composed => builder.open(DIRECTORY),
            Self::Periodic => builder.durability(Durability::Periodic(never)).open(DIRECTORY),
        }
    }
}

pub struct World {
    pub store: Store,
    pub db: Database,
    pub disk: MemoryDisk,
    pub main: Table<u8, Balance>,
    ordered: Option<OrderedTable<u8, Balance>>,
    pub other: Table<u8, Balance>,
}

impl World {
    /// A database in which [`SEED`] was committed at 0 and synced, so that the clock is at 1.
    pub fn new(store: Store) -> Arc<Self> {
        let world = Self::open(store, MemoryDisk::default());
        let mut seed = world.db.begin();
        for (key, value) in SEED {
            seed.put(world.table(key), &key.id(), value).unwrap();
        }
        if store.layout == Layout::Merging {
            // The leaves depend on the order of these.
            for filler in [A.id() + 2, B.id() + 2, 0] {
                seed.put(&world.main, &filler, 0).unwrap();
            }
            seed.delete(&world.main, &2).unwrap();
        }
        seed.commit().unwrap();
        world.db.sync().unwrap();
        world.disk.take_images();
        Arc::new(world)
    }

    fn open(store: Store, disk: MemoryDisk) -> Self {
        let builder = Database::builder().simulated(Arc::new(disk.clone())).wall_clock(clock::now);
        let db = store.kind.open(builder).unwrap();
        let ordered = (store.layout != Layout::Plain).then(|| db.ordered_table("main").unwrap());
        let (main, other) = (db.table("main").unwrap(), db.table("other").unwrap());
        Self { store, db, disk, main, ordered, other }
    }

    pub fn ordered(&self) -> &OrderedTable<u8, Balance> {
        self.ordered.as_ref().expect("only an ordered table has ranges")
    }

    pub fn table(&self, key: Key) -> &Table<u8, Balance> {
        if key == Key::X { &self.other } else { &self.main }
    }

    /// A transaction that has only to commit.
    pub fn incrementing(&self, key: Key, amount: i64) -> Transaction {
        let mut tx = self.db.begin();
        tx.incr(self.table(key), &key.id(), amount).unwrap();
        tx
    }

    pub fn read(&self, snapshot: &Snapshot, key: Key) -> Option<i64> {
        snapshot.get(self.table(key), &key.id()).unwrap()
    }

    /// What a new snapshot shows.
    pub fn contents(&self) -> Contents {
        let snapshot = self.db.snapshot();
        let values = Key::ALL.map(|key| self.read(&snapshot, key));
        Contents { clock: snapshot.timestamp().get(), values }
    }

    /// What reopening would find if the power failed at this very moment.
    pub fn after_crash(&self) -> Contents {
        recover(self.disk.image())
    }

    /// The same for each moment since the last call.
    pub fn after_each_crash(&self) -> Vec<Contents> {
        self.disk.take_images().into_iter().map(recover).collect()
    }

    /// Whether the commit at `ct` would survive a power failure at this very moment.
    pub fn has_synced(&self, ct: Timestamp) -> bool {
        self.after_crash().clock > ct.get()
    }
}

/// Opens `image` with the engine's own recovery, once for all the executions that produce it.
fn recover(image: Image) -> Contents {
    static KNOWN: Mutex<BTreeMap<Image, Contents>> = Mutex::new(BTreeMap::new());
    if let Some(contents) = KNOWN.lock().unwrap().get(&image) {
        return *contents;
    }
    let (copy, store) = (image.clone(), store!(composed));
    let reopen = move || World::open(store, MemoryDisk::holding(&copy)).contents();
    // A model of its own with no race in it, and so a real thread of its own.
    let found = thread::spawn(|| explore(Preemptions::AtMost(0), reopen)).join().unwrap();
    let contents = *found.first().unwrap();
    KNOWN.lock().unwrap().insert(image, contents);
    contents
}
