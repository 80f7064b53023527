//! anabranch, with its default settings apart from durability and the store.

mod cloning;
mod engine;
mod lending;
mod ordered;

pub use ::anabranch as library;

pub use self::engine::{Anabranch, stored_key};
pub use self::ordered::OrderedAnabranch;
