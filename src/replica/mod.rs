//! Several databases, on any number of machines, that show the same commits.
//!
//! Each instance of a service embeds a replica, which is an ordinary [`Database`](crate::Database).
//! Reads are local. A commit goes through a shared log, and every replica decides it by the same rule.
//!
//! ```
//! use anabranch::Error;
//! use anabranch::replica::{MemoryLog, Replica};
//! use anabranch::types::Balance;
//!
//! let log = MemoryLog::new(); // or Nats::new("nats://a:4222,nats://b:4222", "shop")
//! let join = || Replica::builder(log.clone()).table::<String, Balance>("stock").join();
//! let (east, west) = (join()?, join()?);
//! let east_stock = east.table::<String, Balance>("stock")?;
//! let west_stock = west.table::<String, Balance>("stock")?;
//!
//! east.write(|tx| tx.incr(&east_stock, "kettle", 1))?;
//! west.write(|tx| tx.incr(&west_stock, "kettle", -1))?;
//! let second_sale = east.write(|tx| tx.incr(&east_stock, "kettle", -1));
//! assert!(matches!(second_sale, Err(Error::Insufficient { .. })));
//! # Ok::<(), Error>(())
//! ```
//!
//! `docs/replicas.md` covers setting up the servers, deploys, and each error.

mod archivist;
mod bootstrap;
mod builder;
mod cache;
mod follower;
#[cfg(any(fuzzing, test))]
#[cfg(not(anabranch_loom))]
pub(crate) mod fuzzing;
mod ledger;
mod log;
mod machine;
mod memory;
mod message;
#[cfg(feature = "nats")]
mod nats;
mod node;
mod outbox;
mod pacing;
#[cfg(anabranch_loom)]
pub(crate) mod rig;
mod seeding;
mod snapshot;
#[cfg(test)]
#[cfg(all(feature = "model", not(anabranch_loom)))]
mod tests;

pub use crate::error::Divergence;
pub use builder::{Builder, Replica};
pub use log::Log;
pub use memory::MemoryLog;
#[cfg(feature = "nats")]
pub use nats::Nats;
