//! How files and tables are identified.

use std::fmt;
use std::num::NonZeroU32;

use serde::{Deserialize, Serialize};

use crate::codec::Failure;
use crate::timestamp::Span;
use crate::{CodecError, Error, Limit, Timestamp};

/// A table's number in its database, counted from 1. It is never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct TableId(pub NonZeroU32);

impl TableId {
    /// So many may ever be given out. Finding the live records packs three more bits beside one.
    pub const MAX_COUNT: usize = (1 << 29) - 1;

    /// The id of the table that was created after `earlier` others.
    pub fn nth(earlier: usize) -> Self {
        Self(NonZeroU32::MIN.saturating_add(u32::try_from(earlier).unwrap_or(u32::MAX)))
    }
}

/// What a database knows of a table without the user's Rust types.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct TableInfo {
    pub id: TableId,
    pub name: String,
    pub data_type: String,
    /// That of its last migration.
    #[serde(default, skip_serializing_if = "is_default")]
    pub version: u32,
    /// An earlier snapshot would show only some of the rows that the migration wrote.
    #[serde(default, skip_serializing_if = "is_default")]
    pub migrated_at: Timestamp,
}

/// Such a field is left out, or the release of format 1 would refuse its own manifest.
pub(super) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl TableInfo {
    pub fn new(id: TableId, name: &str, data_type: &str) -> Self {
        let (name, data_type) = (name.to_owned(), data_type.to_owned());
        Self { id, name, data_type, version: 0, migrated_at: Timestamp::ZERO }
    }

    #[cold]
    pub fn too_large(&self, limit: Limit) -> Error {
        Error::TooLarge { table: self.name.clone(), limit }
    }

    #[cold]
    pub fn cannot_encode(&self, failure: Failure) -> Error {
        match failure.limit() {
            Some(limit) => self.too_large(limit),
            None => Error::Encode { table: self.name.clone(), cause: CodecError::new(failure) },
        }
    }
}

/// A place in a database's files.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Position {
    pub file: FileName,
    pub offset: u64,
}

impl Position {
    pub fn plus(self, bytes: usize) -> Self {
        Self { offset: self.offset + bytes as u64, ..self }
    }
}

/// A file in a database's directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum FileName {
    Lock,
    Manifest,
    /// The journal from this timestamp on.
    Segment(Timestamp),
    /// The snapshot at this timestamp.
    Checkpoint(Timestamp),
    /// What the snapshot at its end has gained and lost since that at its start.
    Increment(Span),
    /// It has this name only for a moment, and is never part of the database.
    Spill,
}

impl FileName {
    /// Ends the name of a file that is still being written.
    pub const DRAFT_SUFFIX: &str = ".tmp";

    /// The checkpoint or the increment that stands for the commits in `span`.
    pub fn covering(span: Span) -> Self {
        if span.start == Timestamp::ZERO {
            Self::Checkpoint(span.end)
        } else {
            Self::Increment(span)
        }
    }

    pub fn parse(name: &str) -> Option<Self> {
        let mut numbers = name.split('-').skip(1).map(|it| it.parse().ok().map(Timestamp::new));
        let candidates = match (numbers.next().flatten(), numbers.next().flatten()) {
            (Some(start), Some(end)) => vec![Self::Increment(Span { start, end })],
            (Some(at), None) => vec![Self::Segment(at), Self::Checkpoint(at)],
            (None, _) => vec![Self::Lock, Self::Manifest, Self::Spill],
        };
        candidates.into_iter().find(|candidate| candidate.to_string() == name)
    }

    pub fn timestamp(self) -> Timestamp {
        match self {
            Self::Lock | Self::Manifest | Self::Spill => Timestamp::ZERO,
            Self::Segment(at) | Self::Checkpoint(at) => at,
            Self::Increment(span) => span.end,
        }
    }

    /// The commits that it stands for, if it is a checkpoint or an increment.
    pub fn span(self) -> Option<Span> {
        match self {
            Self::Checkpoint(end) => Some(Span { start: Timestamp::ZERO, end }),
            Self::Increment(span) => Some(span),
            Self::Lock | Self::Manifest | Self::Spill | Self::Segment(_) => None,
        }
    }
}

impl fmt::Display for FileName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Lock => f.write_str("anabranch.lock"),
            Self::Manifest => f.write_str("anabranch.manifest"),
            Self::Segment(start) => write!(f, "segment-{start:020}"),
            Self::Checkpoint(at) => write!(f, "checkpoint-{at:020}"),
            Self::Increment(Span { start, end }) => write!(f, "increment-{start:020}-{end:020}"),
            Self::Spill => f.write_str("anabranch.spill"),
        }
    }
}
