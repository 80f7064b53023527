//! The transaction layer: the paper's six rules, over any store.
//!
//! | Rule | Where |
//! | --- | --- |
//! | Begin | [`session`]: take a snapshot timestamp and pin it |
//! | InitKey | [`table`]: a store lookup. A snapshot never changes, so it is put off until a read needs it, and repeated rather than buffered |
//! | Read, Update | [`transaction`], on the private [`buffer`] |
//! | Abort | dropping the session |
//! | Commit | [`commit`], with each table's part in [`latched`] |

mod buffer;
mod commit;
mod feed;
mod iter;
mod latched;
mod range;
mod rows;
mod session;
mod shared;
mod snapshot;
mod table;
mod transaction;
mod watchers;

pub use feed::{Commit, Feed};
pub use iter::Iter;
pub use range::Range;
pub(crate) use rows::Rows;
pub(crate) use session::Session;
pub(crate) use shared::{Core, Durable};
pub use snapshot::Snapshot;
pub(crate) use table::AnyTable;
pub use table::{OrderedTable, Table};
pub use transaction::Transaction;
