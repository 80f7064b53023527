//! Typed tables.

use std::borrow::Borrow;
use std::fmt;
use std::hash::Hash;
use std::ops::Deref;

use super::change_log::ChangeLog;
use super::gate::Gate;
use super::shared::Core;
use super::status::Status;
use crate::format::TableInfo;
#[cfg(feature = "replica")]
use crate::store::ReplicatedStore;
use crate::store::{
    Collection, Install, JournalStore, Latches, MapStore, Records, Spellings, Store, VersionMap,
    Write,
};
use crate::sync::{Arc, KeyHash, KeyHasher, ShardId, random};
use crate::time::{Moment, Time};
use crate::types::DataType;
use crate::{Error, Key, Result, Timestamp};

/// A named map from keys of type `K` to values of the [data type](crate::types) `D`.
///
/// It is only a handle, from [`Database::table`](crate::Database::table): reads and updates go
/// through a [`Transaction`](crate::Transaction) or a [`Snapshot`](crate::Snapshot). Open it once,
/// and clone or borrow it wherever it is needed.
pub struct Table<K, D: DataType> {
    state: Arc<TableState<K, D>>,
    _contents: Arc<dyn Send + Sync>,
}

/// A [`Table`] that also keeps its keys in order, for range and prefix scans.
///
/// It comes from [`Database::ordered_table`](crate::Database::ordered_table), and can be used
/// wherever a `&Table` is wanted.
pub struct OrderedTable<K, D: DataType>(Table<K, D>);

pub(super) struct TableState<K, D: DataType> {
    pub info: TableInfo,
    pub core: Arc<Core>,
    hasher: KeyHasher,
    pub latches: Arc<Latches>,
    pub gate: Arc<Gate>,
    /// It outlasts a renaming, as do the latches, the spellings and the status.
    store: EitherStore<K, D>,
    pub spellings: Option<Arc<Spellings>>,
    pub log: Arc<ChangeLog>,
    pub status: Arc<Status>,
}

/// Not just a `dyn Store`, so that reads and updates of the map store can be compiled into their callers.
enum EitherStore<K, D: DataType> {
    Map(Arc<MapStore<K, D>>),
    Journal(Arc<JournalStore<K, D>>),
    #[cfg(feature = "replica")]
    Replicated(Arc<ReplicatedStore<K, D>>),
}

/// Frees a table's contents with its last handle. Idle sessions still refer to the table, and
/// would otherwise keep a dropped database in memory until their threads end.
struct Contents<K: Key, D: DataType>(Arc<TableState<K, D>>);

impl<K: Key, D: DataType> Drop for Contents<K, D> {
    fn drop(&mut self) {
        self.0.store().versions().clear();
    }
}

impl<K: Key, D: DataType> Table<K, D> {
    pub(super) fn new(state: TableState<K, D>) -> Self {
        let state = Arc::new(state);
        Self { _contents: Arc::new(Contents(Arc::clone(&state))), state }
    }

    /// The same contents under another name, with a gate and feeds of their own.
    pub(super) fn renamed(&self, info: TableInfo) -> Self {
        let old = &*self.state;
        let state = TableState {
            gate: Arc::new(Gate::new(info.migrated_at.min(old.core.sequencer.now()))),
            info,
            core: Arc::clone(&old.core),
            hasher: old.hasher.clone(),
            latches: Arc::clone(&old.latches),
            store: match &old.store {
                EitherStore::Map(store) => EitherStore::Map(Arc::clone(store)),
                EitherStore::Journal(store) => EitherStore::Journal(Arc::clone(store)),
                #[cfg(feature = "replica")]
                EitherStore::Replicated(store) => EitherStore::Replicated(Arc::clone(store)),
            },
            spellings: old.spellings.clone(),
            log: Arc::default(),
            status: Arc::clone(&old.status),
        };
        Self { state: Arc::new(state), _contents: Arc::clone(&self._contents) }
    }

    pub(crate) fn into_ordered(self) -> OrderedTable<K, D>
    where
        K: Ord,
    {
        match &self.state.store {
            EitherStore::Map(store) => store.versions.order(),
            EitherStore::Journal(store) => store.versions.order(),
            #[cfg(feature = "replica")]
            EitherStore::Replicated(store) => store.versions.order(),
        }
        OrderedTable(self)
    }
}

impl<K, D: DataType> Table<K, D> {
    /// The name under which the table was opened.
    pub fn name(&self) -> &str {
        &self.state.info.name
    }

    /// How many keys it has, in constant time. It may be off by the commits that are under way, and
    /// counts overdue keys until they are removed. [`Snapshot::len`](crate::Snapshot::len) is exact.
    /// It is 0 once the table has been dropped, renamed or migrated.
    pub fn approximate_len(&self) -> u64 {
        if self.state.gate.is_shut() { 0 } else { self.state.status.keys() }
    }

    pub(super) fn state(&self) -> &Arc<TableState<K, D>> {
        &self.state
    }

    /// The table, if it is this database's and a snapshot at `st` may use it.
    #[inline]
    pub(super) fn state_in(
        &self,
        core: &Arc<Core>,
        st: Timestamp,
    ) -> Result<&Arc<TableState<K, D>>> {
        if Arc::ptr_eq(&self.state.core, core) && self.state.gate.admits(st) {
            Ok(&self.state)
        } else {
            Err(self.refusal(core, st))
        }
    }

    #[cold]
    fn refusal(&self, core: &Arc<Core>, st: Timestamp) -> Error {
        if Arc::ptr_eq(&self.state.core, core) {
            self.state.gate.refusal_at(&self.state.info, st)
        } else {
            Error::ForeignTable { table: self.name().to_owned() }
        }
    }
}

impl<K: Key, D: DataType> TableState<K, D> {
    pub fn empty(core: &Arc<Core>, info: TableInfo) -> Self {
        let (hasher, latches) = (KeyHasher::new(random()), Arc::new(Latches::new()));
        let (own_hasher, own_latches, table) = (hasher.clone(), Arc::clone(&latches), info.clone());
        let store = match core.records().cloned() {
            Some(source) => EitherStore::Journal(Arc::new(JournalStore::new(
                own_hasher,
                own_latches,
                collection(core),
                table,
                source,
            ))),
            #[cfg(feature = "replica")]
            None if core.link().is_some() => {
                let versions = VersionMap::new(own_hasher, own_latches, collection(core));
                EitherStore::Replicated(Arc::new(ReplicatedStore { versions }))
            }
            None => {
                let versions = VersionMap::new(own_hasher, own_latches, collection(core));
                EitherStore::Map(Arc::new(MapStore { versions, table }))
            }
        };
        let (core, log) = (Arc::clone(core), Arc::default());
        Self {
            // A salvaged journal may end before the migration did.
            gate: Arc::new(Gate::new(info.migrated_at.min(core.sequencer.now()))),
            info,
            core,
            hasher,
            latches,
            store,
            spellings: None,
            log,
            status: Arc::new(Status::new()),
        }
    }

    #[inline]
    pub fn store(&self) -> &dyn Store<K, D> {
        match &self.store {
            EitherStore::Map(store) => &**store,
            EitherStore::Journal(store) => &**store,
            #[cfg(feature = "replica")]
            EitherStore::Replicated(store) => &**store,
        }
    }

    #[cfg(feature = "replica")]
    pub fn replicated_store(&self) -> &Arc<ReplicatedStore<K, D>> {
        match &self.store {
            EitherStore::Replicated(store) => store,
            EitherStore::Map(_) | EitherStore::Journal(_) => unreachable!("only a replica asks"),
        }
    }

    /// Present if it is a journal store.
    pub fn records(&self) -> Option<&dyn Records> {
        if let EitherStore::Journal(store) = &self.store { Some(&**store) } else { None }
    }

    #[inline]
    pub fn hash<Q: Hash + ?Sized>(&self, key: &Q) -> KeyHash {
        self.hasher.hash(key)
    }

    /// The InitKey rule: gives `read` the key's state at the snapshot, unless it is absent.
    #[inline]
    pub fn lookup<Q: Eq + ?Sized, R>(
        &self,
        hash: KeyHash,
        key: &Q,
        at: Moment,
        read: impl FnOnce(&D::State) -> R,
    ) -> Result<Option<R>>
    where
        K: Borrow<Q>,
    {
        self.latches.await_shard(ShardId::of(hash), at.st);
        let (mut read, mut result) = (Some(read), None);
        let mut read = |state: &D::State| result = read.take().map(|read| read(state));
        let is_key = |held: &K| held.borrow() == key;
        match &self.store {
            EitherStore::Map(store) => store.lookup_inline(hash, is_key, at, read),
            EitherStore::Journal(store) => store.lookup(hash, &is_key, at, &mut read)?,
            #[cfg(feature = "replica")]
            EitherStore::Replicated(store) => store.lookup(hash, &is_key, at, &mut read)?,
        }
        if result.is_none() {
            self.check_live()?;
        }
        Ok(result)
    }

    /// Call it after a read that may have missed something, because a drop empties the store.
    #[inline]
    pub fn check_live(&self) -> Result<()> {
        self.gate.check(&self.info)
    }

    /// The same, compiled once.
    #[inline(never)]
    pub fn lookup_key(
        &self,
        hash: KeyHash,
        key: &K,
        at: Moment,
        read: &mut dyn FnMut(&D::State),
    ) -> Result<()> {
        self.latches.await_shard(ShardId::of(hash), at.st);
        self.store().lookup(hash, &|held| held == key, at, read)?;
        self.check_live()
    }

    #[inline(always)]
    pub fn do_update(
        &self,
        write: Write<'_, K, D>,
        install: &mut Install<'_, K, D>,
    ) -> Result<bool> {
        match (&self.store, write) {
            (
                EitherStore::Map(store),
                Write { key, effect: Some(effect), conditions: None, .. },
            ) if install.recorder.is_idle() => store.update_inline(key, effect, install),
            (_, write) => self.store().do_update(write, install),
        }
    }

    /// `None` if the snapshot does not show the key. It reads no value.
    pub fn deadline(&self, hash: KeyHash, is_key: &dyn Fn(&K) -> bool, at: Moment) -> Option<Time> {
        self.latches.await_shard(ShardId::of(hash), at.st);
        self.store().versions().inspect(hash, is_key, at).deadline
    }
}

fn collection(core: &Core) -> Collection {
    let (registry, counters) = (Arc::clone(&core.registry), Arc::clone(&core.counters));
    Collection { registry, counters, first_horizon: core.first_horizon }
}

impl<K, D: DataType> Clone for Table<K, D> {
    fn clone(&self) -> Self {
        Self { state: Arc::clone(&self.state), _contents: Arc::clone(&self._contents) }
    }
}

impl<K, D: DataType> Clone for OrderedTable<K, D> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<K, D: DataType> Deref for OrderedTable<K, D> {
    type Target = Table<K, D>;

    fn deref(&self) -> &Table<K, D> {
        &self.0
    }
}

impl<K, D: DataType> fmt::Debug for Table<K, D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Table").field("name", &self.name()).field("data_type", &D::NAME).finish()
    }
}

impl<K, D: DataType> fmt::Debug for OrderedTable<K, D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("OrderedTable").field(&self.0).finish()
    }
}
