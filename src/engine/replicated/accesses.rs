//! One table's buffer as bytes, and back.
//!
//! ```text
//! body   = count access*  range*
//! access = flags  key  (payload | amount)?  (deadline-update deadline-update)?  limit?
//! range  = flags  (prefix | bound bound)  front?  back?
//! ```

use std::any::Any;
use std::ops::Bound;
use std::time::Duration;

use super::prefix::LoggedPrefix;
use super::record::Fault;
use super::rows::RowCodec;
use crate::codec::{self, Subject};
use crate::engine::access::{Access, RangeRead, Scanned};
use crate::engine::buffer::Buffer;
use crate::format::TableInfo;
use crate::format::frame::Malformed;
use crate::format::wire::{Input, push_bytes, push_encoded, push_number, push_signed};
use crate::store::{Ceiling, DeadlineUpdate, LatchSet, Locate, When, as_number};
use crate::sync::{Arc, ShardId};
use crate::time::Time;
use crate::types::{Counter, CounterEffect, DataType, Increment, needs_seen};
use crate::{Key, Limit, Result};

const IS_GUARDED: u8 = 1;
const CLEARS_DEADLINE: u8 = 1 << 1;
const HAS_EFFECT: u8 = 1 << 2;
/// The payload is the state that the effect assigns.
const HAS_STATE: u8 = 1 << 3;
const HAS_EXPIRY: u8 = 1 << 4;
const SWEEPS: u8 = 1 << 5;
const HAS_CEILING: u8 = 1 << 6;
/// The effect is a counter's increment. Those are most of a busy log, so they do without the codec.
const HAS_AMOUNT: u8 = 1 << 7;

const IS_EXHAUSTED: u8 = 1;
const HAS_PREFIX: u8 = 1 << 1;
const HAS_FRONT: u8 = 1 << 2;
const HAS_BACK: u8 = 1 << 3;

fn flags<const N: usize>(flags: [(u8, bool); N]) -> u8 {
    flags.into_iter().filter(|(_, is_set)| *is_set).map(|(flag, _)| flag).sum()
}

/// Says whether any of the keys needs history. A prefix that has no encoding becomes a scan of the table.
pub(in crate::engine) fn write<K: Key, D: DataType>(
    buffer: &Buffer<K, D>,
    out: &mut Vec<u8>,
    scanned: &mut Scanned,
) -> Result<bool> {
    let (mut rows, mut needs_history) = (RowCodec::new(&buffer.table.info), false);
    push_number(out, buffer.accesses.len() as u64);
    for access in &buffer.accesses {
        needs_history |= access.is_guarded || access.effect.as_ref().is_some_and(needs_seen::<D>);
        write_access(access, &mut rows, out)?;
        if out.len() > Limit::RecordBytes.max() {
            return Err(rows.table.too_large(Limit::RecordBytes));
        }
    }
    for range in buffer.ranges.iter().take(if *scanned == Scanned::Ranges { usize::MAX } else { 0 })
    {
        match range.prefix.as_ref().map(|prefix| prefix.encoded()) {
            Some(None) => *scanned = Scanned::WholeTable,
            prefix => write_range(range, prefix.flatten(), &mut rows, out)?,
        }
    }
    Ok(needs_history)
}

fn write_access<K: Key, D: DataType>(
    access: &Access<K, D>,
    rows: &mut RowCodec<'_>,
    out: &mut Vec<u8>,
) -> Result<()> {
    let state = access.effect.as_ref().and_then(D::assigned).filter(|_| D::ASSIGNING.is_some());
    let ceiling = access.extras.as_ref().and_then(|it| it.conditions.ceiling.as_ref());
    let expiry = access.expiry();
    let counted = access.effect.as_ref().and_then(|effect| <dyn Any>::downcast_ref(effect));
    let amount = counted.copied().and_then(CounterEffect::as_increment);
    out.push(flags([
        (IS_GUARDED, access.is_guarded),
        (CLEARS_DEADLINE, access.clears_deadline),
        (HAS_EFFECT, access.effect.is_some()),
        (HAS_STATE, state.is_some()),
        (HAS_EXPIRY, expiry.is_some()),
        (SWEEPS, expiry.is_some_and(|it| it.sweeps)),
        (HAS_CEILING, ceiling.is_some()),
        (HAS_AMOUNT, amount.is_some()),
    ]));
    write_key(&access.key, rows, out)?;
    if let Some(amount) = amount {
        push_signed(out, amount);
    } else if let Some(state) = state {
        write_payload(rows.table, &codec::payload(state), out)?;
    } else if let Some(effect) = &access.effect {
        let start = out.len();
        write_payload(rows.table, &codec::compared(effect, D::EFFECTS_EQUAL), out)?;
        rows.check_sendable(&out[start..], |rows, sent| {
            rows.whole::<D::Effect>(None, sent).map(drop)
        })?;
    }
    if let Some(expiry) = expiry {
        write_deadline_update(expiry.if_present, out);
        write_deadline_update(expiry.if_absent, out);
    }
    ceiling.inspect(|ceiling| push_number(out, ceiling.limit.cast_unsigned()));
    Ok(())
}

fn write_key<K: Key>(key: &K, rows: &mut RowCodec<'_>, out: &mut Vec<u8>) -> Result<()> {
    let start = out.len();
    push_encoded(out, |out| codec::encode_key(out, &codec::key(key), true, Some(Limit::KeyBytes)))
        .map_err(|failure| rows.table.cannot_encode(failure))?;
    rows.check_sendable(&out[start..], |rows, sent| rows.key::<K>(sent).map(drop))
}

fn write_payload(table: &TableInfo, payload: &dyn Subject, out: &mut Vec<u8>) -> Result<()> {
    push_encoded(out, |out| codec::encode(out, payload, Some(Limit::RecordBytes)))
        .map_err(|failure| table.cannot_encode(failure))
}

fn write_deadline_update(update: DeadlineUpdate, out: &mut Vec<u8>) {
    let (kind, when) = match update {
        DeadlineUpdate::Keep => return out.push(0),
        DeadlineUpdate::Set(when) => (2, when),
        DeadlineUpdate::SetIfUnset(when) => (4, when),
    };
    let (kind, nanos) = match when {
        When::At(time) => (kind, time.nanos()),
        When::After(wait) => (kind + 1, wait.as_nanos().try_into().unwrap_or(u64::MAX)),
    };
    out.push(kind);
    push_number(out, nanos);
}

fn read_deadline_update(input: &mut Input<'_>) -> Result<DeadlineUpdate, Malformed> {
    let kind = input.byte()?;
    let mut when = || match kind % 2 {
        0 => input.number().map(|nanos| When::At(Time::from_nanos(nanos))),
        _ => input.number().map(|nanos| When::After(Duration::from_nanos(nanos))),
    };
    match kind {
        0 => Ok(DeadlineUpdate::Keep),
        2 | 3 => when().map(DeadlineUpdate::Set),
        4 | 5 => when().map(DeadlineUpdate::SetIfUnset),
        _ => Err(Malformed),
    }
}

fn write_range<K: Key>(
    range: &RangeRead<K>,
    prefix: Option<Vec<u8>>,
    rows: &mut RowCodec<'_>,
    out: &mut Vec<u8>,
) -> Result<()> {
    out.push(flags([
        (IS_EXHAUSTED, range.is_exhausted),
        (HAS_PREFIX, prefix.is_some()),
        (HAS_FRONT, range.front.is_some()),
        (HAS_BACK, range.back.is_some()),
    ]));
    match prefix {
        Some(prefix) => push_bytes(out, &prefix),
        None => [&range.bounds.0, &range.bounds.1].into_iter().try_for_each(|bound| {
            let (kind, key) = match bound {
                Bound::Unbounded => (0, None),
                Bound::Included(key) => (1, Some(key)),
                Bound::Excluded(key) => (2, Some(key)),
            };
            out.push(kind);
            key.map_or(Ok(()), |key| write_key(key, rows, out))
        })?,
    }
    range.front.iter().chain(&range.back).try_for_each(|key| write_key(key, rows, out))
}

/// Fills an empty buffer, and says whether it updates any deadline.
pub(super) fn read<K: Key, D: DataType>(
    mut input: Input<'_>,
    scanned: Scanned,
    buffer: &mut Buffer<K, D>,
    latches: &mut LatchSet,
    table: &TableInfo,
) -> Result<bool, Fault> {
    let (mut rows, mut sets_deadlines) = (RowCodec::new(table), false);
    for _ in 0..input.number()? {
        let Some(access) = read_access(&mut input, &mut rows, buffer)? else { continue };
        let shard = ShardId::of(access.hash);
        match (&access.effect, access.expiry()) {
            (Some(_), _) => latches.want_write(shard),
            (None, Some(_)) => latches.want_conditional_write(shard),
            (None, None) => latches.want_read(shard),
        }
        sets_deadlines |= access.expiry().is_some();
    }
    while scanned == Scanned::Ranges && !input.is_empty() {
        let range = read_range(&mut input, &mut rows, buffer)?;
        buffer.ranges.push(range);
    }
    Ok(sets_deadlines)
}

fn read_access<'b, K: Key, D: DataType>(
    input: &mut Input<'_>,
    rows: &mut RowCodec<'_>,
    buffer: &'b mut Buffer<K, D>,
) -> Result<Option<&'b Access<K, D>>, Fault> {
    let (flags, stored_key) = (input.byte()?, input.encoded()?);
    let key: K = match rows.key(stored_key) {
        // It was only read, and nobody can have written it, or this replica would have stopped there.
        Err(_) if flags == IS_GUARDED && codec::decode::<K>(stored_key).is_err() => {
            return Ok(None);
        }
        key => key?,
    };
    let hash = buffer.table.hash(&key);
    if buffer.place_of(hash, &key).is_some() {
        return Err(Fault::Malformed);
    }
    let place = buffer.add(hash, key);
    let access = &mut buffer.accesses[place];
    (access.is_guarded, access.clears_deadline) =
        (flags & IS_GUARDED != 0, flags & CLEARS_DEADLINE != 0);
    if flags & HAS_AMOUNT != 0 {
        *<dyn Any>::downcast_mut(&mut access.effect).ok_or(Malformed)? =
            Some(Counter::increment(input.signed()?));
    } else if flags & HAS_STATE != 0 {
        let held = rows.state::<D>(stored_key, input.encoded()?)?;
        access.effect = Some(D::ASSIGNING.ok_or(Malformed)?(held.state));
        if held.verbatim.is_some() {
            access.conditions().verbatim = held.verbatim;
        }
    } else if flags & HAS_EFFECT != 0 {
        access.effect = Some(rows.whole(Some(stored_key), input.encoded()?)?);
    }
    if flags & HAS_EXPIRY != 0 {
        let expiry = access.conditions().expiry.get_or_insert_default();
        (expiry.if_present, expiry.if_absent) =
            (read_deadline_update(input)?, read_deadline_update(input)?);
        expiry.sweeps = flags & SWEEPS != 0;
    }
    if flags & HAS_CEILING != 0 {
        let value_of = |state: &D::State| as_number::<D>(state).unwrap_or(0);
        access.conditions().ceiling =
            Some(Ceiling { limit: input.number()?.cast_signed(), value_of });
    }
    Ok(Some(access))
}

fn read_range<K: Key, D: DataType>(
    input: &mut Input<'_>,
    rows: &mut RowCodec<'_>,
    buffer: &Buffer<K, D>,
) -> Result<RangeRead<K>, Fault> {
    let flags = input.byte()?;
    let (mut bounds, mut prefix) = ((Bound::Unbounded, Bound::Unbounded), None);
    if flags & HAS_PREFIX != 0 {
        let store = Arc::clone(buffer.table.replicated_store());
        prefix = Some(Arc::new(LoggedPrefix::new(input.sized()?, store)?) as Locate<K>);
    } else {
        for bound in [&mut bounds.0, &mut bounds.1] {
            *bound = match input.byte()? {
                0 => Bound::Unbounded,
                1 => Bound::Included(rows.key(input.encoded()?)?),
                2 => Bound::Excluded(rows.key(input.encoded()?)?),
                _ => return Err(Fault::Malformed),
            };
        }
    }
    let mut key_if = |flag: u8| -> Result<Option<K>, Fault> {
        if flags & flag == 0 { Ok(None) } else { Ok(Some(rows.key(input.encoded()?)?)) }
    };
    let (front, back) = (key_if(HAS_FRONT)?, key_if(HAS_BACK)?);
    Ok(RangeRead { bounds, prefix, front, back, is_exhausted: flags & IS_EXHAUSTED != 0 })
}
