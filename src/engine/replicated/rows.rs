//! Decoding what another replica wrote, perhaps with another version of the types.
//!
//! A `Register` or `Lww` value is never looked into, so its bytes can be kept whatever they are. Anything
//! else bears on verdicts and states, and must decode whole.

use crate::codec::{self, Encoded, Subject};
use crate::format::frame::{Change, Update};
use crate::format::wire::Input;
use crate::format::{Row, TableInfo};
use crate::store::{StoredUpdate, Verbatim, replay_row};
use crate::sync::Arc;
use crate::time::Time;
use crate::timestamp::Stamps;
use crate::types::{DataType, Payload};
use crate::{Error, Key, Result};

/// Takes one version of a key.
pub(crate) type Emit<'a> = dyn FnMut(Stamps, Update<'_>) -> Result<()> + 'a;

/// It has a state unless its bytes have a failure.
pub(super) struct Decoded<S> {
    pub state: Option<S>,
    pub verbatim: Option<Arc<Verbatim>>,
}

pub(super) struct RowCodec<'a> {
    pub table: &'a TableInfo,
    scratch: Vec<u8>,
}

impl<'a> RowCodec<'a> {
    pub fn new(table: &'a TableInfo) -> Self {
        Self { table, scratch: Vec::with_capacity(64) }
    }

    fn is_whole(&mut self, value: &dyn Subject, stored: Encoded<'_>) -> bool {
        codec::gives_same_bytes(value, stored, &mut self.scratch)
            || codec::loses_nothing(value, stored)
    }

    pub fn key<K: Key>(&mut self, stored: Encoded<'_>) -> Result<K> {
        let row = Row { table: self.table, key: Some(stored), position: None };
        row.decode_whole("key", stored, |key| self.is_whole(&codec::key(key), stored))
    }

    pub fn whole<T: Payload>(
        &mut self,
        key: Option<Encoded<'_>>,
        stored: Encoded<'_>,
    ) -> Result<T> {
        let row = Row { table: self.table, key, position: None };
        row.decode_whole("value", stored, |value| self.is_whole(&codec::payload(value), stored))
    }

    pub fn state<D: DataType>(
        &mut self,
        key: Encoded<'_>,
        stored: Encoded<'_>,
    ) -> Result<Decoded<D::State>> {
        if D::ASSIGNING.is_none() {
            return Ok(Decoded { state: Some(self.whole(Some(key), stored)?), verbatim: None });
        }
        let row = Row { table: self.table, key: Some(key), position: None };
        let (state, failure) = match row.decode_payload::<D::State>(stored) {
            Ok(state)
                if codec::gives_same_bytes(&codec::payload(&state), stored, &mut self.scratch) =>
            {
                return Ok(Decoded { state: Some(state), verbatim: None });
            }
            Ok(state) => (Some(state), None),
            Err(failure) => (None, Some(failure)),
        };
        Ok(Decoded {
            state,
            verbatim: Some(Arc::new(Verbatim { bytes: stored.to_buf(), failure })),
        })
    }

    /// Encoding trusts a shape that it has checked once. That is not enough here: one record that does
    /// not decode would stop every replica.
    pub fn check_sendable(
        &mut self,
        pushed: &[u8],
        decode: impl FnOnce(&mut Self, Encoded<'_>) -> Result<()>,
    ) -> Result<()> {
        match decode(self, Input(pushed).encoded().expect("it was written just now")) {
            Err(Error::Decode { table, cause }) => Err(Error::Encode { table, cause }),
            outcome => outcome,
        }
    }
}

/// Gives `emit` a stored row as one state that a replica with these types can load.
pub(crate) fn seed_row<K: Key, D: DataType>(
    table: &TableInfo,
    records: &[StoredUpdate<'_>],
    (stamps, deadline): (Stamps, Time),
    emit: &mut Emit<'_>,
) -> Result<()> {
    let (mut rows, mut bytes) = (RowCodec::new(table), Vec::new());
    let Some(StoredUpdate { update: first, .. }) = records.first() else { return Ok(()) };
    rows.key::<K>(first.key)?;
    let payload = if records.len() == 1 && first.change == Change::State {
        rows.state::<D>(first.key, first.payload).map(|_| first.payload)?
    } else {
        for StoredUpdate { update, .. } in records {
            match update.change {
                Change::State => {
                    rows.whole::<D::State>(Some(update.key), update.payload).map(drop)?
                }
                _ => rows.whole::<D::Effect>(Some(update.key), update.payload).map(drop)?,
            }
        }
        let Some(state) = replay_row::<D>(table, records)? else { return Ok(()) };
        let encoding = codec::encode(&mut bytes, &codec::payload(&state), None);
        Encoded {
            encoding: encoding.map_err(|failure| table.cannot_encode(failure))?,
            bytes: &bytes,
        }
    };
    emit(
        stamps,
        Update { table: table.id, change: Change::State, deadline, key: first.key, payload },
    )
}
