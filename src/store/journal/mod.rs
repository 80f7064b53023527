//! The journal store: values stay in the files, and memory holds where each key's records are.
//!
//! A key's *poststate* after a commit is found from its last record that is a whole state, or whose
//! poststate is cached, by applying the effects since. Most types journal a whole state every time,
//! and sets often enough, so a lookup costs about the size of the value and never its history.
//!
//! Versions are collected as in the map store, and a record lives as long as a version needs it.

mod cache;
mod fetched;
mod handover;
mod lineage;
mod poststate;
mod record;
mod replayer;
mod source;
mod store;

pub(crate) use fetched::Fetched;
pub(crate) use lineage::{Ancestors, Records};
pub(crate) use record::{Extent, Link, Record, RecordId, Restated};
pub(crate) use source::RecordSource;
pub(crate) use store::JournalStore;
