//! A transaction's Begin, Update and Commit records, which travel together as one frame.
//!
//! ```text
//! frame  = ct  (ct - st)  update*  0
//! update = table  form  deadline?  key-length  key  payload-length  payload
//! ```
//!
//! Numbers are LEB128. A table's id is never 0, so the final 0 is the Commit record. The form is
//! one byte, with two bits each for the change, the key's encoding and the payload's, and one for
//! whether there is a deadline.

use std::num::NonZeroU32;

use super::{Position, TableId};
use crate::Timestamp;
use crate::codec::{Encoded, Encoding};
use crate::time::Time;
use crate::timestamp::Stamps;

const HAS_DEADLINE: u8 = 1 << 6;

/// What an update's payload is. None of these depends on what was collected when.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    /// The key is absent, and there is no payload.
    Absent = 0,
    /// The key's whole new state.
    State = 1,
    /// An effect to apply to the key's previous state.
    Effect = 2,
    /// The key keeps its state, and there is no payload.
    Deadline = 3,
}

impl Change {
    /// Whether no earlier record of the key counts after this one.
    pub fn replaces(self) -> bool {
        matches!(self, Self::Absent | Self::State)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Update<'a> {
    pub table: TableId,
    pub change: Change,
    /// The key's, after this update.
    pub deadline: Time,
    pub key: Encoded<'a>,
    pub payload: Encoded<'a>,
}

impl<'a> Update<'a> {
    pub fn deletion(table: TableId, key: Encoded<'a>) -> Self {
        let payload = Encoded { encoding: Encoding::Common, bytes: &[] };
        Self { table, change: Change::Absent, deadline: Time::NEVER, key, payload }
    }

    /// Format 1 deleted a key by its bytes of the day, and left any row that it had stored under
    /// others. Such a deletion may hide more than the key that it names.
    pub fn is_format_1_deletion(&self) -> bool {
        self.change == Change::Absent && self.payload.encoding == Encoding::Compact
    }

    /// The update that `bytes` start with, which are left after it.
    #[inline(always)]
    pub fn take(bytes: &mut &'a [u8]) -> Result<Self, Malformed> {
        let table = u32::try_from(take_number(bytes)?).ok().and_then(NonZeroU32::new);
        let table = TableId(table.ok_or(Malformed)?);
        let form = *bytes.split_off_first().ok_or(Malformed)?;
        let change = match form & 3 {
            0 => Change::Absent,
            1 => Change::State,
            2 => Change::Effect,
            _ => Change::Deadline,
        };
        let deadline =
            if form & HAS_DEADLINE == 0 { Time::NEVER } else { take_deadline(bytes, change)? };
        let key = take_encoded(bytes, form >> 2 & 3)?;
        // The top bit is reserved, and makes this an encoding that does not exist.
        Ok(Self {
            table,
            change,
            deadline,
            key,
            payload: take_encoded(bytes, (form & !HAS_DEADLINE) >> 4)?,
        })
    }
}

fn take_deadline(bytes: &mut &[u8], change: Change) -> Result<Time, Malformed> {
    match Time::from_nanos(take_number(bytes)?) {
        Time::ZERO | Time::NEVER => Err(Malformed),
        _ if change == Change::Absent => Err(Malformed),
        deadline => Ok(deadline),
    }
}

#[inline(always)]
fn take_encoded<'a>(bytes: &mut &'a [u8], encoding: u8) -> Result<Encoded<'a>, Malformed> {
    let encoding = *Encoding::ALL.get(usize::from(encoding)).ok_or(Malformed)?;
    let length = usize::try_from(take_number(bytes)?).map_err(|_| Malformed)?;
    Ok(Encoded { encoding, bytes: bytes.split_off(..length).ok_or(Malformed)? })
}

#[inline]
fn form(change: Change, key: Encoding, payload: Encoding) -> u8 {
    change as u8 | (key as u8) << 2 | (payload as u8) << 4
}

/// Pushes a form that has no bit but that of the deadline yet, and then the deadline.
#[inline]
fn push_deadline(out: &mut Vec<u8>, deadline: Time) {
    if deadline == Time::NEVER {
        out.push(0);
    } else {
        out.push(HAS_DEADLINE);
        push_number(out, deadline.nanos());
    }
}

#[inline]
pub(crate) fn push_begin(out: &mut Vec<u8>, stamps: Stamps) {
    push_number(out, stamps.ct.get());
    push_number(out, stamps.ct.get() - stamps.st.get());
}

#[inline(always)]
pub(crate) fn take_begin(bytes: &mut &[u8]) -> Result<Stamps, Malformed> {
    let ct = take_number(bytes)?;
    let st = ct.checked_sub(take_number(bytes)?).ok_or(Malformed)?;
    Ok(Stamps { st: Timestamp::new(st), ct: Timestamp::new(ct) })
}

#[inline]
pub(crate) fn push_update(out: &mut Vec<u8>, update: Update<'_>) {
    push_number(out, update.table.0.get().into());
    let form_offset = out.len();
    push_deadline(out, update.deadline);
    out[form_offset] |= form(update.change, update.key.encoding, update.payload.encoding);
    for Encoded { bytes, .. } in [update.key, update.payload] {
        push_number(out, bytes.len() as u64);
        out.extend_from_slice(bytes);
    }
}

/// Pushes an update whose key and payload are encoded in place.
#[inline]
pub(crate) fn push_update_with<E>(
    out: &mut Vec<u8>,
    table: TableId,
    change: Change,
    deadline: Time,
    key: impl FnOnce(&mut Vec<u8>) -> Result<Encoding, E>,
    payload: impl FnOnce(&mut Vec<u8>) -> Result<Encoding, E>,
) -> Result<(), E> {
    push_number(out, table.0.get().into());
    let form_offset = out.len();
    push_deadline(out, deadline);
    let key_encoding = push_sized(out, key)?;
    let encoding = push_sized(out, payload)?;
    out[form_offset] |= form(change, key_encoding, encoding);
    Ok(())
}

/// Pushes what `encode` appends, after its length. A short one is never copied.
#[inline]
pub(crate) fn push_sized<T, E>(
    out: &mut Vec<u8>,
    encode: impl FnOnce(&mut Vec<u8>) -> Result<T, E>,
) -> Result<T, E> {
    out.push(0);
    let start = out.len();
    let outcome = encode(out)?;
    let length = out.len() - start;
    if length < 0x80 {
        out[start - 1] = length as u8;
    } else {
        widen_length(out, start);
    }
    Ok(outcome)
}

/// Replaces the byte before `start` with the length of what follows it.
fn widen_length(out: &mut Vec<u8>, start: usize) {
    let end = out.len();
    push_number(out, (end - start) as u64);
    let mut length = [0; 10];
    let length = &mut length[..out.len() - end];
    length.copy_from_slice(&out[end..]);
    out.copy_within(start..end, start - 1 + length.len());
    out[start - 1..][..length.len()].copy_from_slice(length);
    out.pop();
}

/// The length of a frame that has only this update.
pub(crate) fn bytes_alone(stamps: Stamps, update: &Update<'_>) -> usize {
    let (ct, key, payload) = (stamps.ct.get(), update.key.bytes.len(), update.payload.bytes.len());
    let numbers =
        [ct, ct - stamps.st.get(), update.table.0.get().into(), key as u64, payload as u64];
    let deadline = (update.deadline != Time::NEVER).then(|| update.deadline.nanos());
    let number_bytes = |number: u64| (number | 1).ilog2() as usize / 7 + 1;
    // The two are the form and the Commit record.
    numbers.into_iter().chain(deadline).map(number_bytes).sum::<usize>() + key + payload + 2
}

#[inline]
pub(crate) fn push_commit(out: &mut Vec<u8>) {
    out.push(0);
}

#[inline]
pub(crate) fn push_number(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

#[inline(always)]
pub(crate) fn take_number(bytes: &mut &[u8]) -> Result<u64, Malformed> {
    if let [small @ ..0x80, rest @ ..] = *bytes {
        *bytes = rest;
        return Ok((*small).into());
    }
    let mut number = 0;
    for shift in (0..u64::BITS).step_by(7) {
        let &byte = bytes.split_off_first().ok_or(Malformed)?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Ok(number);
        }
    }
    Err(Malformed)
}

/// An update as it was found in a run of frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Record<'a> {
    pub stamps: Stamps,
    pub update: Update<'a>,
    /// All of the update, which ends with its payload, and where that starts in the run.
    pub bytes: &'a [u8],
    pub offset: usize,
}

impl Record<'_> {
    /// `run` is where its offsets count from.
    pub fn payload_position(&self, run: &Position) -> Position {
        run.plus(self.offset + self.bytes.len() - self.update.payload.bytes.len())
    }
}

/// Bytes that are not a run of frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Malformed;

/// Gives `visit` the updates in a run of frames, until it fails or they are `malformed`.
// Not an iterator: copying each record out through its `Option` and `Result` doubled the cost.
#[inline]
pub(crate) fn for_each_record<'a, E>(
    frames: &'a [u8],
    malformed: impl Fn(Malformed) -> E,
    mut visit: impl FnMut(&Record<'a>) -> Result<(), E>,
) -> Result<(), E> {
    let mut rest = frames;
    while !rest.is_empty() {
        let stamps = take_begin(&mut rest).map_err(&malformed)?;
        while rest.first() != Some(&0) {
            let start = rest;
            let Ok(update) = Update::take(&mut rest) else { return Err(malformed(Malformed)) };
            let bytes = &start[..start.len() - rest.len()];
            visit(&Record { stamps, update, bytes, offset: frames.len() - start.len() })?;
        }
        rest = &rest[1..];
    }
    Ok(())
}
