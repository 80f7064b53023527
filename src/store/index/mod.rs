//! Where a table keeps each key's versions: in dashmap's shards, or once it is ordered, in the
//! leaves of a B+-tree.

mod branches;
mod container;
mod disposable;
mod leaf;
mod locations;
mod ordered;
mod span;
mod tree;

pub(super) use container::Index;
pub(super) use ordered::{Edited, Locking, Search};
pub(crate) use span::{Cursor, Direction, KeyRange, Locate, Span};
