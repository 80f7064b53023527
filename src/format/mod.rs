//! The bytes on disk, as `docs/format.md` lays them out. Nothing here touches a file.
//!
//! Every file is a run of checksummed [`batch`]es. In segments and checkpoints a batch holds
//! [`frame`]s, one for each commit, whose keys and payloads are CBOR ([`codec`](crate::codec)). In the
//! [`manifest`] it holds the list of tables and files.

pub(crate) mod batch;
pub(crate) mod frame;
pub(crate) mod manifest;
mod names;
mod rows;
mod set_edits;
#[cfg(feature = "replica")]
pub(crate) mod wire;

pub(crate) use names::{FileName, Position, TableId, TableInfo};
pub(crate) use rows::Row;
pub(crate) use set_edits::SetEdits;

/// A version of the format. This release reads both, and a directory moves to the second at its
/// first write.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Format {
    One = 1,
    #[default]
    Two = 2,
}

impl Format {
    pub const LATEST: Self = Self::Two;

    pub fn from_number(number: u32) -> Option<Self> {
        [Self::One, Self::Two].into_iter().find(|format| format.number() == number)
    }

    pub fn number(self) -> u32 {
        self as u32
    }
}
