//! The journal store's side of the store interface.

use std::marker::PhantomData;
use std::ops::ControlFlow;

use super::fetched::Fetched;
use super::record::{AnyState, Poststate, Record};
use super::replayer::{Replayer, Route, with_key};
use super::source::RecordSource;
use crate::codec;
use crate::format::TableInfo;
use crate::store::index::{Cursor, Span};
use crate::store::install::{Before, Install, Write, take_effect};
use crate::store::interface::{Store, VisitState};
use crate::store::latches::Latches;
use crate::store::load::Progress;
use crate::store::replay::replay;
use crate::store::spellings::{AnyKey, Spelling};
use crate::store::stored::StoredUpdate;
use crate::store::strays::{Replayed, Strays};
use crate::store::version_map::{KeyVersions, NewKey, VersionMap};
use crate::store::versions::Versions;
use crate::sync::{Arc, KeyHash, KeyHasher};
use crate::types::{DataType, needs_seen};
use crate::{Key, Result, Timestamp};

const NEWEST: Timestamp = Timestamp::new(u64::MAX);

pub(crate) struct JournalStore<K, D> {
    /// The whole history is kept on purpose, so nothing is collected.
    pub versions: VersionMap<K, Record>,
    replayer: Arc<Replayer>,
    data_type: PhantomData<fn() -> D>,
}

impl<K: Key, D: DataType> JournalStore<K, D> {
    pub fn new(
        hasher: KeyHasher,
        latches: Arc<Latches>,
        table: TableInfo,
        source: Arc<RecordSource>,
    ) -> Self {
        let replayer = Arc::new(Replayer { source, table, step: step::<D> });
        Self { versions: VersionMap::new(hasher, latches, None), replayer, data_type: PhantomData }
    }
}

fn step<D: DataType>(
    record: &Replayed<'_>,
    previous: Option<&Poststate>,
    strays: Option<&mut Strays>,
) -> Result<Option<AnyState>> {
    let state = replay::<D>(record, previous.map(Poststate::state), strays)?;
    Ok(state.map(|state| Arc::new(state) as AnyState))
}

/// The snapshots whose states `effect` is applied to: the newest, and the transaction's own.
fn snapshots_for<D: DataType>(effect: &D::Effect, st: Timestamp) -> [Option<Timestamp>; 2] {
    [(!D::overwrites(effect)).then_some(NEWEST), needs_seen::<D>(effect).then_some(st)]
}

impl<K: Key, D: DataType> Store<K, D> for JournalStore<K, D> {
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
        let mut route = Route::default();
        self.versions
            .find(hash, is_key, &mut |_, versions| route = self.replayer.route(versions, st));
        match self.replayer.follow(route) {
            Ok(Some(poststate)) => read(poststate.state()),
            Ok(None) => {}
            Err(mut error) => {
                let name_key =
                    &mut |key: &K, _: &_| error = with_key(error.clone(), &codec::key(key));
                self.versions.find(hash, is_key, name_key);
                return Err(error);
            }
        }
        Ok(())
    }

    /// One key at a time, so that no leaf is locked while the disk is read.
    fn scan(
        &self,
        span: &Span<'_, K>,
        cursor: &mut Cursor,
        visit: &mut VisitState<'_, K, D>,
    ) -> ControlFlow<()> {
        let mut passed = None;
        loop {
            let mut next = None;
            let _ =
                self.versions.walk(&span.after(passed.as_ref()), cursor, &mut |key, versions| {
                    if versions.at(span.st).is_none() {
                        return ControlFlow::Continue(());
                    }
                    next = Some((key.clone(), self.replayer.route(versions, span.st)));
                    ControlFlow::Break(())
                });
            let Some((key, route)) = next else { return ControlFlow::Continue(()) };
            match self.replayer.follow(route) {
                Ok(Some(poststate)) => visit(&key, Ok(poststate.state()))?,
                Ok(None) => {}
                Err(error) => visit(&key, Err(with_key(error, &codec::key(&key))))?,
            }
            passed = Some(key);
        }
    }

    fn gather(
        &self,
        write: (usize, KeyHash),
        key: &K,
        effect: &D::Effect,
        st: Timestamp,
        fetched: &mut Fetched,
    ) {
        let snapshots = snapshots_for::<D>(effect, st);
        if snapshots != [None; 2] {
            self.versions.find(write.1, &|held| held == key, &mut |_, versions| {
                for at in snapshots.into_iter().flatten() {
                    fetched.gather(&self.replayer, write, versions, at);
                }
            });
        }
    }

    fn do_update(&self, write: Write<K, D>, install: &mut Install<'_, K, D>) -> Result<()> {
        let Install { recorder, fetched, ledger, spare_keys } = install;
        let (hash, stamps, mut effect) = (write.key.hash, recorder.stamps, Some(write.effect));
        self.versions.push_any(
            write.key,
            stamps.ct,
            ledger,
            spare_keys,
            &mut |key, versions, discarded, record| {
                let effect = take_effect(&mut effect);
                let [newest, seen] = snapshots_for::<D>(&effect, stamps.st);
                let newest =
                    versions.zip(newest).and_then(|(versions, at)| fetched.state_at(versions, at));
                let seen =
                    versions.zip(seen).and_then(|(versions, at)| fetched.state_at(versions, at));
                let before = Before {
                    hash,
                    key,
                    last_write: versions.map(Versions::last_write),
                    newest: newest.map(Poststate::state),
                    seen: seen.map(Poststate::state),
                };
                let mut state = None;
                if let Err(error) = recorder.resolve(&before, effect, &write.prepared, &mut state) {
                    discarded.push(state);
                    return Err(error);
                }
                *record = Record::last_in(stamps, recorder.frame);
                if let (Some(record), Some(state)) = (record, state) {
                    let poststate = Poststate::after(record, newest, Arc::new(state));
                    let previous = versions.and_then(Versions::newest);
                    self.replayer.source.keep(
                        hash,
                        previous,
                        record,
                        poststate,
                        &mut fetched.spare,
                    );
                }
                Ok(())
            },
        )
    }

    fn restore(
        &self,
        key: NewKey<K>,
        stored: &StoredUpdate<'_>,
        spelling: Spelling,
        Progress { ledger, notes, .. }: &mut Progress,
    ) -> Result<()> {
        let hash = key.hash;
        self.versions.restore(key, stored.stamps.ct, ledger, &mut |key, versions, _, record| {
            let key = AnyKey { hash, key: &codec::key(key) };
            *record = match notes.note(key, versions.is_some(), stored, spelling) {
                Some(turn) => Record::among_rivals(stored, versions, turn),
                None => Record::recovered(stored),
            };
            Ok(())
        })
    }
}
