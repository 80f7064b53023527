//! From a record to the state that it leaves, in either store.

use super::install::replay_effect;
use super::stored::StoredUpdate;
use super::strays::{Replayed, Strays};
use crate::format::TableInfo;
use crate::format::frame::Change;
use crate::types::{DataType, Payload};
use crate::{Result, codec};

/// With no `strays`, all of a set's record must decode, and equal elements are one.
pub(super) fn replay<D: DataType>(
    record: &Replayed<'_>,
    previous: Option<&D::State>,
    strays: Option<&mut Strays>,
) -> Result<Option<D::State>> {
    // The `const` conditions spare other data types from compiling what only a set needs.
    match record.change {
        Change::Absent => Ok(None),
        Change::Deadline => Ok(previous.cloned()),
        Change::State => {
            let decoded = record.row.decode_payload::<D::State>(record.payload);
            if const { D::ELEMENTWISE.is_some() }
                && let Some((set, strays)) = D::ELEMENTWISE.zip(strays)
                && !is_whole(&decoded, record)
            {
                let mut state: Option<D::State> = None;
                if strays.replay(record, &set, &mut state)? {
                    return Ok(state);
                }
            }
            decoded.map(Some)
        }
        Change::Effect => {
            let decoded = record.row.decode_payload::<D::Effect>(record.payload);
            if const { D::ELEMENTWISE.is_some() }
                && let Some((set, strays)) = D::ELEMENTWISE.zip(strays)
                && !(strays.is_empty() && is_whole(&decoded, record))
            {
                let mut state = previous.cloned();
                if strays.replay(record, &set, &mut state)? {
                    return Ok(state);
                }
            }
            replay_effect::<D>(record.row.table, previous, decoded?, record.stamps)
        }
    }
}

/// The state that one key's records leave, with no store around them.
pub(crate) fn replay_row<D: DataType>(
    table: &TableInfo,
    records: &[StoredUpdate<'_>],
) -> Result<Option<D::State>> {
    let (mut state, mut strays) = (None, Strays::default());
    for stored @ StoredUpdate { stamps, update, .. } in records {
        let (row, stamps) = (stored.row(table), *stamps);
        let record = Replayed { row, stamps, change: update.change, payload: update.payload };
        state = replay::<D>(&record, state.as_ref(), Some(&mut strays))?;
    }
    strays.check().map(|()| state)
}

fn is_whole<T: Payload>(decoded: &Result<T>, record: &Replayed<'_>) -> bool {
    decoded.as_ref().is_ok_and(|value| codec::loses_nothing(&codec::payload(value), record.payload))
}
