//! A replica's side of the engine: transactions as records of a log, and tables as snapshots.
//!
//! ```text
//! one replica                      every replica
//!   proposal: parts → record ─log─►  apply: record → parts, and then the Commit rule
//! ```

pub(super) mod accesses;
mod apply;
mod prefix;
pub(super) mod proposal;
mod record;
mod rows;
mod table;

pub(crate) use apply::apply;
pub(crate) use record::{Fault, LoggedTransaction, TRANSACTION};
pub(crate) use rows::{Emit, seed_row};
pub(crate) use table::Replicated;
