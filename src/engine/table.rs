//! Typed tables.

use std::any::{Any, type_name};
use std::borrow::Borrow;
use std::fmt;
use std::hash::Hash;
use std::ops::Deref;

use super::watchers::Watchers;
use super::{Core, Rows};
use crate::clock::View;
use crate::format::TableInfo;
use crate::store::{
    Effort, JournalStore, KeyOrder, MapStore, MapSurroundings, Source, Spellings, Store,
    StoredRecords,
};
use crate::sync::{Arc, KeyHash, ShardId, random};
use crate::timestamp::Stamps;
use crate::types::{DataType, apply_effect};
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
    pub store: EitherStore<K, D>,
    pub spellings: Option<Spellings<K>>,
    pub watchers: Watchers,
}

pub(super) enum EitherStore<K, D: DataType> {
    Map(MapStore<K, D>),
    Journal(JournalStore<K, D>),
}

/// Evaluates `$body` with `$store` bound to the table's [`Store`], whichever kind that is.
macro_rules! with_store {
    ($table:expr, $store:ident => $body:expr) => {
        match &$table.store {
            $crate::engine::table::EitherStore::Map($store) => $body,
            $crate::engine::table::EitherStore::Journal($store) => $body,
        }
    };
}
pub(super) use with_store;

/// Frees a table's contents with its last handle. Idle sessions still refer to the table, and
/// would otherwise keep a dropped database in memory until their threads end.
struct Contents<K: Key, D: DataType>(Arc<TableState<K, D>>);

impl<K: Key, D: DataType> Drop for Contents<K, D> {
    fn drop(&mut self) {
        with_store!(self.0, store => store.clear());
    }
}

impl<K: Key, D: DataType> Table<K, D> {
    /// A table that holds `stored`.
    pub(crate) fn load(core: &Arc<Core>, info: TableInfo, stored: &StoredRecords) -> Result<Self> {
        let seed = random();
        let store = match core.durable.as_ref().and_then(|durable| durable.records.clone()) {
            Some(source) => EitherStore::Journal(JournalStore::empty(seed, (info.clone(), source))),
            None => EitherStore::Map(MapStore::empty(
                seed,
                MapSurroundings {
                    table: info.clone(),
                    registry: Arc::clone(&core.registry),
                    counters: Arc::clone(&core.counters),
                    first_horizon: core.first_horizon,
                },
            )),
        };
        let (core, watchers) = (Arc::clone(core), Watchers::default());
        let mut state = TableState { info, core, store, spellings: None, watchers };
        if let Some(journal) = state.core.journal().filter(|_| !stored.is_empty()) {
            let source = Source { dir: &journal.files.dir, salt: journal.files.salt };
            let (info, opened_at) = (&state.info, state.core.opened_at);
            let loaded = with_store!(state, store => stored.load(source, info, store, opened_at))?;
            state.core.counters.count_growth(loaded.growth);
            state.spellings = Some(loaded.spellings).filter(|spellings| !spellings.is_empty());
        }
        let state = Arc::new(state);
        Ok(Self { _contents: Arc::new(Contents(Arc::clone(&state))), state })
    }

    /// The Rust type, with paths only for the user's own types.
    pub(crate) fn type_name() -> String {
        let words = type_name::<Self>().split_inclusive(['<', '(', '[', ' ']);
        let is_familiar = |word: &str| {
            ["anabranch::", "alloc::", "core::", "std::"].iter().any(|root| word.starts_with(root))
        };
        words
            .map(|word| {
                word.rsplit_once("::").filter(|_| is_familiar(word)).map_or(word, |(_, name)| name)
            })
            .collect()
    }

    pub(crate) fn into_ordered(self) -> OrderedTable<K, D>
    where
        K: Ord,
    {
        with_store!(self.state, store => store.index().keep_order());
        OrderedTable(self)
    }
}

impl<K, D: DataType> Table<K, D> {
    /// The name under which the table was opened.
    pub fn name(&self) -> &str {
        &self.state.info.name
    }

    pub(super) fn state(&self) -> &TableState<K, D> {
        &self.state
    }

    #[inline]
    pub(super) fn state_in(&self, core: &Arc<Core>) -> Result<&Arc<TableState<K, D>>> {
        if Arc::ptr_eq(&self.state.core, core) { Ok(&self.state) } else { Err(self.foreign()) }
    }

    #[cold]
    fn foreign(&self) -> Error {
        Error::ForeignTable { table: self.name().to_owned() }
    }
}

impl<K: Key, D: DataType> TableState<K, D> {
    #[inline]
    pub fn hash<Q: Hash + ?Sized>(&self, key: &Q) -> KeyHash {
        with_store!(self, store => store.index().hash(key))
    }

    /// The InitKey rule: gives `read` the key's state at `st`.
    #[inline]
    pub fn lookup<Q: Eq + ?Sized, R>(
        &self,
        hash: KeyHash,
        key: &Q,
        st: Timestamp,
        read: impl FnOnce(Option<&D::State>) -> R,
    ) -> Result<R>
    where
        K: Borrow<Q>,
    {
        with_store!(self, store => store.lookup(hash, key, st, read))
    }

    /// The Read rule: the key's state at `st`, with the reader's own effect applied.
    #[inline]
    pub fn read<Q: Eq + ?Sized>(
        &self,
        hash: KeyHash,
        key: &Q,
        st: Timestamp,
        own: Option<&D::Effect>,
    ) -> Result<Option<D::Value>>
    where
        K: Borrow<Q>,
    {
        match own {
            Some(effect) => self.read_updated(hash, key, st, effect.clone()),
            None => self.lookup(hash, key, st, |state| state.map(D::value)),
        }
    }

    fn read_updated<Q: Eq + ?Sized>(
        &self,
        hash: KeyHash,
        key: &Q,
        st: Timestamp,
        effect: D::Effect,
    ) -> Result<Option<D::Value>>
    where
        K: Borrow<Q>,
    {
        let overwrites = D::overwrites(&effect);
        let apply = |state: Option<&D::State>| {
            apply_effect::<D>(state, effect, Stamps { st, ct: st }, state)
        };
        let state = if overwrites { apply(None) } else { self.lookup(hash, key, st, apply)? };
        Ok(state.map_err(|refusal| refusal.in_table(&self.info.name))?.as_ref().map(D::value))
    }

    pub fn keys_in(&self, shard: ShardId) -> Vec<K> {
        with_store!(self, store => store.index().keys_in(shard))
    }

    pub fn order(&self) -> Option<&dyn KeyOrder<K>> {
        with_store!(self, store => store.index().order())
    }

    pub fn await_stamped_commits(&self) {
        with_store!(self, store => store.index().await_stamped_commits());
    }

    pub fn collect(&self, view: &View, effort: Effort) {
        with_store!(self, store => store.collect(view, effort));
    }
}

/// A table whose key and data types are not known.
pub(crate) trait AnyTable: Any + Send + Sync {
    fn rust_type(&self) -> String;

    fn collect_all(&self, view: &View);

    fn rows(&self) -> &dyn Rows;

    fn wake_watchers(&self);
}

impl<K: Key, D: DataType> AnyTable for Table<K, D> {
    fn rust_type(&self) -> String {
        Self::type_name()
    }

    fn collect_all(&self, view: &View) {
        self.state.collect(view, Effort::All);
    }

    fn rows(&self) -> &dyn Rows {
        &*self.state
    }

    fn wake_watchers(&self) {
        self.state.watchers.waiters.wake_all();
    }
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
