//! The journal store's side of the store interface.

use std::marker::PhantomData;
use std::ops::ControlFlow;

use super::fetched::Fetched;
use super::record::{AnyState, Poststate, Record};
use super::replayer::{Replayer, Route};
use super::source::RecordSource;
use crate::codec;
use crate::format::TableInfo;
use crate::store::index::{Cursor, Span};
use crate::store::install::{Before, Install, Presence, Write};
use crate::store::interface::{Store, VisitState};
use crate::store::key_versions::KeyVersions;
use crate::store::latches::Latches;
use crate::store::load::Progress;
use crate::store::replay::replay;
use crate::store::spellings::{AnyKey, Spelling};
use crate::store::stored::StoredUpdate;
use crate::store::strays::{Replayed, Strays};
use crate::store::version_map::{NewKey, VersionMap};
use crate::store::versions::{Draft, Versions};
use crate::sync::{Arc, KeyHash, KeyHasher};
use crate::time::{Moment, Time};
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
fn snapshots_for<D: DataType>(effect: Option<&D::Effect>, st: Timestamp) -> [Option<Timestamp>; 2] {
    let needs_newest = !effect.is_some_and(D::overwrites);
    [needs_newest.then_some(NEWEST), effect.is_some_and(needs_seen::<D>).then_some(st)]
}

impl<K: Key, D: DataType> Store<K, D> for JournalStore<K, D> {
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
        let mut route = Route::default();
        self.versions
            .find(hash, is_key, &mut |_, versions| route = self.replayer.route(versions, at));
        match self.replayer.follow(route) {
            Ok(Some(poststate)) => read(poststate.state()),
            Ok(None) => {}
            Err(mut error) => {
                let name_key =
                    &mut |key: &K, _: &_| error = error.clone().with_key(&codec::key(key));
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
                    if versions.at(span.at).is_none() {
                        return ControlFlow::Continue(());
                    }
                    next = Some((key.clone(), self.replayer.route(versions, span.at)));
                    ControlFlow::Break(())
                });
            let Some((key, route)) = next else { return ControlFlow::Continue(()) };
            match self.replayer.follow(route) {
                Ok(Some(poststate)) => visit(&key, Ok(poststate.state()))?,
                Ok(None) => {}
                Err(error) => visit(&key, Err(error.with_key(&codec::key(&key))))?,
            }
            passed = Some(key);
        }
    }

    fn gather(
        &self,
        write: (usize, KeyHash),
        key: &K,
        effect: Option<&D::Effect>,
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

    fn do_update(&self, write: Write<'_, K, D>, install: &mut Install<'_, K, D>) -> Result<bool> {
        let Install { recorder, fetched, ledger, spare_keys } = install;
        let Write { key, mut effect, prepared, clears_deadline, conditions } = write;
        let (hash, stamps) = (key.hash, recorder.stamps);
        let sweeps = conditions.and_then(|it| it.expiry).is_some_and(|it| it.sweeps);
        self.versions.push_any(
            key,
            stamps.ct,
            ledger,
            spare_keys,
            &mut |key, versions, discarded, record| {
                let presence = Presence::of(versions, recorder.now);
                let [newest, seen] = snapshots_for::<D>(effect.as_ref(), stamps.st);
                let newest = newest.filter(|_| presence.deadline().is_some() && !sweeps);
                let seen =
                    seen.filter(|_| versions.is_some_and(|it| it.at(recorder.seen_at()).is_some()));
                let [newest, seen] = [newest, seen].map(|st| fetched.state_at(versions?, st?));
                let before = Before {
                    hash,
                    key,
                    last_write: versions.map(Versions::last_write),
                    presence,
                    newest: newest.map(Poststate::state),
                    seen: seen.map(Poststate::state),
                    prepared: &prepared,
                    clears_deadline,
                    conditions,
                };
                let mut draft = Draft::default();
                if let Err(error) = recorder.resolve(&before, effect.take(), discarded, &mut draft)
                {
                    discarded.push(draft.state);
                    return Err(error);
                }
                (record.deadline, record.is_void) = (draft.deadline, draft.is_void);
                let previous = versions.and_then(Versions::newest);
                if let Some(state) = draft.state
                    && let Some(new) =
                        Record::last_in(stamps, recorder.frame).and_then(|it| it.after(previous))
                {
                    let new = record.state.insert(new);
                    let poststate = Poststate::after(new, newest, Arc::new(state));
                    let Replayer { source, table, .. } = &*self.replayer;
                    source.keep(table.id, hash, previous, new, poststate, &mut fetched.spare);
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
                None => {
                    let previous = versions.and_then(Versions::newest);
                    let state = Record::recovered(stored).and_then(|new| new.after(previous));
                    let deadline = state.as_ref().map_or(Time::NEVER, |_| stored.update.deadline);
                    Draft { state, deadline, is_void: false }
                }
            };
            Ok(())
        })
    }
}
