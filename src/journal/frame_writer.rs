//! Encodes one transaction's frame, on the committer's thread and within the size limits.

use std::sync::Weak;

use super::location::{Awaiting, Unwritten};
use crate::codec::{self, Copies, Dialect, Encoded, Encoding, Failure, Subject};
use crate::format::frame::{self, Change, Update};
use crate::format::{TableId, TableInfo};
use crate::time::Time;
use crate::timestamp::Stamps;
use crate::{Error, Limit, Result};

/// Each buffer keeps this much memory between transactions.
const KEPT_BYTES: usize = 16 << 10;

#[derive(Default)]
pub(crate) struct FrameWriter {
    frame: Vec<u8>,
    /// The payloads that were encoded before latching.
    early: Vec<u8>,
    /// What checking keys, and then states, has decoded under the latches, to be dropped after them.
    copies: [Copies; 2],
    /// Where the last update starts in the frame.
    last_update: Option<usize>,
    /// What the frame holds that its transaction did not write.
    exempt_bytes: usize,
    awaiting: Option<Box<Awaiting>>,
}

/// Whether to record a key's whole state although less would do.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Restate {
    No,
    /// Only to shorten replay.
    IfSmall,
    /// Less might be replayed differently. But a set's elements may each need a dialect of their own.
    IfItEncodes,
    /// The records that less would build on are being retired, or have expired.
    Always,
}

pub(crate) struct WrittenKey<'a> {
    pub key: &'a dyn Subject,
    /// Whether the table did not hold it.
    pub is_new: bool,
    pub deadline: Time,
}

/// A payload that was encoded before latching.
#[derive(Clone)]
pub(crate) struct EarlyPayload {
    encoding: Encoding,
    /// The limits keep both small enough.
    start: u32,
    len: u32,
}

impl EarlyPayload {
    pub fn len(&self) -> usize {
        self.len as usize
    }
}

/// What there is to record of a key's new version.
#[derive(Clone, Copy)]
pub(crate) enum Payload<'a> {
    Absent,
    DeadlineAlone { state: &'a dyn Subject, restate: Restate },
    State(&'a dyn Subject),
    Assigned(&'a EarlyPayload),
    Replayable { effect: &'a EarlyPayload, state: &'a dyn Subject, restate: Restate },
}

impl FrameWriter {
    #[inline]
    pub fn begin(&mut self, stamps: Stamps) {
        self.frame.clear();
        (self.last_update, self.exempt_bytes, self.awaiting) = (None, 0, None);
        frame::push_begin(&mut self.frame, stamps);
    }

    /// Encodes an assigned state or a replayable effect, ahead of the frame.
    pub fn encode_early(&mut self, table: &TableInfo, value: &dyn Subject) -> Result<EarlyPayload> {
        let start = self.early.len();
        let encoded = codec::encode(&mut self.early, value, Some(Limit::ValueBytes));
        let encoding = encoded.map_err(|failure| table.cannot_encode(failure))?;
        if self.early.len() > Limit::TransactionBytes.max() {
            return Err(table.too_large(Limit::TransactionBytes));
        }
        Ok(EarlyPayload { encoding, start: start as u32, len: (self.early.len() - start) as u32 })
    }

    /// How many bytes `value` encodes to, as far as it does.
    pub fn measure(&mut self, value: &dyn Subject) -> usize {
        let start = self.early.len();
        let _ = codec::encode_unchecked(&mut self.early, value, Dialect::Exact);
        self.early.drain(start..).len()
    }

    /// Deletes the bytes under which the key of the update in hand used to be stored.
    pub fn retire(&mut self, table: TableId, key: Encoded<'_>) {
        let before = self.frame.len();
        frame::push_update(&mut self.frame, Update::deletion(table, key));
        self.exempt_bytes += self.frame.len() - before;
    }

    /// Adds an update to the frame.
    pub fn update(
        &mut self,
        table: &TableInfo,
        key: &WrittenKey<'_>,
        payload: Payload<'_>,
    ) -> Result<()> {
        let pushed = match payload {
            Payload::Absent => {
                self.push(table.id, key, Change::Absent, |_, _, _| Ok(Encoding::Common))
            }
            Payload::DeadlineAlone { state, restate } => {
                self.restate_or(table.id, key, state, restate, |frame| {
                    frame.push(table.id, key, Change::Deadline, |_, _, _| Ok(Encoding::Common))
                })
            }
            Payload::State(state) => self.push_state(table.id, key, state, Some(Limit::ValueBytes)),
            Payload::Assigned(state) => self.push_early(table.id, key, Change::State, state),
            Payload::Replayable { effect, state, restate } => {
                self.restate_or(table.id, key, state, restate, |frame| {
                    frame.push_early(table.id, key, Change::Effect, effect)
                })
            }
        };
        pushed.map_err(|failure| table.cannot_encode(failure))?;
        if self.frame.len() - self.exempt_bytes > Limit::TransactionBytes.max() {
            return Err(table.too_large(Limit::TransactionBytes));
        }
        Ok(())
    }

    /// Restating must never be what has a small update refused, unless nothing else will do.
    fn restate_or(
        &mut self,
        table: TableId,
        key: &WrittenKey<'_>,
        state: &dyn Subject,
        restate: Restate,
        otherwise: impl FnOnce(&mut Self) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let before = self.frame.len();
        let limit = match restate {
            Restate::IfSmall if before <= Limit::ValueBytes.max() => Some(Limit::ValueBytes),
            Restate::No | Restate::IfSmall => return otherwise(self),
            Restate::IfItEncodes | Restate::Always => None,
        };
        match self.push_state(table, key, state, limit) {
            Ok(()) if limit.is_none() => self.exempt_bytes += self.frame.len() - before,
            Ok(()) => {}
            Err(failure) if restate == Restate::Always => return Err(failure),
            Err(_) => {
                self.frame.truncate(before);
                return otherwise(self);
            }
        }
        Ok(())
    }

    fn push_state(
        &mut self,
        table: TableId,
        key: &WrittenKey<'_>,
        state: &dyn Subject,
        limit: Option<Limit>,
    ) -> Result<(), Failure> {
        self.push(table, key, Change::State, |out, _, copies| {
            codec::encode_keeping(out, state, false, limit, copies)
        })
    }

    fn push_early(
        &mut self,
        table: TableId,
        key: &WrittenKey<'_>,
        change: Change,
        payload: &EarlyPayload,
    ) -> Result<(), Failure> {
        self.push(table, key, change, |out, early, _| {
            out.extend_from_slice(&early[payload.start as usize..][..payload.len()]);
            Ok(payload.encoding)
        })
    }

    /// `payload` appends to the frame, and is shown the early payloads.
    fn push(
        &mut self,
        table: TableId,
        key: &WrittenKey<'_>,
        change: Change,
        payload: impl FnOnce(&mut Vec<u8>, &[u8], &mut Copies) -> Result<Encoding, Failure>,
    ) -> Result<(), Failure> {
        let ([keys, states], deadline) = (&mut self.copies, key.deadline);
        let key = |out: &mut _| {
            codec::encode_keeping(out, key.key, key.is_new, Some(Limit::KeyBytes), keys)
        };
        let payload = |out: &mut _| payload(out, &self.early, states);
        self.last_update = Some(self.frame.len());
        frame::push_update_with(&mut self.frame, table, change, deadline, key, payload)?;
        Ok(())
    }

    /// [`Error::with_key`], under the latches.
    pub fn name_key(&mut self, error: Error, key: &dyn Subject) -> Error {
        error.with_key_keeping(key, &mut self.copies[0])
    }

    pub fn last_update(&self) -> Option<Update<'_>> {
        Update::take(&mut &self.frame[self.last_update?..]).ok()
    }

    /// Has `payload` told where the last `bytes` of the frame so far are written.
    pub fn await_last_payload(&mut self, payload: Weak<dyn Unwritten>, bytes: usize) {
        let awaiting = self.awaiting.get_or_insert_default();
        awaiting.payloads.push((payload, self.frame.len() - bytes));
        awaiting.bytes += bytes;
    }

    /// The finished frame, and whoever awaits its position.
    #[inline]
    pub fn commit(&mut self) -> (&mut Vec<u8>, Option<Box<Awaiting>>) {
        frame::push_commit(&mut self.frame);
        (&mut self.frame, self.awaiting.take())
    }

    /// Forgets the transaction, and gives back what a large one made the buffers grow to.
    #[inline]
    pub fn clear(&mut self) {
        self.early.clear();
        self.awaiting = None;
        if self.copies.iter().any(|copies| !copies.is_empty()) {
            self.copies = Default::default();
        }
        for buffer in [&mut self.frame, &mut self.early] {
            if buffer.capacity() > KEPT_BYTES {
                *buffer = Vec::new();
            }
        }
    }
}
