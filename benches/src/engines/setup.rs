//! The list of engines and settings that make up the rows of a comparison.

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::{Config, Engine, anabranch, fjall, lmdb, maps, redb, surrealmx};

/// What a commit promises when it returns, weakest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Class {
    Memory,
    Unsynced,
    Synced,
}

impl Class {
    pub fn label(self) -> &'static str {
        match self {
            Self::Memory => "in memory",
            Self::Unsynced => "written, not synced",
            Self::Synced => "synced",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Product {
    Anabranch,
    /// An earlier revision of anabranch, in a build by the script `against`.
    Baseline,
    Surrealmx,
    Lmdb,
    Fjall,
    Redb,
    #[cfg(feature = "rocksdb")]
    Rocksdb,
    Mutex,
    Dashmap,
}

impl Product {
    pub fn label(self) -> &'static str {
        match self {
            Self::Anabranch => "anabranch",
            Self::Baseline => "baseline",
            Self::Surrealmx => "surrealmx",
            Self::Lmdb => "LMDB",
            Self::Fjall => "fjall",
            Self::Redb => "redb",
            #[cfg(feature = "rocksdb")]
            Self::Rocksdb => "RocksDB",
            Self::Mutex => "Mutex<HashMap>",
            Self::Dashmap => "dashmap",
        }
    }

    /// A plain map, which shows what the hardware allows and offers no transactions.
    pub fn is_reference(self) -> bool {
        matches!(self, Self::Mutex | Self::Dashmap)
    }

    pub fn is_peer(self) -> bool {
        !matches!(self, Self::Anabranch | Self::Baseline) && !self.is_reference()
    }
}

/// One product in one setting.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Setup {
    pub name: &'static str,
    pub product: Product,
    pub class: Class,
    /// The product's second way to serve this class: anabranch's journal store, or surrealmx's
    /// log written by a background thread.
    #[serde(skip)]
    pub alternative: bool,
}

/// A computation that is generic over the engine, to be chosen at run time.
pub trait WithEngine {
    type Output;

    fn call<E: Engine>(self, engine: E) -> Result<Self::Output>;
}

impl Setup {
    pub const MEMORY: Self = Self::new("anabranch-memory", Product::Anabranch, Class::Memory);
    pub const PERIODIC: Self = Self::new("anabranch-periodic", Product::Anabranch, Class::Unsynced);
    pub const SYNC: Self = Self::new("anabranch-sync", Product::Anabranch, Class::Synced);
    pub const SURREALMX: Self = Self::new("surrealmx-memory", Product::Surrealmx, Class::Memory);
    pub const SURREALMX_LOG: Self = Self::new("surrealmx-log", Product::Surrealmx, Class::Unsynced);
    const SURREALMX_SYNC: Self = Self::new("surrealmx-sync", Product::Surrealmx, Class::Synced);
    const FJALL_SYNC: Self = Self::new("fjall-sync", Product::Fjall, Class::Synced);
    const FJALL_LOG: Self = Self::new("fjall-log", Product::Fjall, Class::Unsynced);
    pub const LMDB_NO_SYNC: Self = Self::new("lmdb-no-sync", Product::Lmdb, Class::Unsynced);
    pub const LMDB_SYNC: Self = Self::new("lmdb-sync", Product::Lmdb, Class::Synced);
    pub const MUTEX: Self = Self::new("mutex-hashmap", Product::Mutex, Class::Memory);
    pub const DASHMAP: Self = Self::new("dashmap", Product::Dashmap, Class::Memory);

    /// Our default store, and the peers that are the fastest on some workload.
    pub const LEADING: &[Self] = &[
        Self::MEMORY,
        Self::PERIODIC,
        Self::SYNC,
        Self::SURREALMX,
        Self::SURREALMX_LOG,
        Self::SURREALMX_SYNC,
        Self::LMDB_NO_SYNC,
        Self::LMDB_SYNC,
        Self::FJALL_LOG,
        Self::FJALL_SYNC,
    ];

    pub const ALL: &[Self] = &[
        Self::MEMORY,
        #[cfg(feature = "baseline")]
        super::baseline::MEMORY,
        Self::SURREALMX,
        Self::new("redb-memory", Product::Redb, Class::Memory),
        #[cfg(feature = "rocksdb")]
        Self::new("rocksdb-no-log", Product::Rocksdb, Class::Memory),
        Self::MUTEX,
        Self::DASHMAP,
        Self::PERIODIC,
        Self::PERIODIC.alternative("anabranch-journal-periodic"),
        #[cfg(feature = "baseline")]
        super::baseline::PERIODIC,
        #[cfg(feature = "baseline")]
        super::baseline::PERIODIC.alternative("baseline-journal-periodic"),
        Self::SURREALMX_LOG,
        Self::SURREALMX_LOG.alternative("surrealmx-async-log"),
        Self::LMDB_NO_SYNC,
        Self::FJALL_LOG,
        #[cfg(feature = "rocksdb")]
        Self::new("rocksdb-log", Product::Rocksdb, Class::Unsynced),
        Self::SYNC,
        Self::SYNC.alternative("anabranch-journal-sync"),
        #[cfg(feature = "baseline")]
        super::baseline::SYNC,
        #[cfg(feature = "baseline")]
        super::baseline::SYNC.alternative("baseline-journal-sync"),
        Self::SURREALMX_SYNC,
        Self::LMDB_SYNC,
        Self::FJALL_SYNC,
        Self::new("redb-sync", Product::Redb, Class::Synced),
        #[cfg(feature = "rocksdb")]
        Self::new("rocksdb-sync", Product::Rocksdb, Class::Synced),
    ];

    pub fn named(name: &str) -> Result<Self> {
        let found = Self::ALL.iter().find(|setup| setup.name == name);
        found.copied().with_context(|| format!("no engine is named {name}"))
    }

    const fn new(name: &'static str, product: Product, class: Class) -> Self {
        Self { name, product, class, alternative: false }
    }

    const fn alternative(self, name: &'static str) -> Self {
        Self { name, alternative: true, ..self }
    }

    #[cfg(feature = "baseline")]
    pub const fn in_baseline(self, name: &'static str) -> Self {
        Self { name, product: Product::Baseline, ..self }
    }

    /// This setting of anabranch in the earlier revision, if the build has one.
    pub fn baseline(self) -> Option<Self> {
        let wanted = (Product::Baseline, self.class, self.alternative);
        let found = Self::ALL
            .iter()
            .find(|setup| (setup.product, setup.class, setup.alternative) == wanted);
        found.copied().filter(|_| self.product == Product::Anabranch)
    }

    /// Whether `self` is a transactional peer that promises at least as much as `other`. A more
    /// durable peer counts too, so that none is excluded for being faster with more to do.
    pub fn rivals(self, other: Self) -> bool {
        self.product.is_peer() && self.class >= other.class
    }
}

impl Config<'_> {
    /// Opens the configured engine and hands it to `task`.
    pub fn open_for<T: WithEngine>(self, task: T) -> Result<T::Output> {
        match self.setup.product {
            Product::Anabranch => task.call(anabranch::Anabranch::open(self)?),
            #[cfg(feature = "baseline")]
            Product::Baseline => task.call(super::baseline::Anabranch::open(self)?),
            #[cfg(not(feature = "baseline"))]
            Product::Baseline => anyhow::bail!("this build has no earlier revision"),
            Product::Surrealmx => task.call(surrealmx::Surrealmx::open(self)?),
            Product::Lmdb => task.call(lmdb::Lmdb::open(self)?),
            Product::Fjall => task.call(fjall::Fjall::open(self)?),
            Product::Redb => task.call(redb::Redb::open(self)?),
            #[cfg(feature = "rocksdb")]
            Product::Rocksdb => task.call(super::rocksdb::Rocksdb::open(self)?),
            Product::Mutex => task.call(maps::LockedMap::open(self)?),
            Product::Dashmap => task.call(maps::ShardedMap::open(self)?),
        }
    }
}
