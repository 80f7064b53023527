//! The journal store's side of the store interface.

use std::marker::PhantomData;
use std::ops::ControlFlow;

use super::fetched::Fetched;
use super::lineage::{Lineage, Records, chains};
use super::poststate::{AnyState, Poststate};
use super::record::{Link, Record};
use super::replayer::Replayer;
use super::source::RecordSource;
use crate::codec::{self, Encoded, Encoding};
use crate::format::TableInfo;
use crate::store::index::{Cursor, Span};
use crate::store::install::{Before, Install, Presence, Write};
use crate::store::interface::{Store, VisitState};
use crate::store::key_versions::KeyVersions;
use crate::store::latches::Latches;
use crate::store::load::Progress;
use crate::store::replay::replay;
use crate::store::rivals::Turn;
use crate::store::spellings::{AnyKey, Spelling};
use crate::store::stored::StoredUpdate;
use crate::store::strays::{Replayed, Strays};
use crate::store::version_map::{Collection, NewKey, VersionMap};
use crate::store::versions::{Draft, Versions};
use crate::sync::{Arc, KeyHash, KeyHasher};
use crate::time::{Moment, Time};
use crate::types::{DataType, needs_seen};
use crate::{Key, Result, Timestamp};

const NEWEST: Timestamp = Timestamp::new(u64::MAX);

pub(crate) struct JournalStore<K, D> {
    pub versions: VersionMap<K, Record>,
    replayer: Arc<Replayer>,
    data_type: PhantomData<fn() -> D>,
}

impl<K: Key, D: DataType> JournalStore<K, D> {
    pub fn new(
        hasher: KeyHasher,
        latches: Arc<Latches>,
        collection: Collection,
        table: TableInfo,
        source: Arc<RecordSource>,
    ) -> Self {
        let replayer = Arc::new(Replayer { source, table, step: step::<D> });
        Self {
            versions: VersionMap::new(hasher, latches, collection),
            replayer,
            data_type: PhantomData,
        }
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
        let mut route = None;
        self.versions.find(hash, is_key, &mut |_, versions| {
            route = versions.at(at).map(|record| self.replayer.route(record));
        });
        let Some(route) = route else { return Ok(()) };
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
                    let Some(record) = versions.at(span.at) else {
                        return ControlFlow::Continue(());
                    };
                    next = Some((key.clone(), self.replayer.route(record)));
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
                    && let Some(new) = Record::last_in(recorder.frame, stamps, previous)
                    && let Some(update) = recorder.frame.last_update()
                {
                    let new = record.state.insert(new);
                    let built_on = newest.filter(|_| !update.change.replaces());
                    let mut poststate =
                        Poststate::new(Arc::new(state), update.payload.bytes.len(), built_on);
                    // The key's next commit is then likely to need it too.
                    poststate.is_derived = newest.is_some();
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
            *record =
                recover(stored, versions, notes.note(key, versions.is_some(), stored, spelling));
            Ok(())
        })
    }
}

/// The version that `stored` leaves a key with. It has a `turn` if other spellings have rows of their own.
fn recover(
    stored: &StoredUpdate<'_>,
    versions: Option<&Versions<Record>>,
    turn: Option<Turn<'_>>,
) -> Draft<Record> {
    let shown = versions.and_then(Versions::newest);
    let (state, deadline) = match turn {
        None => (Record::recovered(stored, shown), stored.update.deadline),
        Some(mut turn) => {
            let deadline = versions.map_or(Time::NEVER, Versions::deadline);
            let own =
                turn.begin(&stored.update, shown.map(|it| Box::new(it.clone()) as _), deadline);
            let state = Record::recovered(stored, own.as_ref().and_then(|row| row.downcast_ref()));
            (state.or_else(|| turn.uncover()?.downcast_ref().cloned()), turn.deadline())
        }
    };
    Draft { deadline: if state.is_some() { deadline } else { Time::NEVER }, state, is_void: false }
}

impl<K: Key, D: DataType> Records for JournalStore<K, D> {
    fn lineage(&self, key: Encoded<'_>, at: Timestamp) -> Option<Lineage> {
        let (key, mut lineage) = (codec::decode::<K>(key).ok()?, Lineage::default());
        self.versions.find(
            self.versions.index.hash(&key),
            &|held| *held == key,
            &mut |_, versions| {
                lineage = Lineage::of(versions, at);
            },
        );
        Some(lineage)
    }

    fn encode_state(&self, record: &Record, out: &mut Vec<u8>) -> Result<Option<Encoding>> {
        let poststate = self.replayer.peek(record)?;
        let encode =
            |it: Poststate| codec::encode(out, &codec::payload(it.state::<D::State>()), None);
        Ok(poststate.map(encode).and_then(Result::ok))
    }

    fn for_each(&self, visit: &mut dyn FnMut(&Record, &Link)) {
        self.versions.for_each(&mut |_, versions| visit_records(versions, visit));
    }
}

fn visit_records(versions: &Versions<Record>, visit: &mut dyn FnMut(&Record, &Link)) {
    chains(versions.states()).for_each(|(record, link)| visit(&record, &link));
}
