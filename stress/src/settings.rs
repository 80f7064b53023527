//! The choices that all the commands share.

use std::path::Path;
use std::time::Duration;

use anabranch::types::DataType;
use anabranch::{Builder, Database, Durability, Isolation, Key, Retention, StoreKind, Table};
use clap::builder::RangedU64ValueParser;
use clap::{Args, ValueEnum};
use serde::{Deserialize, Serialize};
use tempfile::TempDir;

use crate::failure::{Failure, Result};

const SYNC_INTERVAL: Duration = Duration::from_millis(5);
/// Large, so that a feed whose thread seldom gets a core is still checked commit by commit.
const FEED_CAPACITY: usize = 1 << 22;
const FEED_BYTES: usize = 1 << 30;
const MAX_THREADS: u64 = 1024;

/// Displays each variant as it is written on the command line.
macro_rules! display_as_argument {
    ($choice:ty) => {
        impl std::fmt::Display for $choice {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                let value = clap::ValueEnum::to_possible_value(self).ok_or(std::fmt::Error)?;
                f.pad(value.get_name())
            }
        }
    };
}
pub(crate) use display_as_argument;

/// A store together with its durability.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Store {
    Memory,
    MapPeriodic,
    MapSync,
    JournalPeriodic,
    JournalSync,
}
display_as_argument!(Store);

impl Store {
    pub fn kind(self) -> StoreKind {
        match self {
            Self::Memory | Self::MapPeriodic | Self::MapSync => StoreKind::Map,
            Self::JournalPeriodic | Self::JournalSync => StoreKind::Journal,
        }
    }

    pub fn syncs_each_commit(self) -> bool {
        matches!(self, Self::MapSync | Self::JournalSync)
    }

    pub fn open(self, directory: &Path, segment_bytes: u64) -> Result<Database> {
        self.open_with(Database::builder(), directory, segment_bytes)
    }

    pub fn open_with(
        self,
        builder: Builder,
        directory: &Path,
        segment_bytes: u64,
    ) -> Result<Database> {
        let builder = builder.feed_capacity(FEED_CAPACITY).feed_bytes(FEED_BYTES);
        if self == Self::Memory {
            return Ok(builder.in_memory());
        }
        let periodic = Durability::Periodic(SYNC_INTERVAL);
        let durability = if self.syncs_each_commit() { Durability::Sync } else { periodic };
        let builder =
            builder.store(self.kind()).retention(Retention::Latest).durability(durability);
        Ok(builder.segment_bytes(segment_bytes).open(directory)?)
    }
}

/// The kind of a workload's tables.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Tables {
    Plain,
    Ordered,
}
display_as_argument!(Tables);

impl Tables {
    pub fn open<K: Key + Ord, D: DataType>(self, db: &Database, name: &str) -> Result<Table<K, D>> {
        Ok(match self {
            Self::Plain => db.table(name)?,
            Self::Ordered => Table::clone(&*db.ordered_table(name)?),
        })
    }
}

/// An isolation level. They are ordered by strength.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Level {
    Causal,
    Snapshot,
    Serializable,
}
display_as_argument!(Level);

impl From<Level> for Isolation {
    fn from(level: Level) -> Self {
        match level {
            Level::Causal => Self::Causal,
            Level::Snapshot => Self::Snapshot,
            Level::Serializable => Self::Serializable,
        }
    }
}

#[derive(Args)]
pub struct Common {
    /// Fixes the random choices, though not the scheduling
    #[arg(long, default_value_t = fastrand::u32(..).into(), hide_default_value = true)]
    pub seed: u64,
    /// How long past its expected end a run counts as hung
    #[arg(long, default_value_t = 60)]
    hang_seconds: u32,
}

impl Common {
    pub fn patience(&self) -> Duration {
        Duration::from_secs(self.hang_seconds.into())
    }
}

pub fn thread_count() -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(1..=MAX_THREADS)
}

/// The random numbers of one of the threads that share `seed`.
pub fn rng_for(seed: u64, thread: usize) -> fastrand::Rng {
    fastrand::Rng::with_seed(fastrand::Rng::with_seed(seed).u64(..) ^ thread as u64)
}

/// Gives `work` a temporary directory, which is kept as evidence if `work` fails and left files.
pub fn in_scratch<T>(work: impl FnOnce(&Path) -> Result<T>) -> Result<T> {
    let scratch =
        TempDir::with_prefix("anabranch-stress-").map_err(Failure::file(&std::env::temp_dir()))?;

    work(scratch.path()).map_err(|cause| {
        if scratch.path().read_dir().is_ok_and(|mut files| files.next().is_some()) {
            Failure::Kept { cause: Box::new(cause), directory: scratch.keep() }
        } else {
            cause
        }
    })
}
