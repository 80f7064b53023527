//! The map store: every version holds its state, in memory.

use std::ops::ControlFlow;

use super::index::{Cursor, Span};
use super::install::{Before, Install, Presence, Write};
use super::interface::{Store, VisitState};
use super::key_versions::KeyVersions;
use super::load::Progress;
use super::replay::replay;
use super::rivals::Turn;
use super::spellings::{AnyKey, Spelling};
use super::stored::StoredUpdate;
use super::strays::Replayed;
use super::version_map::{NewKey, VersionMap};
use super::versions::Versions;
use crate::format::TableInfo;
use crate::sync::KeyHash;
use crate::time::{Moment, Time};
use crate::types::{DataType, needs_seen};
use crate::{Key, Result, codec};

pub(crate) struct MapStore<K, D: DataType> {
    pub versions: VersionMap<K, D::State>,
    pub table: TableInfo,
}

impl<K: Key, D: DataType> MapStore<K, D> {
    /// [`Store::lookup`], compiled into the caller. It is a small read's whole cost.
    #[inline]
    pub fn lookup_inline(
        &self,
        hash: KeyHash,
        is_key: impl Fn(&K) -> bool,
        at: Moment,
        mut read: impl FnMut(&D::State),
    ) {
        self.versions.read(hash, is_key, |_, versions| {
            if let Some(state) = versions.at(at) {
                read(state);
            }
        });
    }

    /// [`Store::do_update`] for a write with no conditions, when the recorder is idle.
    /// It is most of a small commit's cost.
    #[inline(always)]
    pub fn update_inline(
        &self,
        key: NewKey<K>,
        effect: D::Effect,
        install: &mut Install<'_, K, D>,
    ) -> Result<bool> {
        let Install { recorder, ledger, spare_keys, .. } = install;
        let (stamps, mut effect) = (recorder.stamps, Some(effect));
        self.versions.push(
            key,
            stamps.ct,
            ledger,
            spare_keys,
            #[inline(always)]
            |key, versions, _, draft| {
                let effect = effect.take().expect("a write computes one version");
                let newest = versions.and_then(Versions::newest);
                let seen = versions.filter(|_| needs_seen::<D>(&effect));
                let seen = seen.and_then(|versions| versions.at(Moment::timeless(stamps.st)));
                recorder.merge(key, newest, effect, seen, &mut draft.state)
            },
        )
    }
}

impl<K: Key, D: DataType> Store<K, D> for MapStore<K, D> {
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
        self.versions.find(hash, is_key, &mut |_, versions| {
            if let Some(state) = versions.at(at) {
                read(state);
            }
        });
        Ok(())
    }

    fn scan(
        &self,
        span: &Span<'_, K>,
        cursor: &mut Cursor,
        visit: &mut VisitState<'_, K, D>,
    ) -> ControlFlow<()> {
        self.versions.walk(span, cursor, &mut |key, versions| match versions.at(span.at) {
            Some(state) => visit(key, Ok(state)),
            None => ControlFlow::Continue(()),
        })
    }

    #[inline(never)]
    fn do_update(&self, write: Write<'_, K, D>, install: &mut Install<'_, K, D>) -> Result<bool> {
        let Install { recorder, ledger, spare_keys, .. } = install;
        let Write { key, mut effect, prepared, clears_deadline, conditions } = write;
        let hash = key.hash;
        self.versions.push_any(
            key,
            recorder.stamps.ct,
            ledger,
            spare_keys,
            &mut |key, versions, discarded, draft| {
                let presence = Presence::of(versions, recorder.now);
                let before = Before {
                    hash,
                    key,
                    last_write: versions.map(Versions::last_write),
                    presence,
                    newest: presence.deadline().and(versions).and_then(Versions::newest),
                    seen: versions
                        .filter(|_| effect.as_ref().is_some_and(needs_seen::<D>))
                        .and_then(|it| it.at(recorder.seen_at())),
                    prepared: &prepared,
                    clears_deadline,
                    conditions,
                };
                recorder.resolve(&before, effect.take(), discarded, draft)
            },
        )
    }

    fn restore(
        &self,
        key: NewKey<K>,
        stored: &StoredUpdate<'_>,
        spelling: Spelling,
        Progress { ledger, notes, strays, .. }: &mut Progress,
    ) -> Result<()> {
        let (hash, StoredUpdate { stamps, update, .. }) = (key.hash, *stored);
        let row = stored.row(&self.table);
        let record = Replayed { row, stamps, change: update.change, payload: update.payload };
        self.versions.restore(key, stamps.ct, ledger, &mut |key, versions, _, draft| {
            let key = AnyKey { hash, key: &codec::key(key) };
            let mut turn = notes.note(key, versions.is_some(), stored, spelling);
            let mut previous = versions.and_then(Versions::newest);
            let own_row;
            if let Some(turn) = &mut turn {
                let shown = previous.map(|shown| Box::new(shown.clone()) as _);
                own_row =
                    turn.begin(&update, shown, versions.map_or(Time::NEVER, Versions::deadline));
                previous = own_row.as_ref().and_then(|row| row.downcast_ref());
            }
            let mut own_strays = strays.take(stored)?;
            draft.state = replay::<D>(&record, previous, own_strays.as_mut())?;
            strays.put(stored, own_strays);
            if draft.state.is_none()
                && let Some(row) = turn.as_mut().and_then(Turn::uncover)
            {
                draft.state = row.downcast_ref().cloned();
            }
            if draft.state.is_some() {
                draft.deadline = turn.map_or(update.deadline, |turn| turn.deadline());
            }
            Ok(())
        })
    }
}
