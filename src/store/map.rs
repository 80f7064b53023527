//! The map store: every version holds its state, in memory.

use std::ops::ControlFlow;

use super::index::{Cursor, Span};
use super::install::{Before, Install, Write, take_effect};
use super::interface::{Store, VisitState};
use super::load::Progress;
use super::replay::replay;
use super::rivals::Turn;
use super::spellings::{AnyKey, Spelling};
use super::stored::StoredUpdate;
use super::strays::Replayed;
use super::version_map::{KeyVersions, NewKey, VersionMap};
use super::versions::Versions;
use crate::format::TableInfo;
use crate::sync::KeyHash;
use crate::types::{DataType, needs_seen};
use crate::{Key, Result, Timestamp, codec};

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
        st: Timestamp,
        mut read: impl FnMut(&D::State),
    ) {
        self.versions.read(hash, is_key, |_, versions| {
            if let Some(state) = versions.at(st) {
                read(state);
            }
        });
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
        st: Timestamp,
        read: &mut dyn FnMut(&D::State),
    ) -> Result<()> {
        self.versions.find(hash, is_key, &mut |_, versions| {
            if let Some(state) = versions.at(st) {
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
        self.versions.walk(span, cursor, &mut |key, versions| match versions.at(span.st) {
            Some(state) => visit(key, Ok(state)),
            None => ControlFlow::Continue(()),
        })
    }

    #[inline(always)]
    fn do_update(&self, write: Write<K, D>, install: &mut Install<'_, K, D>) -> Result<()> {
        let Install { recorder, ledger, spare_keys, .. } = install;
        let (hash, stamps, mut effect) = (write.key.hash, recorder.stamps, Some(write.effect));
        self.versions.push(
            write.key,
            stamps.ct,
            ledger,
            spare_keys,
            #[inline(always)]
            |key, versions, _, state| {
                let effect = take_effect(&mut effect);
                let before = Before {
                    hash,
                    key,
                    last_write: versions.map(Versions::last_write),
                    newest: versions.and_then(Versions::newest),
                    seen: versions
                        .filter(|_| needs_seen::<D>(&effect))
                        .and_then(|it| it.at(stamps.st)),
                };
                recorder.resolve(&before, effect, &write.prepared, state)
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
        self.versions.restore(key, stamps.ct, ledger, &mut |key, versions, _, state| {
            let key = AnyKey { hash, key: &codec::key(key) };
            let mut turn = notes.note(key, versions.is_some(), stored, spelling);
            let mut previous = versions.and_then(Versions::newest);
            let own_row;
            if let Some(turn) = &mut turn {
                own_row = turn.begin(&update, previous.map(|shown| Box::new(shown.clone()) as _));
                previous = own_row.as_ref().and_then(|row| row.downcast_ref());
            }
            let mut own_strays = strays.take(stored)?;
            *state = replay::<D>(&record, previous, own_strays.as_mut())?;
            strays.put(stored, own_strays);
            if state.is_none()
                && let Some(row) = turn.and_then(Turn::uncover)
            {
                *state = row.downcast_ref().cloned();
            }
            Ok(())
        })
    }
}
