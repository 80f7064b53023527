//! An embedded transactional store whose concurrent updates merge instead of conflicting.
//!
//! Transactions read a consistent snapshot and commit many keys atomically, in memory or durably.
//! Counters, balances and sets merge, so threads that update the same hot key never abort each other.
//!
//! ```
//! use anabranch::types::{Balance, Counter};
//! use anabranch::{Database, Error};
//!
//! let db = Database::in_memory(); // or Database::open("data")?
//! let stock = db.table::<String, Balance>("stock")?;
//! let sold = db.table::<String, Counter>("sold")?;
//! db.write(|tx| tx.incr(&stock, "kettle", 1))?;
//!
//! let sell = || {
//!     db.write(|tx| {
//!         tx.incr(&stock, "kettle", -1)?;
//!         tx.incr(&sold, "kettle", 1)
//!     })
//! };
//! sell()?;
//! assert!(matches!(sell(), Err(Error::Insufficient { .. })));
//! assert_eq!(db.snapshot().get(&sold, "kettle")?, Some(1));
//! # Ok::<(), Error>(())
//! ```
//!
//! Start at [`Database`]. A [`Table`] has one of the data [`types`], which decides how concurrent
//! updates merge; [`Isolation`] decides which of them conflict instead; and [`Builder`] sets
//! [`Durability`], [`Retention`] and the [`StoreKind`]. Sizes are bounded by [`Limit`].
//!
//! The engine implements "Models for Storage in Database Backends" (Schiebelbein, Hatia, Bieniusa,
//! Petri, Ferreira and Shapiro, PaPoC 2024). The feature `model` adds that paper's rules as an
//! executable reference, and `cli` builds the `anabranch` tool. `replica` and `nats` let several machines
//! share one database.

// Each module uses only those above it, apart from the plain types of this first group.
mod error;
mod limit;
mod options;
mod prefetch;
mod time;
mod timestamp;

mod sync;

mod codec;

pub mod types;

mod key;
mod stats;

mod clock;
mod disk;
mod format;

mod directory;

mod journal;

mod store;

mod engine;

mod database;

#[cfg(feature = "replica")]
pub mod replica;

#[cfg(any(fuzzing, test))]
#[cfg(not(anabranch_loom))]
mod testing;
#[cfg(fuzzing)]
#[doc(hidden)]
pub use testing::fuzzing;

#[cfg(feature = "model")]
pub mod model;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod tool;

pub use database::{Builder, Committed, Database, OldRow};
pub use engine::{Commit, Feed, Iter, NewRows, OrderedTable, Range, Snapshot, Table, Transaction};
pub use error::{CodecError, Error, Result};
pub use key::{Key, PrefixKey, TuplePrefix};
pub use limit::Limit;
pub use options::{Durability, Isolation, Retention, StoreKind};
pub use stats::{Refusals, ReplicaStats, Stats};
pub use timestamp::Timestamp;

/// Runs the examples in the README and the guide as tests.
#[cfg(doctest)]
#[doc = concat!(include_str!("../README.md"), include_str!("../docs/guide.md"))]
struct ManualExamples;

#[cfg(all(doctest, feature = "replica"))]
#[doc = include_str!("../docs/replicas.md")]
struct ReplicaExamples;

/// What `loom-tests` needs beyond the API.
#[cfg(anabranch_loom)]
pub mod internals {
    pub use crate::clock::{Pin, Registry, Role, Sequencer};
    pub use crate::disk::{Access, Dir, Disk, File, Lock, Mode};
    pub use crate::replica::rig::OutboxRig;
    pub use crate::sync::schedule;

    /// Runs `future` on this thread, which loom sees as blocked while nothing has woken it.
    pub fn block_on<T>(future: impl Future<Output = T>) -> T {
        crate::sync::block_on(future)
    }

    /// How many reader-writer locks this model's threads have made. Each leaf of a tree has one.
    pub fn locks_made() -> usize {
        crate::sync::locks::RW_LOCKS_MADE.get()
    }

    /// How often they have taken one to read.
    pub fn locks_read() -> usize {
        crate::sync::locks::RW_LOCKS_READ.get()
    }
}
