//! The sizes that a database refuses to exceed.

use std::fmt;

/// A bound whose breach gives [`Error::TooLarge`](crate::Error::TooLarge).
///
/// Bytes and nesting are measured on the encoded form, so those limits apply only to a database
/// that has a directory or is a replica. A later release may raise a limit, and never lowers one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Limit {
    /// Bytes in one key: 64 KiB.
    KeyBytes,
    /// Bytes that one transaction writes to one key: 64 MiB. A set may grow larger by small adds.
    ValueBytes,
    /// Bytes that one transaction writes in all: 256 MiB.
    TransactionBytes,
    /// Keys that one transaction writes, plus the keys and ranges that it reads if it is
    /// serializable: 4,194,304.
    TransactionKeys,
    /// Sequences, maps and structs around any one item in a key or value: 64.
    Nesting,
    /// Bytes in the name of a table or of a data type: 255.
    NameBytes,
    /// Tables in one database: 16,384.
    Tables,
    /// Bytes that one transaction sends to a replica's log, with the keys that it guards: 1,000 KiB.
    RecordBytes,
}

impl Limit {
    /// The most that is allowed.
    pub const fn max(self) -> usize {
        match self {
            Self::KeyBytes => 64 << 10,
            Self::ValueBytes => 64 << 20,
            Self::TransactionBytes => 256 << 20,
            Self::TransactionKeys => 1 << 22,
            Self::Nesting => 64,
            Self::NameBytes => 255,
            Self::Tables => 1 << 14,
            Self::RecordBytes => 1000 << 10,
        }
    }
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let unit = match self {
            Self::KeyBytes => "bytes in a key",
            Self::ValueBytes => "bytes in a value",
            Self::TransactionBytes => "bytes in a transaction",
            Self::TransactionKeys => "keys in a transaction",
            Self::Nesting => "levels of nesting",
            Self::NameBytes => "bytes in a name",
            Self::Tables => "tables in a database",
            Self::RecordBytes => "bytes in a replica's transaction",
        };
        write!(f, "{} {unit}", self.max())
    }
}
