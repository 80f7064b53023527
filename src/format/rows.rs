//! Decoding a stored row, with errors that say which row it was and what would help.

use std::fmt::Write;

use serde::de::DeserializeOwned;

use super::{Position, TableInfo};
use crate::codec::{self, Encoded, Failure};
use crate::{CodecError, Error, Result};

/// Where one update of one key is stored.
#[derive(Clone, Copy)]
pub(crate) struct Row<'a> {
    pub table: &'a TableInfo,
    pub key: Option<Encoded<'a>>,
    /// Of its payload, once that has been written.
    pub position: Option<Position>,
}

impl Row<'_> {
    pub fn decode_key<K: DeserializeOwned>(&self, key: Encoded<'_>) -> Result<K> {
        const OTHER_TYPE: &str = "open the table with the key type that wrote it";
        codec::decode(key).map_err(|failure| self.error("key", &failure, Some(OTHER_TYPE)))
    }

    pub fn decode_payload<T: DeserializeOwned>(&self, payload: Encoded<'_>) -> Result<T> {
        codec::decode(payload).map_err(|failure| self.bad_value(&failure))
    }

    /// Fails unless the type has a place for all of `stored`, which `is_whole` judges.
    #[cfg(feature = "replica")]
    pub fn decode_whole<T: DeserializeOwned>(
        &self,
        part: &str,
        stored: Encoded<'_>,
        is_whole: impl FnOnce(&T) -> bool,
    ) -> Result<T> {
        const ADVICE: &str =
            "only a `Register` or `Lww` value may gain fields while replicas lack them";
        let value = codec::decode(stored).map_err(|failure| self.error(part, &failure, None))?;
        if !is_whole(&value) {
            return Err(self.error(
                part,
                &Failure::new("it holds more than its type"),
                Some(ADVICE),
            ));
        }
        Ok(value)
    }

    pub fn bad_value(&self, failure: &Failure) -> Error {
        self.error("value", failure, None)
    }

    #[cold]
    fn error(&self, part: &str, failure: &Failure, otherwise: Option<&str>) -> Error {
        let advice = match failure.message() {
            message if message.starts_with("missing field") => {
                Some("a new field needs `#[serde(default)]`")
            }
            message if message.starts_with("unknown variant") => {
                Some("keep a variant, or an alias for it, until no live or retained row has it")
            }
            _ => otherwise,
        };
        let mut message = format!("the {part} of the row");
        // Writing to a string cannot fail.
        if let Some(Position { file, offset }) = self.position {
            let _ = write!(message, " at byte {offset} of {file}");
        }
        let _ = write!(message, ": {failure}");
        message.extend(advice.map(|advice| format!("; {advice}")));
        let mut cause = CodecError::new(message);
        cause.set_key(self.key);
        Error::Decode { table: self.table.name.clone(), cause }
    }
}
