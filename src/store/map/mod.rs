//! The map store: every key's versions in memory.

mod garbage;
mod versions;

use std::borrow::Borrow;

use super::install::replay_effect;
use super::{Chore, Effort, Index, Install, Restored, Slot, Store, Write};
use crate::clock::{Registry, View};
use crate::format::frame::{Change, Update};
use crate::format::{Position, Row, TableInfo};
use crate::stats::{Counters, Growth};
use crate::sync::{Arc, KeyHash, WriteShard};
use crate::types::{DataType, needs_seen};
use crate::{Key, Result, Timestamp};
use garbage::{Garbage, Task};
use versions::{Outcome, Ticket, Versions};

pub(crate) struct MapStore<K, D: DataType> {
    index: Index<K, Versions<D::State>>,
    garbage: Garbage,
    around: MapSurroundings,
}

pub(crate) struct MapSurroundings {
    pub table: TableInfo,
    pub registry: Arc<Registry>,
    pub counters: Arc<Counters>,
    /// No snapshot of this run is below this, so recovery need keep no older version.
    pub first_horizon: Timestamp,
}

pub(crate) enum Recovered<D: DataType> {
    State(Option<D::State>),
    Effect(D::Effect),
}

type Shard<'a, K, D> = WriteShard<'a, K, Versions<<D as DataType>::State>>;

impl<K: Key, D: DataType> Store<K, D> for MapStore<K, D> {
    type Surroundings = MapSurroundings;
    type Slot = Versions<D::State>;
    type Recovered = Recovered<D>;

    fn empty(hash_seed: u64, around: MapSurroundings) -> Self {
        Self { index: Index::new(hash_seed), garbage: Garbage::default(), around }
    }

    #[inline]
    fn index(&self) -> &Index<K, Self::Slot> {
        &self.index
    }

    #[inline]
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
        Ok(self.index.read(hash, key, |slot| read(slot.and_then(|versions| versions.at(st)))))
    }

    #[inline(always)]
    fn do_update(
        &self,
        shard: &mut Shard<'_, K, D>,
        Write { hash, key, effect, position }: Write<K, D>,
        install: &mut Install<'_, K, D>,
    ) -> Result<()> {
        let ticket = Ticket { hash, ct: install.stamps.ct, position };
        let mut state = None;
        let needs_visit = if let Some((held, versions)) =
            shard.find_entry(hash, |held, _| *held == key)
        {
            let seen = needs_seen::<D>(&effect).then(|| versions.at(install.stamps.st)).flatten();
            install.resolve(
                held,
                versions.last_write(),
                effect,
                versions.newest(),
                seen,
                &mut state,
            )?;
            if versions.is_crowded() {
                self.prune(versions);
                *install.chore = Chore::Refresh.max(*install.chore);
            }
            install.growth.add_version(versions.newest().is_some(), state.is_some());
            versions.push(ticket, state)
        } else {
            install.resolve(&key, None, effect, None, None, &mut state)?;
            install.growth.add_version(false, state.is_some());
            let (versions, needs_visit) = Versions::first(ticket, state);
            shard.insert(hash, key, versions);
            needs_visit
        };
        if needs_visit.is_some_and(|queued| self.garbage.enqueue(queued, ticket.ct)) {
            *install.chore = Chore::Collect;
        }
        Ok(())
    }

    fn decode(&self, update: Update<'_>, position: Position) -> Result<Recovered<D>> {
        let row =
            Row { table: &self.around.table, key: Some(update.key), position: Some(position) };
        Ok(match update.change {
            Change::Absent => Recovered::State(None),
            Change::State => Recovered::State(Some(row.decode_payload(update.payload)?)),
            Change::Effect => Recovered::Effect(row.decode_payload(update.payload)?),
        })
    }

    #[inline(always)]
    fn restore(
        &self,
        shard: &mut Shard<'_, K, D>,
        Restored { hash, key, stamps, position, update }: Restored<K, Recovered<D>>,
        growth: &mut Growth,
    ) -> Result<()> {
        let slot = shard.find(hash, |stored, _| *stored == key);
        let newest = slot.as_ref().and_then(|versions| versions.newest());
        let state = match update {
            Recovered::State(state) => state,
            Recovered::Effect(effect) => {
                replay_effect::<D>(&self.around.table, newest, effect, stamps)?
            }
        };
        growth.add_version(newest.is_some(), state.is_some());
        let ticket = Ticket { hash, ct: stamps.ct, position };
        let is_history = stamps.ct >= self.around.first_horizon;
        let needs_visit = match slot {
            Some(versions) if is_history => versions.push(ticket, state),
            slot if !is_history && state.is_none() => {
                growth.versions -= 1 + i64::from(slot.is_some());
                shard.remove(hash, |stored, _| *stored == key);
                None
            }
            Some(versions) => {
                growth.versions -= 1;
                (*versions, _) = Versions::first(ticket, state);
                None
            }
            None => {
                let (versions, needs_visit) = Versions::first(ticket, state);
                shard.insert(hash, key, versions);
                needs_visit
            }
        };
        if let Some(queued) = needs_visit {
            self.garbage.enqueue(queued, stamps.ct);
        }
        Ok(())
    }

    fn collect(&self, view: &View, effort: Effort) {
        let mut dropped = 0;
        self.garbage.work(view, effort, &mut |task, follow_ups| {
            let shards = &self.index.shards;
            // Never wait: a stalled committer may delay only those who touch its shard.
            let Some(mut shard) = shards.try_write(shards.shard_of(task.ticket.hash)) else {
                return follow_ups.push(task);
            };
            let has_ticket = |_: &K, versions: &Self::Slot| versions.has_ticket(task.ticket);
            let Some(versions) = shard.find(task.ticket.hash, has_ticket) else { return };
            let before = versions.count();
            let follow_up = |at, reason| follow_ups.push(Task { at, reason, ..task });
            match versions.visit(task.reason, task.at, view, follow_up) {
                Outcome::Keep => dropped += before - versions.count(),
                Outcome::Remove => {
                    dropped += before;
                    self.index.remove(&mut shard, task.ticket.hash, has_ticket);
                }
            }
        });
        self.count_dropped(dropped);
    }

    fn clear(&self) {
        self.index.clear();
        self.garbage.clear();
    }
}

impl<K: Key, D: DataType> MapStore<K, D> {
    /// Lets a hot key shed versions as it is written, without waiting for a visit.
    #[cold]
    fn prune(&self, versions: &mut Versions<D::State>) {
        let before = versions.count();
        versions.make_room(&self.around.registry.view());
        self.count_dropped(before - versions.count());
    }

    fn count_dropped(&self, versions: usize) {
        self.around.counters.count_growth(Growth { keys: 0, versions: -(versions as i64) });
    }
}
