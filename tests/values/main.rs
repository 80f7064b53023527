//! What a commit accepted reads back: whatever its serde attributes, and whichever version of the
//! program opens it next.
//!
//! Each pair of a key type and a data type takes seconds to compile, so the tests share a few
//! tables of enums.

#![cfg(test)]

mod accepted;
mod collections;
mod deploys;
mod forms;
mod generate;
mod property;
mod read_back;
mod refused;
mod support;
mod trial;
