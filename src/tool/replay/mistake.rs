//! What can be wrong with a line of a history file.

use super::stamp::{NotAStamp, Stamp};

#[derive(Debug, thiserror::Error)]
pub(in crate::tool) enum Mistake {
    #[error("this is not UTF-8 or UTF-16 text; save the file as UTF-8")]
    Encoding,
    #[error("remove the invisible character U+{:04X}", u32::from(*.0))]
    Invisible(char),
    #[error("expected {0}, but the line ends")]
    Missing(String),
    #[error("expected {expected}, found `{found}`")]
    Unexpected { expected: String, found: String },
    #[error("`{0}` is not a whole number that fits in 64 bits")]
    Number(String),
    #[error("`{0}` is not a whole number of milliseconds from 0 to {max}", max = u32::MAX)]
    Milliseconds(String),
    #[error(transparent)]
    Timestamp(#[from] NotAStamp),
    #[error("timestamp {found} is not of the same kind and length as {first} on line {line}")]
    MixedTimestamps { found: Stamp, first: Stamp, line: usize },
    #[error("key `{0}` is not declared; add `key {0} TYPE` above")]
    UndeclaredKey(String),
    #[error("key `{0}` is already declared")]
    RedeclaredKey(String),
    #[error("key `{key}` has type {data_type}, which does not take `{verb}`")]
    WrongType { key: String, data_type: &'static str, verb: &'static str },
    #[error("transaction `{0}` has not begun")]
    NotBegun(String),
    #[error("transaction `{name}` already began on line {line}; each needs a name of its own")]
    AlreadyBegun { name: String, line: usize },
    #[error("transaction `{name}` already ended on line {line}")]
    AlreadyEnded { name: String, line: usize },
}
