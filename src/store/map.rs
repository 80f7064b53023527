//! The map store: every version holds its state, in memory.

use std::ops::ControlFlow;

use super::index::{Cursor, Span};
use super::install::{Before, Install, Write, replay_effect, take_effect};
use super::interface::{Store, VisitState};
use super::stored::StoredUpdate;
use super::version_map::{KeyVersions, Ledger, NewKey, VersionMap};
use super::versions::Versions;
use crate::format::TableInfo;
use crate::format::frame::Change;
use crate::sync::KeyHash;
use crate::types::{DataType, needs_seen};
use crate::{Key, Result, Timestamp};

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
        ledger: &mut Ledger,
    ) -> Result<()> {
        let (row, payload) = (stored.row(&self.table), stored.update.payload);
        self.versions.restore(key, stored.stamps.ct, ledger, &mut |_, versions, _, state| {
            *state = match stored.update.change {
                Change::Absent => None,
                Change::State => Some(row.decode_payload(payload)?),
                Change::Effect => {
                    let (newest, effect) =
                        (versions.and_then(Versions::newest), row.decode_payload(payload)?);
                    replay_effect::<D>(&self.table, newest, effect, stored.stamps)?
                }
            };
            Ok(())
        })
    }
}
