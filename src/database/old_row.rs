//! A row as a migration finds it, whether or not it decodes.

use std::fmt;

use crate::codec::{self, Encoded, Failure, Subject};
use crate::format::{Row, TableInfo};
use crate::store::{StoredUpdate, replay_row};
use crate::types::DataType;
use crate::{Key, Result};

/// A row of the table that [`Database::migrate`](crate::Database::migrate) is rewriting.
///
/// If it does not fit the old types, the closure may fail, try others, or drop it by writing nothing.
///
/// ```
/// # use anabranch::{Database, NewRows, OldRow, types::Register};
/// # let dir = tempfile::tempdir().unwrap();
/// # let db = Database::open(&dir)?;
/// # let ages = db.table::<u8, Register<String>>("ages")?;
/// # db.write(|tx| tx.put(&ages, &1, "36".to_owned()))?;
/// db.migrate("ages", 1, |old: OldRow<u8, Register<u32>>, new: &mut NewRows<u8, Register<u32>>| {
///     let age = match old.value() {
///         Ok(age) => Some(age),
///         Err(_) => old.value_as::<Register<String>>()?.parse().ok(),
///     };
///     age.map_or(Ok(()), |age| new.put(old.key()?, age))
/// })?;
/// # assert_eq!(db.snapshot().get(&db.table::<u8, Register<u32>>("ages")?, &1)?, Some(36));
/// # Ok::<(), anabranch::Error>(())
/// ```
pub struct OldRow<'a, K, D: DataType> {
    table: &'a TableInfo,
    key: Result<K>,
    state: Result<D::State>,
    /// None, in a database that has no files.
    records: &'a [StoredUpdate<'a>],
}

impl<'a, K: Key, D: DataType> OldRow<'a, K, D> {
    /// `None` if the records leave the key absent.
    pub(super) fn stored(table: &'a TableInfo, records: &'a [StoredUpdate<'a>]) -> Option<Self> {
        let last = records.last()?;
        let state = replay_row::<D>(table, records).transpose()?;
        Some(Self { table, key: last.row(table).decode_key(last.update.key), state, records })
    }

    pub(super) fn held(table: &'a TableInfo, key: K, state: D::State) -> Self {
        Self { table, key: Ok(key), state: Ok(state), records: &[] }
    }

    /// The key, or [`Error::Decode`](crate::Error::Decode).
    pub fn key(&self) -> Result<K> {
        self.key.clone()
    }

    /// The value, or [`Error::Decode`](crate::Error::Decode).
    pub fn value(&self) -> Result<D::Value> {
        self.state.as_ref().map(D::value).map_err(Clone::clone)
    }

    /// The key as a table with keys of another type would read it.
    pub fn key_as<Other: Key>(&self) -> Result<Other> {
        if let Some(last) = self.records.last() {
            return last.row(self.table).decode_key(last.update.key);
        }
        let mut bytes = Vec::new();
        self.nowhere().decode_key(encode(self.table, &codec::key(&self.key()?), &mut bytes)?)
    }

    /// The value as a table of another type would read it: `Register<V1>` for `Register<V2>`, say.
    pub fn value_as<Other: DataType>(&self) -> Result<Other::Value> {
        let state = match &self.state {
            Ok(state) if self.records.is_empty() => {
                let mut bytes = Vec::new();
                let encoded = encode(self.table, &codec::payload(state), &mut bytes)?;
                Some(self.nowhere().decode_payload(encoded)?)
            }
            _ => replay_row::<Other>(self.table, self.records)?,
        };
        let absent = || self.nowhere().bad_value(&Failure::new("this type leaves nothing of it"));
        state.as_ref().map(Other::value).ok_or_else(absent)
    }

    fn nowhere(&self) -> Row<'a> {
        Row { table: self.table, key: None, position: None }
    }
}

fn encode<'b>(
    table: &TableInfo,
    subject: &dyn Subject,
    bytes: &'b mut Vec<u8>,
) -> Result<Encoded<'b>> {
    let encoding = codec::encode(bytes, subject, None).map_err(|it| table.cannot_encode(it))?;
    Ok(Encoded { encoding, bytes })
}

impl<K, D: DataType> fmt::Debug for OldRow<'_, K, D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OldRow").field("table", &self.table.name).finish_non_exhaustive()
    }
}
