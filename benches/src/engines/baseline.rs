//! An earlier revision of anabranch, driven by the same source as the current one.
#![expect(clippy::duplicate_mod, reason = "each copy is compiled against another library")]

#[path = "anabranch/cloning.rs"]
mod cloning;
#[path = "anabranch/engine.rs"]
mod engine;
#[cfg(feature = "baseline-lends")]
#[path = "anabranch/lending.rs"]
mod lending;
#[path = "anabranch/ordered.rs"]
mod ordered;

pub use ::baseline as library;

#[cfg(not(feature = "baseline-lends"))]
use self::cloning as lending;
pub use self::engine::{Anabranch, stored_key};
pub use self::ordered::OrderedAnabranch;
use super::Setup;

pub const MEMORY: Setup = Setup::MEMORY.in_baseline("baseline-memory");
pub const PERIODIC: Setup = Setup::PERIODIC.in_baseline("baseline-periodic");
pub const SYNC: Setup = Setup::SYNC.in_baseline("baseline-sync");
