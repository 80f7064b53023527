//! The transaction layer: the paper's six rules, over any store.
//!
//! | Rule | Where |
//! | --- | --- |
//! | Begin | [`session`]: take a snapshot timestamp and pin it |
//! | InitKey | [`table`]: a store lookup. A snapshot never changes, so it is put off until a read needs it, and repeated rather than buffered |
//! | Read, Update | [`transaction`], on the private [`buffer`] |
//! | Abort | dropping the session |
//! | Commit | [`commit`] |
//!
//! Imports run one way: transaction, commit, session, part, buffer, table, store.

mod access;
mod any_buffer;
mod any_table;
mod buffer;
mod change_log;
mod commit;
mod expiry;
mod feed;
mod gate;
mod guarded;
mod iter;
mod link;
mod loading;
mod new_rows;
mod own_order;
mod part;
mod range;
mod reader;
#[cfg(feature = "replica")]
pub(crate) mod replicated;
mod retirement;
mod session;
mod shared;
mod snapshot;
mod status;
mod sweep;
mod table;
mod transaction;
mod turns;

pub(crate) use any_table::{AnyTable, Rows};
pub(crate) use change_log::FeedLimits;
pub use feed::{Commit, Feed};
pub use iter::Iter;
#[cfg(feature = "replica")]
pub(crate) use link::Verdict;
pub(crate) use link::{Declared, Link, Request};
pub use new_rows::NewRows;
pub use range::Range;
pub(crate) use session::Session;
pub(crate) use shared::{Core, Durable, ReadOnly};
pub use snapshot::Snapshot;
pub use table::{OrderedTable, Table};
pub use transaction::Transaction;
pub(crate) use turns::Turn;
