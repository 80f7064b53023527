//! The journal store: values stay in the journal, and memory holds where each key's records are.
//!
//! A key's *poststate* after a commit is found from its last record that is a whole state, or whose
//! poststate is cached, by applying the effects since. Most types journal a whole state every time,
//! and sets often enough, so a lookup costs about the size of the value and never its history.

mod cache;
mod fetched;
mod handover;
mod record;
mod replayer;
mod source;
mod store;

pub(crate) use fetched::Fetched;
pub(crate) use source::RecordSource;
pub(crate) use store::JournalStore;
