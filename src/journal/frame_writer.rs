//! Encodes one transaction's frame, on the committer's thread and within the size limits.

use super::Home;
use crate::codec::{self, Encoded, Encoding, Failure};
use crate::format::frame::{self, Change, Update};
use crate::format::{TableId, TableInfo};
use crate::sync::Arc;
use crate::timestamp::Stamps;
use crate::types::DataType;
use crate::{Key, Limit, Result};

/// Each buffer keeps this much memory between transactions.
const KEPT_BYTES: usize = 16 << 10;

#[derive(Default)]
pub(crate) struct FrameWriter {
    frame: Vec<u8>,
    /// The effect of the update in hand, if that is replayable.
    effect: Vec<u8>,
    effect_encoding: Option<Encoding>,
    /// How the last update went into the frame, and the length of its payload.
    last_update: Option<(Change, Encoding, usize)>,
    /// What the frame holds that its transaction did not write.
    exempt_bytes: usize,
    home: Option<Arc<Home>>,
}

/// Whether to record a key's whole state although its effect is replayable.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Restate {
    IfTypeAsks,
    IfPossible,
    /// The records that the effect would build on are being retired.
    Always,
}

pub(crate) struct WrittenKey<'a, K> {
    pub key: &'a K,
    /// Whether the table did not hold it.
    pub is_new: bool,
}

impl FrameWriter {
    #[inline]
    pub fn begin(&mut self, stamps: Stamps) {
        self.frame.clear();
        (self.last_update, self.exempt_bytes, self.home) = (None, 0, None);
        frame::push_begin(&mut self.frame, stamps);
    }

    /// Starts an update. It is a step of its own because applying the effect consumes it.
    #[inline]
    pub fn note_effect<D: DataType>(
        &mut self,
        table: &TableInfo,
        effect: &D::Effect,
    ) -> Result<()> {
        self.effect_encoding = None;
        if D::replayable(effect) {
            self.effect.clear();
            let encoded = codec::encode(&mut self.effect, effect, Some(Limit::ValueBytes));
            self.effect_encoding = Some(encoded.map_err(|failure| table.cannot_encode(failure))?);
        }
        Ok(())
    }

    /// Deletes the bytes under which the key of the update in hand used to be stored.
    pub fn retire(&mut self, table: TableId, key: Encoded<'_>) {
        let before = self.frame.len();
        frame::push_update(&mut self.frame, Update::deletion(table, key));
        self.exempt_bytes += self.frame.len() - before;
    }

    /// Finishes the update, which left `key` in `state`.
    #[inline]
    pub fn update<K: Key, D: DataType>(
        &mut self,
        table: &TableInfo,
        key: &WrittenKey<'_, K>,
        state: Option<&D::State>,
        restate: Restate,
    ) -> Result<()> {
        let pushed = match (state, self.effect_encoding) {
            (Some(state), Some(_)) => self.push_replayable::<K, D>(table.id, key, state, restate),
            (Some(_), None) => {
                self.push::<K, D>(table.id, key, Change::State, state, Some(Limit::ValueBytes))
            }
            (None, _) => self.push::<K, D>(table.id, key, Change::Absent, None, None),
        };
        pushed.map_err(|failure| table.cannot_encode(failure))?;
        if self.frame.len() - self.exempt_bytes > Limit::TransactionBytes.max() {
            return Err(table.too_large(Limit::TransactionBytes));
        }
        Ok(())
    }

    fn push_replayable<K: Key, D: DataType>(
        &mut self,
        table: TableId,
        key: &WrittenKey<'_, K>,
        state: &D::State,
        restate: Restate,
    ) -> Result<(), Failure> {
        let before = self.frame.len();
        if restate == Restate::Always {
            self.push::<K, D>(table, key, Change::State, Some(state), None)?;
            self.exempt_bytes += self.frame.len() - before;
            return Ok(());
        }
        // Restating is optional, so it must never be what has a small update refused.
        let is_wanted = restate == Restate::IfPossible || D::restates(state);
        if is_wanted && before <= Limit::ValueBytes.max() {
            match self.push::<K, D>(table, key, Change::State, Some(state), Some(Limit::ValueBytes))
            {
                Ok(()) => return Ok(()),
                Err(_) => self.frame.truncate(before),
            }
        }
        self.push::<K, D>(table, key, Change::Effect, None, None)
    }

    fn push<K: Key, D: DataType>(
        &mut self,
        table: TableId,
        key: &WrittenKey<'_, K>,
        change: Change,
        state: Option<&D::State>,
        state_limit: Option<Limit>,
    ) -> Result<(), Failure> {
        let key = |out: &mut _| codec::encode_key(out, key.key, key.is_new, Some(Limit::KeyBytes));
        let payload = |out: &mut Vec<u8>| match (state, self.effect_encoding) {
            (Some(state), _) => codec::encode(out, state, state_limit),
            (None, Some(encoding)) if change == Change::Effect => {
                out.extend_from_slice(&self.effect);
                Ok(encoding)
            }
            (None, _) => Ok(Encoding::Common),
        };
        let (encoding, length) =
            frame::push_update_with(&mut self.frame, table, change, key, payload)?;
        self.last_update = Some((change, encoding, length));
        Ok(())
    }

    /// The last update's kind, its payload, and the offset of that in the frame.
    pub fn last_update(&self) -> Option<(Change, Encoded<'_>, usize)> {
        let (change, encoding, payload_bytes) = self.last_update?;
        let offset = self.frame.len() - payload_bytes;
        Some((change, Encoded { encoding, bytes: &self.frame[offset..] }, offset))
    }

    /// The handle through which the journal store finds this frame again.
    pub fn home(&mut self) -> Arc<Home> {
        Arc::clone(self.home.get_or_insert_default())
    }

    /// The finished frame, and its home if anyone asked for one.
    #[inline]
    pub fn commit(&mut self) -> (&[u8], Option<Arc<Home>>) {
        frame::push_commit(&mut self.frame);
        let home = self.home.take().inspect(|home| home.hold(&self.frame));
        (&self.frame, home)
    }

    /// Gives back what a large transaction made the buffers grow to.
    #[inline]
    pub fn trim(&mut self) {
        for buffer in [&mut self.frame, &mut self.effect] {
            if buffer.capacity() > KEPT_BYTES {
                *buffer = Vec::new();
            }
        }
    }
}
