//! The part of installing a version that is the same in every store.

use super::journal::Fetched;
use super::spellings::{AnyKey, Spellings};
use super::version_map::{Ledger, NewKey};
use crate::codec;
use crate::format::TableInfo;
use crate::journal::{EarlyPayload, FrameWriter, Payload, Restate, WrittenKey};
use crate::sync::KeyHash;
use crate::timestamp::Stamps;
use crate::types::{DataType, Refusal, apply_effect};
use crate::{Key, Result, Timestamp};

/// One entry of a transaction's effect buffer.
pub(crate) struct Write<K, D: DataType> {
    pub key: NewKey<K>,
    pub effect: D::Effect,
    pub prepared: Prepared,
}

/// What was worked out for a write before latching.
#[derive(Default)]
pub(crate) enum Prepared {
    #[default]
    Nothing,
    Assigned(EarlyPayload),
    Replayable(EarlyPayload),
    /// With no journal, only the bytes that it adds to a feed.
    Measured(u32),
}

impl Prepared {
    pub fn encode<D: DataType>(
        table: &TableInfo,
        effect: &D::Effect,
        frame: &mut FrameWriter,
    ) -> Result<Self> {
        if let Some(state) = D::assigned(effect) {
            frame.encode_early(table, &codec::payload(state)).map(Self::Assigned)
        } else if D::replayable(effect) {
            frame
                .encode_early(table, &codec::compared(effect, D::EFFECTS_EQUAL))
                .map(Self::Replayable)
        } else {
            Ok(Self::Nothing)
        }
    }

    pub fn measure<D: DataType>(effect: &D::Effect, frame: &mut FrameWriter) -> Self {
        let bytes = match D::assigned(effect) {
            Some(state) => frame.measure(&codec::payload(state)),
            None if D::EDIT_VIEW.is_some() => frame.measure(&codec::payload(effect)),
            None => return Self::Nothing,
        };
        Self::Measured(bytes.try_into().unwrap_or(u32::MAX))
    }
}

/// The keys that one commit wrote in one table, with their new states.
pub(crate) struct Changes<K, D: DataType> {
    pub list: Vec<(K, Option<D::State>)>,
    /// About what they take in memory, going by their encoded size.
    pub bytes: usize,
}

/// A stamped commit's work on one table.
pub(crate) struct Install<'a, K, D: DataType> {
    pub recorder: Recorder<'a, K, D>,
    pub fetched: &'a mut Fetched,
    pub ledger: &'a mut Ledger,
    /// The keys that the table already had, to be dropped after the latches.
    pub spare_keys: &'a mut Vec<K>,
}

/// Computes new states, and records them for the journal and the feeds.
pub(crate) struct Recorder<'a, K, D: DataType> {
    pub table: &'a TableInfo,
    pub stamps: Stamps,
    pub frame: &'a mut FrameWriter,
    /// Whether the frame will be sent. This is how a map store is composed with a journal.
    pub is_journaled: bool,
    /// Where this run began.
    pub opened_at: Timestamp,
    /// Present if some keys are not stored as they would be now.
    pub spellings: Option<&'a Spellings>,
    /// Present if the table is watched.
    pub changes: Option<&'a mut Changes<K, D>>,
}

/// A key as the table holds it, if it does: an equal key may encode differently.
pub(super) struct Before<'a, K, S> {
    pub hash: KeyHash,
    pub key: &'a K,
    pub last_write: Option<Timestamp>,
    pub newest: Option<&'a S>,
    /// At the transaction's snapshot.
    pub seen: Option<&'a S>,
}

impl<K: Key, D: DataType> Recorder<'_, K, D> {
    /// Merges `effect` into the key's newest state, checks the result, which it leaves in `state`,
    /// and records it. Nearly all the user code of a commit runs here.
    #[inline(always)]
    pub(super) fn resolve(
        &mut self,
        before: &Before<'_, K, D::State>,
        effect: D::Effect,
        prepared: &Prepared,
        state: &mut Option<D::State>,
    ) -> Result<()> {
        let respells =
            self.is_journaled && before.newest.is_some_and(|newest| D::respells(newest, &effect));
        if let Some(changes) = &mut self.changes {
            changes.bytes += D::copied_bytes(before.newest, &effect);
        }
        let refused = |refusal: Refusal| refusal.in_table(&self.table.name);
        match apply_effect::<D>(before.newest, effect, self.stamps, before.seen) {
            Ok(applied) => *state = applied,
            Err(refusal) => return Err(refused(refusal)),
        }
        if let Some(Err(refusal)) = state.as_ref().map(D::check) {
            return Err(refused(refusal));
        }
        if !self.is_journaled && self.changes.is_none() {
            return Ok(());
        }
        // Moved aside, so that on the path above it can stay in registers.
        let recorded = state.take();
        let outcome = self.record(before, recorded.as_ref(), prepared, respells);
        *state = recorded;
        outcome
    }

    #[inline(never)]
    fn record(
        &mut self,
        before: &Before<'_, K, D::State>,
        state: Option<&D::State>,
        prepared: &Prepared,
        respells: bool,
    ) -> Result<()> {
        if self.is_journaled {
            self.journal(before, state, prepared, respells)?;
        }
        self.note_change(before.key, state, prepared);
        Ok(())
    }

    fn journal(
        &mut self,
        &Before { hash, key, last_write, .. }: &Before<'_, K, D::State>,
        state: Option<&D::State>,
        prepared: &Prepared,
        respells: bool,
    ) -> Result<()> {
        let (key, subject) = (&codec::key(key), state.map(codec::payload));
        let mut restate = self.spellings.map_or(Restate::No, |spellings| {
            spellings.retire(self.table.id, AnyKey { hash, key }, last_write, self.frame)
        });
        let payload = match (&subject, prepared) {
            (None, _) => Payload::Absent,
            (Some(_), Prepared::Assigned(state)) => Payload::Assigned(state),
            (Some(subject), Prepared::Replayable(effect)) => {
                // An effect must not build on what other Rust types stored: they may tell apart
                // what these do not, and would replay it differently.
                let is_inherited = last_write.is_some_and(|ct| ct < self.opened_at);
                if is_inherited || respells || state.is_some_and(D::restates) {
                    restate = restate.max(Restate::IfPossible);
                }
                Payload::Replayable { effect, state: subject, restate }
            }
            (Some(state), Prepared::Nothing | Prepared::Measured(_)) => Payload::State(state),
        };
        self.frame.update(self.table, &WrittenKey { key, is_new: last_write.is_none() }, payload)
    }

    fn note_change(&mut self, key: &K, state: Option<&D::State>, prepared: &Prepared) {
        let Some(changes) = &mut self.changes else { return };
        let state_bytes = match prepared {
            Prepared::Measured(bytes) => *bytes as usize,
            Prepared::Assigned(state) => state.len(),
            // Such a state shares all but what its effect changed.
            Prepared::Replayable(effect) if D::EDIT_VIEW.is_some() => effect.len(),
            _ => state.map_or(0, |state| self.frame.measure(&codec::payload(state))),
        };
        let key_bytes = self.frame.measure(&codec::key(key));
        changes.bytes += size_of::<(K, Option<D::State>)>() + key_bytes + state_bytes;
        changes.list.push((key.clone(), state.cloned()));
    }
}

/// The effect of a write, out of a closure that the compiler cannot tell runs only once.
pub(super) fn take_effect<E>(effect: &mut Option<E>) -> E {
    effect.take().expect("a write computes one version")
}

/// Applies an effect that the journal holds in place of a state.
pub(crate) fn replay_effect<D: DataType>(
    table: &TableInfo,
    state: Option<&D::State>,
    effect: D::Effect,
    stamps: Stamps,
) -> Result<Option<D::State>> {
    apply_effect::<D>(state, effect, stamps, None).map_err(|refusal| refusal.in_table(&table.name))
}
