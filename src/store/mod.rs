//! The paper's store interface, and its two implementations. Each table has a store of its own.
//!
//! Two things keep threads apart, and each has one job. A *latch* ([`latches`]) orders the commits
//! to a shard's keys, and tells readers which commit to wait for. A container's *lock* ([`index`])
//! guards its memory, and is held for one key or one leaf at a time.

mod conditions;
mod discarded;
mod garbage;
mod index;
pub(crate) mod install;
mod interface;
mod journal;
mod key_versions;
mod latch_set;
mod latches;
mod load;
mod map;
mod overdue_rows;
mod recycled;
mod replay;
#[cfg(feature = "replica")]
mod replicated;
mod rivals;
mod schedule;
mod spellings;
mod stored;
mod strays;
mod version_map;
mod versions;

#[cfg(feature = "replica")]
pub(crate) use conditions::Verbatim;
pub(crate) use conditions::{Ceiling, Conditions, DeadlineUpdate, Expiry, When};
pub(crate) use discarded::Discarded;
pub(crate) use garbage::Effort;
pub(crate) use index::{Cursor, Direction, KeyRange, Locate, Span};
pub(crate) use install::{Changes, Install, Prepared, Recorder, Write};
pub(crate) use interface::{Store, VisitState};
pub(crate) use journal::{
    Ancestors, Extent, Fetched, JournalStore, Link, Record, RecordId, RecordSource, Records,
    Restated,
};
pub(crate) use latch_set::{AllLatched, LatchSet};
pub(crate) use latches::{Busy, Latches, Patience};
pub(crate) use load::{Progress, Target};
pub(crate) use map::MapStore;
pub(crate) use replay::replay_row;
#[cfg(feature = "replica")]
pub(crate) use replicated::{Held, HeldState, HeldVersion, ReplicatedStore, as_number};
pub(crate) use schedule::{Due, Schedule};
pub(crate) use spellings::{AnyKey, Irregularity, Spelling, Spellings};
pub(crate) use stored::{Source, StoredRecords, StoredUpdate};
pub(crate) use version_map::{AnyVersions, Collection, Ledger, NewKey, Resize, Upkeep, VersionMap};
