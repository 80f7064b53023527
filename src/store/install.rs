//! The part of installing a version that is the same in every store.

use super::conditions::Conditions;
use super::discarded::Discarded;
use super::journal::Fetched;
use super::spellings::{AnyKey, Spellings};
use super::version_map::{Ledger, NewKey};
use super::versions::{Draft, Versions};
use crate::codec;
use crate::error::HiddenKey;
use crate::format::TableInfo;
use crate::journal::{EarlyPayload, FrameWriter, Payload, Restate, WrittenKey};
use crate::sync::KeyHash;
use crate::time::{Moment, Time};
use crate::timestamp::Stamps;
use crate::types::{DataType, Refusal, apply_effect};
use crate::{Error, Key, Result, Timestamp};

/// One entry of a transaction's effect buffer.
pub(crate) struct Write<'a, K, D: DataType> {
    pub key: NewKey<K>,
    /// `None` if it concerns only the deadline.
    pub effect: Option<D::Effect>,
    pub prepared: Prepared,
    pub clears_deadline: bool,
    pub conditions: Option<&'a Conditions<D::State>>,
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
    /// Present if a replica could not decode one of the states.
    pub failure: Option<Box<Error>>,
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
    /// The time of the transaction's snapshot, and of its commit.
    pub seen_time: Time,
    pub now: Time,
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

/// One write, and what it finds.
pub(super) struct Before<'a, K, S> {
    pub hash: KeyHash,
    /// As the table holds it, if it does: an equal key may encode differently.
    pub key: &'a K,
    pub last_write: Option<Timestamp>,
    pub presence: Presence,
    /// Given if the key is present, and the write builds on it.
    pub newest: Option<&'a S>,
    /// At the transaction's snapshot.
    pub seen: Option<&'a S>,
    pub prepared: &'a Prepared,
    pub clears_deadline: bool,
    pub conditions: Option<&'a Conditions<S>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Presence {
    Absent,
    /// It is absent to its data type, but the journal has yet to say so.
    Overdue,
    Until(Time),
}

impl Presence {
    #[inline(always)]
    pub fn of<P>(versions: Option<&Versions<P>>, now: Time) -> Self {
        match versions.filter(|versions| versions.newest().is_some()).map(Versions::deadline) {
            None => Self::Absent,
            Some(deadline) if deadline <= now => Self::Overdue,
            Some(deadline) => Self::Until(deadline),
        }
    }

    #[inline(always)]
    pub fn deadline(self) -> Option<Time> {
        if let Self::Until(deadline) = self { Some(deadline) } else { None }
    }
}

/// What a write did to the key's state, as far as recording it goes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Edit {
    Applied,
    /// Applied, and it named a part of the state by other bytes than that is stored under.
    Respelled,
    DeadlineOnly,
}

impl<K: Key, D: DataType> Recorder<'_, K, D> {
    /// The transaction's snapshot.
    #[inline(always)]
    pub(super) fn seen_at(&self) -> Moment {
        Moment { st: self.stamps.st, time: self.seen_time }
    }

    /// Whether there is nothing to record, and no deadline to mind.
    #[inline(always)]
    pub fn is_idle(&self) -> bool {
        !self.is_journaled && self.changes.is_none() && self.now == Time::ZERO
    }

    /// Applies `effect` to the key's newest state, and checks the result, which it leaves in `state`.
    #[inline(always)]
    pub(super) fn merge(
        &mut self,
        key: &K,
        newest: Option<&D::State>,
        effect: D::Effect,
        seen: Option<&D::State>,
        state: &mut Option<D::State>,
    ) -> Result<()> {
        match apply_effect::<D>(newest, effect, self.stamps, seen) {
            Ok(applied) => *state = applied,
            Err(refusal) => return Err(self.refused(refusal, key)),
        }
        match state.as_ref().map(D::check) {
            Some(Err(refusal)) => Err(self.refused(refusal, key)),
            _ => Ok(()),
        }
    }

    #[cold]
    fn refused(&mut self, refusal: Refusal, key: &K) -> Error {
        self.frame.name_key(refusal.in_table(&self.table.name), &codec::key(key))
    }

    /// Works out the key's next version, which it leaves in `draft`, and records it.
    #[inline(never)]
    pub(super) fn resolve(
        &mut self,
        before: &Before<'_, K, D::State>,
        effect: Option<D::Effect>,
        discarded: &mut Discarded,
        draft: &mut Draft<D::State>,
    ) -> Result<()> {
        let Some(effect) = effect else { return self.resolve_deadline_alone(before, draft) };
        let respells =
            self.is_journaled && before.newest.is_some_and(|newest| D::respells(newest, &effect));
        if let Some(changes) = &mut self.changes {
            changes.bytes += D::copied_bytes(before.newest, &effect);
        }
        self.merge(before.key, before.newest, effect, before.seen, &mut draft.state)?;
        if let Some(ceiling) = before.conditions.and_then(|conditions| conditions.ceiling.as_ref())
            && ceiling.is_exceeded(before.newest, draft.state.as_ref())
        {
            let (table, limit, key) =
                (self.table.name.clone(), ceiling.limit, HiddenKey::default());
            return Err(self
                .frame
                .name_key(Error::Exceeded { table, limit, key }, &codec::key(before.key)));
        }
        match self.next_deadline(before) {
            _ if draft.state.is_none() => {}
            deadline if deadline <= self.now => discarded.push(draft.state.take()),
            deadline => draft.deadline = deadline,
        }
        self.record(before, if respells { Edit::Respelled } else { Edit::Applied }, draft)
    }

    fn resolve_deadline_alone(
        &mut self,
        before: &Before<'_, K, D::State>,
        draft: &mut Draft<D::State>,
    ) -> Result<()> {
        let sweeps = before.conditions.and_then(|it| it.expiry).is_some_and(|it| it.sweeps);
        let deadline = self.next_deadline(before);
        draft.is_void = match before.presence {
            Presence::Absent => true,
            Presence::Overdue => !sweeps,
            Presence::Until(unchanged) => deadline == unchanged,
        };
        if draft.is_void {
            return Ok(());
        }
        if !sweeps && deadline > self.now {
            (draft.state, draft.deadline) = (before.newest.cloned(), deadline);
        }
        self.record(before, Edit::DeadlineOnly, draft)
    }

    pub(super) fn next_deadline(&self, before: &Before<'_, K, D::State>) -> Time {
        let kept = |deadline| if before.clears_deadline { Time::NEVER } else { deadline };
        let deadline = before.presence.deadline().map(kept);
        match before.conditions.and_then(|conditions| conditions.expiry.as_ref()) {
            Some(expiry) => expiry.apply(deadline, self.now),
            None => deadline.unwrap_or(Time::NEVER),
        }
    }

    #[inline]
    fn record(
        &mut self,
        before: &Before<'_, K, D::State>,
        edit: Edit,
        draft: &Draft<D::State>,
    ) -> Result<()> {
        if self.is_journaled {
            self.journal(before, edit, draft)?;
        }
        self.note_change(before.key, draft.state.as_ref(), before.prepared);
        Ok(())
    }

    fn journal(
        &mut self,
        &Before { hash, key, last_write, presence, prepared, .. }: &Before<'_, K, D::State>,
        edit: Edit,
        Draft { state, deadline, .. }: &Draft<D::State>,
    ) -> Result<()> {
        let (key, subject) = (&codec::key(key), state.as_ref().map(codec::payload));
        let mut restate = self.spellings.map_or(Restate::No, |spellings| {
            spellings.retire(self.table.id, AnyKey { hash, key }, last_write, self.frame)
        });
        // An effect must not build on what other Rust types stored: they may tell apart what these
        // do not, and would replay it differently.
        let is_inherited = last_write.is_some_and(|ct| ct < self.opened_at);
        let payload = match (&subject, prepared) {
            (None, _) => Payload::Absent,
            (Some(state), _) if edit == Edit::DeadlineOnly => {
                if is_inherited && !D::JOURNALS_ONLY_STATES {
                    restate = restate.max(Restate::IfItEncodes);
                }
                Payload::DeadlineAlone { state, restate }
            }
            (Some(_), Prepared::Assigned(state)) => Payload::Assigned(state),
            (Some(subject), Prepared::Replayable(effect)) => {
                // An absent key may be an overdue row that loading left out.
                if presence.deadline().is_none() && self.now != Time::ZERO {
                    restate = Restate::Always;
                } else if is_inherited || edit == Edit::Respelled {
                    restate = restate.max(Restate::IfItEncodes);
                } else if state.as_ref().is_some_and(D::restates) {
                    restate = restate.max(Restate::IfSmall);
                }
                Payload::Replayable { effect, state: subject, restate }
            }
            (Some(state), Prepared::Nothing | Prepared::Measured(_)) => Payload::State(state),
        };
        let key = WrittenKey { key, is_new: last_write.is_none(), deadline: *deadline };
        self.frame.update(self.table, &key, payload)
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

/// Applies an effect that the journal holds in place of a state.
pub(crate) fn replay_effect<D: DataType>(
    table: &TableInfo,
    state: Option<&D::State>,
    effect: D::Effect,
    stamps: Stamps,
) -> Result<Option<D::State>> {
    apply_effect::<D>(state, effect, stamps, None).map_err(|refusal| refusal.in_table(&table.name))
}
