//! The journal store: values stay in the journal, and memory holds where each key's records are.
//!
//! A key's *poststate* after a commit is found from its last record that is a whole state, or whose
//! poststate is cached, by applying the effects since. Most types journal a whole state every time,
//! and sets often enough, so a lookup costs about the size of the value and never its history.

mod cache;
mod source;

use std::borrow::Borrow;
use std::marker::PhantomData;

pub(crate) use source::RecordSource;

use super::install::replay_effect;
use super::{Effort, Index, Install, Restored, Slot, Store, Write};
use crate::clock::View;
use crate::codec::{self, Encoded};
use crate::format::frame::{Change, Update};
use crate::format::{Position, Row, TableInfo};
use crate::stats::Growth;
use crate::sync::{Arc, KeyHash, WriteShard};
use crate::types::{DataType, needs_seen};
use crate::{Error, Key, Result, Timestamp};
use cache::Poststate;
use source::{Locator, Record};

pub(crate) struct JournalStore<K, D> {
    index: Index<K, History>,
    table: TableInfo,
    source: Arc<RecordSource>,
    data_type: PhantomData<fn() -> D>,
}

/// Every record of one key, in commit order.
pub(crate) struct History(Vec<Record>);

impl History {
    fn before(&self, st: Timestamp) -> &[Record] {
        &self.0[..self.0.partition_point(|record| record.stamps.ct < st)]
    }

    fn is_present(&self) -> bool {
        self.0.last().is_some_and(|record| record.change != Change::Absent)
    }
}

impl Slot for History {
    fn last_write(&self) -> Option<Timestamp> {
        self.0.last().map(|record| record.stamps.ct)
    }

    fn revoke(&mut self) {
        self.0.pop();
    }
}

/// How to reach a poststate: start from `base`, and go through `records`, which are newest first.
struct Route<S> {
    base: Option<Poststate<S>>,
    records: Vec<Record>,
}

impl<K: Key, D: DataType> Store<K, D> for JournalStore<K, D> {
    type Surroundings = (TableInfo, Arc<RecordSource>);
    type Slot = History;
    type Recovered = (Change, Locator);

    fn empty(hash_seed: u64, (table, source): Self::Surroundings) -> Self {
        Self { index: Index::new(hash_seed), table, source, data_type: PhantomData }
    }

    fn index(&self) -> &Index<K, History> {
        &self.index
    }

    fn lookup<Q: Eq + ?Sized, R>(
        &self,
        hash: KeyHash,
        key: &Q,
        st: Timestamp,
        read: impl FnOnce(Option<&D::State>) -> R,
    ) -> Result<R>
    where
        K: Borrow<Q>,
    {
        let route =
            self.index.read(hash, key, |slot| self.route(slot.map_or(&[], |all| all.before(st))));
        // The shard is free again before the disk is read.
        let poststate = self
            .follow(route)
            .map_err(|error| self.index.read_key(hash, key, |held| with_key(error, held)))?;
        Ok(read(poststate.as_ref().map(Poststate::state)))
    }

    fn do_update(
        &self,
        shard: &mut WriteShard<'_, K, History>,
        Write { hash, key, effect, .. }: Write<K, D>,
        install: &mut Install<'_, K, D>,
    ) -> Result<()> {
        let stamps = install.stamps;
        let found = shard.find_entry(hash, |held, _| *held == key);
        let (held, history) = found.map_or((&key, None), |(held, history)| (held, Some(&*history)));
        let poststate = |is_needed: bool, st| match history {
            Some(history) if is_needed => {
                self.follow(self.route(history.before(st))).map_err(|it| with_key(it, Some(held)))
            }
            _ => Ok(None),
        };
        let newest = poststate(!D::overwrites(&effect), stamps.ct)?;
        let seen = poststate(needs_seen::<D>(&effect), stamps.st)?;
        let [newest_state, seen_state] =
            [&newest, &seen].map(|it| it.as_ref().map(Poststate::state));
        let mut state = None;
        install.resolve(
            held,
            history.and_then(Slot::last_write),
            effect,
            newest_state,
            seen_state,
            &mut state,
        )?;

        let record = install.frame.as_mut().and_then(|frame| Record::last_in(stamps, frame));
        let record = record.expect("a database with a journal store has a journal");
        if let Some(state) = state {
            let poststate = Poststate::after(&record, newest.as_ref(), state);
            self.source.cache.insert(record.id(), &poststate);
        }
        Self::append(shard, hash, key, record, install.growth);
        Ok(())
    }

    fn decode(&self, update: Update<'_>, position: Position) -> Result<Self::Recovered> {
        Ok((update.change, Locator::of(update.payload, position)))
    }

    fn restore(
        &self,
        shard: &mut WriteShard<'_, K, History>,
        Restored { hash, key, stamps, update, .. }: Restored<K, Self::Recovered>,
        growth: &mut Growth,
    ) -> Result<()> {
        Self::append(shard, hash, key, Record::in_file(stamps, update.0, update.1), growth);
        Ok(())
    }

    /// The whole history is kept on purpose, so there is never any garbage.
    fn collect(&self, _: &View, _: Effort) {}
}

impl<K: Key, D: DataType> JournalStore<K, D> {
    fn append(
        shard: &mut WriteShard<'_, K, History>,
        hash: KeyHash,
        key: K,
        record: Record,
        growth: &mut Growth,
    ) {
        let is_present = record.change != Change::Absent;
        if let Some(history) = shard.find(hash, |stored, _| *stored == key) {
            growth.add_version(history.is_present(), is_present);
            history.0.push(record);
        } else {
            growth.add_version(false, is_present);
            shard.insert(hash, key, History(vec![record]));
        }
    }

    /// The route to the poststate after `records`.
    fn route(&self, records: &[Record]) -> Route<D::State> {
        let mut route = Route { base: None, records: Vec::new() };
        for record in records.iter().rev().take_while(|record| record.change != Change::Absent) {
            route.base = self.source.cache.get(record.id());
            if route.base.is_some() {
                break;
            }
            route.records.push(record.clone());
            if record.change == Change::State {
                break;
            }
        }
        route
    }

    fn follow(&self, route: Route<D::State>) -> Result<Option<Poststate<D::State>>> {
        let mut poststate = route.base;
        for record in route.records.iter().rev() {
            let (bytes, position) = self.source.read(record)?;
            let payload = Encoded { encoding: record.encoding(), bytes: &bytes };
            let row = Row { table: &self.table, key: None, position };
            let state = if record.change == Change::State {
                Some(row.decode_payload(payload)?)
            } else {
                let previous = poststate.as_ref().map(Poststate::state);
                let effect = row.decode_payload(payload)?;
                replay_effect::<D>(&self.table, previous, effect, record.stamps)?
            };
            poststate = state.map(|state| Poststate::after(record, poststate.as_ref(), state));
        }
        if let Some((record, poststate)) = route.records.first().zip(poststate.as_ref()) {
            self.source.cache.insert(record.id(), poststate);
        }
        Ok(poststate)
    }
}

/// The index holds keys decoded, so an error gets its row's key from there.
#[cold]
fn with_key<K: Key>(mut error: Error, key: Option<&K>) -> Error {
    if let (Error::Decode { cause, .. }, Some(key)) = (&mut error, key) {
        let mut bytes = Vec::new();
        let encoding = codec::encode_key(&mut bytes, key, false, None).ok();
        cause.key = encoding.map(|encoding| Encoded { encoding, bytes: &bytes }.to_buf());
    }
    error
}
