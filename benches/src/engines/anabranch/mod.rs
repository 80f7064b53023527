//! anabranch, with its default settings apart from durability and the store.
//!
//! The files here reach it only as `super::library`, so that they can also drive an earlier
//! revision.

mod cloning;
mod engine;
mod lending;
mod ordered;

pub use ::anabranch as library;

pub use self::engine::{Anabranch, open_database, stored_key};
pub use self::ordered::OrderedAnabranch;
use super::Setup;

pub const MEMORY: Setup = Setup::MEMORY;
pub const PERIODIC: Setup = Setup::PERIODIC;
pub const SYNC: Setup = Setup::SYNC;
