//! A replica's store: a map store whose versions can also hold a value as another replica wrote it.
//!
//! Replicas may run different versions of a struct. Keeping the bytes lets this one pass on, in its
//! snapshots, the fields that its type lacks and the values that it cannot decode.

use std::any::{Any, TypeId};
use std::collections::HashSet;
use std::ops::{ControlFlow, Deref};

use super::conditions::Verbatim;
use super::discarded::Discarded;
use super::index::{Cursor, Span};
use super::install::{Before, Install, Presence, Recorder, Write};
use super::interface::{Store, VisitState};
use super::key_versions::KeyVersions;
use super::load::Progress;
use super::spellings::Spelling;
use super::stored::StoredUpdate;
use super::version_map::{Ledger, NewKey, VersionMap};
use super::versions::{Draft, Versions};
use crate::sync::{Arc, KeyHash, ShardId};
use crate::time::{Moment, Time};
use crate::types::{DataType, needs_seen};
use crate::{Error, Key, Result, Timestamp, timestamp};

pub(crate) struct ReplicatedStore<K, D: DataType> {
    pub versions: VersionMap<K, Held<D::State>>,
}

/// It has a state unless its bytes have a failure.
#[derive(Clone)]
pub(crate) struct Held<S> {
    pub state: Option<HeldState<S>>,
    pub verbatim: Option<Arc<Verbatim>>,
}

#[derive(Clone)]
pub(crate) enum HeldState<S> {
    /// With no allocation, since a whole epoch's versions are freed at once.
    Own(S),
    /// With its renewals, of which the history window may hold very many.
    Shared(Arc<S>),
}

impl<S> Deref for HeldState<S> {
    type Target = S;

    fn deref(&self) -> &S {
        match self {
            Self::Own(state) => state,
            Self::Shared(state) => state,
        }
    }
}

/// Its commit, what it holds unless it is a deletion, and its deadline.
pub(crate) type HeldVersion<S> = (Timestamp, Option<Held<S>>, Time);

impl<S> Held<S> {
    fn share(&mut self) {
        self.state = match self.state.take() {
            Some(HeldState::Own(state)) => Some(HeldState::Shared(Arc::new(state))),
            other => other,
        };
    }

    fn failure(&self) -> Option<&Error> {
        self.verbatim.as_ref()?.failure.as_ref()
    }

    fn read(&self) -> Result<&S> {
        self.state
            .as_deref()
            .ok_or_else(|| self.failure().expect("it has one or the other").clone())
    }
}

/// The value, if the type is one that counts.
pub(crate) fn as_number<D: DataType>(state: &D::State) -> Option<i64> {
    if D::ASSIGNING.is_some() || TypeId::of::<D::Value>() != TypeId::of::<i64>() {
        return None;
    }
    <dyn Any>::downcast_ref(&D::value(state)).copied()
}

impl<K: Key, D: DataType> ReplicatedStore<K, D> {
    pub fn is_ordered(&self) -> bool {
        self.versions.index.is_ordered()
    }

    /// Those that have any version, even a deletion.
    pub fn keys(&self) -> Vec<K> {
        let (was_ordered, mut keys) = (self.is_ordered(), Vec::new());
        self.versions.for_each(&mut |key, _| keys.push(key.clone()));
        if self.is_ordered() == was_ordered {
            keys
        } else {
            Vec::from_iter(HashSet::<K>::from_iter(keys))
        }
    }

    /// The key's versions in `span`, after the one that a snapshot at its start shows, each with its deadline.
    /// If the type ignores what a transaction saw, only the last: a guard from before that conflicts anyway.
    pub fn history(&self, key: &K, span: timestamp::Span) -> Vec<HeldVersion<D::State>> {
        let (hash, mut history) = (self.versions.index.hash(key), Vec::new());
        self.versions.latches.await_shard(ShardId::of(hash), span.end);
        self.versions.find(hash, &|held| held == key, &mut |_, versions| {
            for (ct, held) in versions.below(span.end) {
                if ct >= span.start || held.is_some() {
                    let deadline = versions.deadline_at(Moment::timeless(ct.next()));
                    history.push((ct, held.cloned(), deadline.unwrap_or(Time::NEVER)));
                }
                if ct < span.start || D::IGNORES_SEEN {
                    break;
                }
            }
        });
        history.reverse();
        history
    }

    /// Adds a version that the clock has yet to reach. The caller holds every latch.
    pub fn adopt(
        &self,
        key: NewKey<K>,
        (ct, mut held, deadline): HeldVersion<D::State>,
        ledger: &mut Ledger,
    ) -> Result<bool> {
        self.versions.latches.note_recovered(ShardId::of(key.hash), ct);
        self.versions.push_any(key, ct, ledger, &mut Vec::new(), &mut |_, _, _, draft| {
            (draft.state, draft.deadline) = (held.take(), deadline);
            Ok(())
        })
    }
}

/// So that errors in two numbers do not cancel in their sum. It is part of the log's format.
fn scrambled(number: i64) -> u32 {
    let spread = number.cast_unsigned().wrapping_mul(0x9e37_79b9_7f4a_7c15);
    ((spread ^ spread >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93) >> 32) as u32
}

/// The version that a write leaves, given what the data type made of it. To that, a value which does
/// not decode is absent.
fn held_after<K: Key, D: DataType>(
    Draft { state, mut deadline, is_void }: Draft<D::State>,
    renewed: Option<&Held<D::State>>,
    before: &Before<'_, K, D::State>,
    recorder: &mut Recorder<'_, K, D>,
    discarded: &mut Discarded,
) -> Draft<Held<D::State>> {
    let held = match renewed {
        Some(Held { state: shared, verbatim }) => {
            let shared = shared.clone().filter(|_| state.is_some());
            discarded.push(state);
            Held { state: shared, verbatim: verbatim.clone() }
        }
        None => {
            let verbatim = before.conditions.and_then(|it| it.verbatim.clone());
            Held { state: state.map(HeldState::Own), verbatim }
        }
    };
    let mut is_present = held.state.is_some();
    if let Some(failure) = held.failure().filter(|_| !is_void) {
        let next_deadline = recorder.next_deadline(before);
        if next_deadline > recorder.now {
            (is_present, deadline) = (true, next_deadline);
            if let Some(changes) = &mut recorder.changes {
                changes.failure = Some(Box::new(failure.clone()));
            }
        }
    }
    Draft { state: is_present.then_some(held), deadline, is_void }
}

impl<K: Key, D: DataType> Store<K, D> for ReplicatedStore<K, D> {
    fn versions(&self) -> &dyn KeyVersions<K> {
        &self.versions
    }

    fn lookup(
        &self,
        hash: KeyHash,
        is_key: &dyn Fn(&K) -> bool,
        at: Moment,
        read: &mut dyn FnMut(&D::State),
    ) -> Result<()> {
        let mut failure = None;
        self.versions.read(hash, is_key, |_, versions| match versions.at(at).map(Held::read) {
            Some(Ok(state)) => read(state),
            Some(Err(error)) => failure = Some(Box::new(error)),
            None => {}
        });
        failure.map_or(Ok(()), |error| Err(*error))
    }

    fn scan(
        &self,
        span: &Span<'_, K>,
        cursor: &mut Cursor,
        visit: &mut VisitState<'_, K, D>,
    ) -> ControlFlow<()> {
        self.versions.walk(span, cursor, &mut |key, versions| match versions.at(span.at) {
            Some(held) => visit(key, held.read()),
            None => ControlFlow::Continue(()),
        })
    }

    fn do_update(&self, write: Write<'_, K, D>, install: &mut Install<'_, K, D>) -> Result<bool> {
        let Install { recorder, ledger, spare_keys, .. } = install;
        let Write { key, mut effect, prepared, clears_deadline, conditions } = write;
        let (hash, ct, mut number) = (key.hash, recorder.stamps.ct, None);
        if effect.is_none() && conditions.and_then(|it| it.expiry).is_some_and(|it| !it.sweeps) {
            self.versions.repack(hash, &key.key, Held::share);
        }
        let written = self.versions.push_any(
            key,
            ct,
            ledger,
            spare_keys,
            &mut |key, versions, discarded, draft| {
                let presence = Presence::of(versions, recorder.now);
                let newest = presence.deadline().and(versions).and_then(Versions::newest);
                let seen = versions.filter(|_| effect.as_ref().is_some_and(needs_seen::<D>));
                let before = Before {
                    hash,
                    key,
                    last_write: versions.map(Versions::last_write),
                    presence,
                    newest: newest.and_then(|held| held.state.as_deref()),
                    seen: seen.and_then(|it| it.at(recorder.seen_at())?.state.as_deref()),
                    prepared: &prepared,
                    clears_deadline,
                    conditions,
                };
                let renewed = newest.filter(|_| effect.is_none());
                let mut typed = Draft::default();
                recorder.resolve(&before, effect.take(), discarded, &mut typed)?;
                number = typed.state.as_ref().and_then(as_number::<D>);
                *draft = held_after(typed, renewed, &before, recorder, discarded);
                Ok(())
            },
        )?;
        ledger.checksum = ledger.checksum.wrapping_add(number.map_or(0, scrambled));
        Ok(written)
    }

    fn restore(
        &self,
        _: NewKey<K>,
        _: &StoredUpdate<'_>,
        _: Spelling,
        _: &mut Progress,
    ) -> Result<()> {
        unreachable!("a replica has no journal to recover")
    }
}
