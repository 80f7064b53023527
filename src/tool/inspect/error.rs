//! Why a command did not finish, and the exit status that says so.

use std::io;
use std::path::PathBuf;

use super::damage::Damage;
use super::wording::listed;
use crate::Timestamp;
use crate::tool::output::{BAD_INPUT, DAMAGED, FAILED, IN_USE};

#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    #[error("{0} is not a directory")]
    NotADirectory(PathBuf),
    #[error("{0} holds no anabranch database")]
    NotADatabase(PathBuf),
    #[error(
        "{0} is in use; close the database first, give `--live` to `info`, `verify` or `dump`, or \
         use a copy made by `anabranch backup`"
    )]
    InUse(PathBuf),
    #[error("there is no table {name:?}; `anabranch info` lists the tables")]
    UnknownTable { name: String },
    #[error("{0}, and no other file can be read without it; restore a backup")]
    ManifestLost(Damage),
    #[error(
        "{0}; `anabranch salvage` copies what is intact, and `--keep-going` reads on past damage"
    )]
    StoppedAt(Damage),
    #[error("{0}, so no backup was made; `anabranch salvage` copies what is intact")]
    NotBackedUp(Damage),
    #[error("the output may be incomplete: {}", listed(.0))]
    Skipped(Vec<Damage>),
    #[error(
        "{damage}, and the journal reaches back only to timestamp {journal_start}, so no snapshot \
         is whole; restore a backup, or see what is left with `anabranch dump --keep-going`"
    )]
    CheckpointLost { damage: Damage, journal_start: Timestamp },
    #[error(
        "no commit comes before the damage ({}); restore a backup, or see what is left with \
         `anabranch dump --keep-going`",
        listed(.0)
    )]
    NothingIntact(Vec<Damage>),
    #[error("{0} is in the way: the destination must be a missing or empty directory")]
    Occupied(PathBuf),
    #[error("{0} is inside the database's directory, which must not change")]
    InsideSource(PathBuf),
    #[error("{0} has `..` after a directory that does not exist")]
    Unresolvable(PathBuf),
    #[error("{cause}; the copy is unfinished, so remove {destination} before trying again")]
    Unfinished { destination: PathBuf, cause: crate::Error },
    #[error("cannot write the output: {0}")]
    Output(io::Error),
    #[error(transparent)]
    Engine(#[from] crate::Error),
}

impl Error {
    pub fn status(&self) -> u8 {
        match self {
            Self::NotADirectory(_)
            | Self::NotADatabase(_)
            | Self::UnknownTable { .. }
            | Self::Occupied(_)
            | Self::InsideSource(_)
            | Self::Unresolvable(_)
            | Self::Engine(
                crate::Error::UnsupportedFormat { .. } | crate::Error::ForeignFile { .. },
            ) => BAD_INPUT,
            Self::ManifestLost(_)
            | Self::StoppedAt(_)
            | Self::NotBackedUp(_)
            | Self::Skipped(_)
            | Self::CheckpointLost { .. }
            | Self::NothingIntact(_) => DAMAGED,
            Self::InUse(_) => IN_USE,
            Self::Unfinished { .. } | Self::Output(_) | Self::Engine(_) => FAILED,
        }
    }
}
