//! The tables of a database, by name.

use std::any::{Any, TypeId, type_name};
use std::collections::BTreeMap;

use rpds::RedBlackTreeMapSync;

use crate::engine::{AnyTable, Core, Declared, Rows};
use crate::format::manifest::Manifest;
use crate::format::{TableId, TableInfo};
use crate::store::StoredRecords;
use crate::sync::{Arc, ArcSwap, Mutex, thread};
use crate::types::DataType;
use crate::{Error, Key, Limit, Result, Table};

pub(super) type Tables = RedBlackTreeMapSync<String, Entry>;

type MakeEmpty = fn(&Arc<Core>, TableInfo) -> Result<Arc<dyn AnyTable>>;
type Load<'a> = dyn Fn(TableInfo, &StoredRecords) -> Result<Arc<dyn AnyTable>> + 'a;

#[derive(Default)]
pub(super) struct Catalog {
    /// Read without a lock, and replaced under `changing`.
    tables: ArcSwap<Tables>,
    changing: Mutex<Changing>,
    /// Held for the whole of a migration, and taken before any other lock.
    pub migrating: Mutex<()>,
    /// Set under `changing`, and apart from that so that a checkpoint need not wait for a table to load.
    pub migration: Mutex<Option<Migrating>>,
    /// The latest migration that this run has asked for under each name, and the types that it leads to.
    targets: Mutex<BTreeMap<String, (u32, TypeId)>>,
    /// On a replica, the tables that it has types for.
    pub declarations: Mutex<BTreeMap<String, Declaration>>,
    /// Whether opening a table declares it.
    pub declares_on_use: bool,
}

#[derive(Clone)]
#[cfg_attr(not(feature = "replica"), allow(dead_code, reason = "only a replica declares"))]
pub(crate) struct Declaration {
    pub declared: Declared,
    /// The same as in that, but as an error needs it.
    data_type: &'static str,
    pub make: MakeEmpty,
}

impl Declaration {
    pub fn plain<K: Key, D: DataType>(name: &str) -> Self {
        let (name, data_type) = (name.to_owned(), D::NAME.to_owned());
        Self {
            declared: Declared { name, data_type, is_ordered: false },
            data_type: D::NAME,
            make: |core, info| {
                Ok(Arc::new(Table::<K, D>::load(core, info, &StoredRecords::default())?))
            },
        }
    }

    #[cfg(feature = "replica")]
    pub fn ordered<K: Key + Ord, D: DataType>(name: &str) -> Self {
        Self {
            declared: Declared { is_ordered: true, ..Self::plain::<K, D>(name).declared },
            data_type: D::NAME,
            make: |core, info| {
                let table = Table::<K, D>::load(core, info, &StoredRecords::default())?;
                Ok(Arc::new(Table::clone(&table.into_ordered())))
            },
        }
    }
}

/// Why a replica with this declaration, or none, cannot take a table that its log has.
#[cfg(feature = "replica")]
pub(crate) fn lacking(declaration: Option<&Declaration>, info: &TableInfo) -> Error {
    let (table, stored) = (info.name.clone(), info.data_type.clone());
    match declaration.map(|it| it.data_type) {
        Some(requested) if requested != stored => Error::TypeMismatch { table, stored, requested },
        _ => Error::Undeclared { table, elsewhere: false },
    }
}

#[derive(Default)]
pub(super) struct Changing {
    /// With a directory, it is the manifest's count that matters.
    used_ids: usize,
}

#[derive(Clone)]
pub(super) struct Migrating {
    /// The new table has the old one's name, but is not listed under it yet.
    pub info: TableInfo,
    pub table: Arc<dyn AnyTable>,
    pub thread: thread::ThreadId,
}

impl Changing {
    /// A new table. Its id is used up only by [`note_used`](Self::note_used).
    pub fn describe(&self, core: &Core, name: &str, data_type: &str) -> Result<TableInfo> {
        check_name(name, data_type)?;
        let stored = core.journal().map(|it| it.files.read_manifest(Manifest::used_ids));
        let used_ids = stored.unwrap_or(self.used_ids);
        let info = TableInfo::new(TableId::nth(used_ids), name, data_type);
        if used_ids < TableId::MAX_COUNT { Ok(info) } else { Err(info.too_large(Limit::Tables)) }
    }

    pub fn note_used(&mut self, id: TableId) {
        self.used_ids = id.0.get() as usize;
    }

    /// Stores a new table, which the caller must then list.
    pub fn create(&mut self, core: &Core, tables: &Tables, info: TableInfo) -> Result<Entry> {
        if tables.size() >= Limit::Tables.max() {
            return Err(info.too_large(Limit::Tables));
        }
        if let Some(journal) = core.journal() {
            journal.check_health()?;
            journal.files.add_table(&info)?;
        }
        self.note_used(info.id);
        Ok(Entry { info, contents: Contents::Stored(Arc::default()) })
    }
}

#[derive(Clone)]
pub(super) struct Entry {
    pub info: TableInfo,
    pub contents: Contents,
}

#[derive(Clone)]
pub(super) enum Contents {
    /// Not opened in this run, so its types are not known.
    Stored(Arc<StoredRecords>),
    Open(Arc<dyn AnyTable>),
}

impl Catalog {
    pub fn recovered(tables: Vec<TableInfo>, mut stored: BTreeMap<TableId, StoredRecords>) -> Self {
        let entry = |info: TableInfo| {
            let contents = Contents::Stored(Arc::new(stored.remove(&info.id).unwrap_or_default()));
            (info.name.clone(), Entry { info, contents })
        };
        Self {
            tables: ArcSwap::from_pointee(tables.into_iter().map(entry).collect()),
            ..Self::default()
        }
    }

    pub fn tables(&self) -> Arc<Tables> {
        self.tables.load_full()
    }

    /// Runs `change` while no table is being created or loaded, and lists the tables as it leaves them.
    pub fn change<T>(
        &self,
        change: impl FnOnce(&mut Changing, &mut Tables) -> Result<T>,
    ) -> Result<T> {
        let mut changing = self.changing.lock();
        let mut tables = (*self.tables()).clone();
        let outcome = change(&mut changing, &mut tables)?;
        self.tables.store(Arc::new(tables));
        Ok(outcome)
    }

    pub fn migration(&self) -> Option<Migrating> {
        self.migration.lock().clone()
    }

    pub fn check_not_migrating(&self, name: &str) -> Result<()> {
        if self.migration().is_some_and(|migration| migration.info.name == name) {
            return Err(Error::Migrating { table: name.to_owned() });
        }
        Ok(())
    }

    /// Gives a table the same records in other places, unless it has been opened meanwhile.
    pub fn replace_stored(&self, name: &str, old: &Arc<StoredRecords>, new: StoredRecords) {
        let _changing = self.changing.lock();
        let tables = self.tables();
        if let Some(Entry { info, contents: Contents::Stored(stored) }) = tables.get(name)
            && Arc::ptr_eq(stored, old)
        {
            let entry = Entry { info: info.clone(), contents: Contents::Stored(Arc::new(new)) };
            self.tables.store(Arc::new(tables.insert(name.to_owned(), entry)));
        }
    }

    pub fn for_each_open(&self, mut visit: impl FnMut(&dyn AnyTable)) {
        for entry in self.tables().values() {
            if let Contents::Open(table) = &entry.contents {
                visit(&**table);
            }
        }
    }

    pub fn open<K: Key, D: DataType>(&self, core: &Arc<Core>, name: &str) -> Result<Table<K, D>> {
        let load = |info, stored: &_| -> Result<Arc<dyn AnyTable>> {
            Ok(Arc::new(Table::<K, D>::load(core, info, stored)?))
        };
        with_types(name, &*self.open_any(core, name, D::NAME, TypeId::of::<Table<K, D>>(), &load)?)
    }

    /// The table, with whichever Rust types it was first opened.
    fn open_any(
        &self,
        core: &Core,
        name: &str,
        data_type: &'static str,
        rust_types: TypeId,
        load: &Load<'_>,
    ) -> Result<Arc<dyn AnyTable>> {
        core.check_open()?;
        if let Some(entry) = self.tables.load().get(name)
            && let Ok(Contents::Open(table)) = entry.contents_as(data_type)
            // Whoever has been told that a handle is stale must not be given it again.
            && !table.controls().is_retired()
        {
            return Ok(Arc::clone(table));
        }
        let mut changing = self.changing.lock();
        core.check_open()?;
        let tables = self.tables();
        let entry = match tables.get(name) {
            Some(entry) => entry.clone(),
            None if core.read_only.is_some() => {
                return Err(Error::NoSuchTable { table: name.to_owned() });
            }
            None => {
                let target = self.targets.lock().get(name).copied().filter(|it| it.1 == rust_types);
                let version = target.map_or(0, |(version, _)| version);
                let info = TableInfo { version, ..changing.describe(core, name, data_type)? };
                changing.create(core, &tables, info)?
            }
        };
        let table = match entry.contents_as(data_type)? {
            Contents::Open(table) => return Ok(Arc::clone(table)),
            Contents::Stored(stored) => {
                self.check_not_migrating(name)?;
                load(entry.info.clone(), stored)?
            }
        };
        let contents = Contents::Open(Arc::clone(&table));
        self.tables.store(Arc::new(tables.insert(name.to_owned(), Entry { contents, ..entry })));
        Ok(table)
    }

    /// If the table is dropped and made again with these types, its rows must not be taken for old ones.
    pub fn note_target(&self, name: &str, version: u32, rust_types: TypeId) {
        let mut targets = self.targets.lock();
        match targets.get(name) {
            Some((known, _)) if *known > version => {}
            None if targets.len() >= Limit::Tables.max() || name.len() > Limit::NameBytes.max() => {
            }
            _ => _ = targets.insert(name.to_owned(), (version, rust_types)),
        }
    }

    /// Runs `read` while no table is being created, loaded or dropped.
    pub fn while_unchanged<T>(&self, read: impl FnOnce(Arc<Tables>) -> T) -> T {
        let _changing = self.changing.lock();
        read(self.tables())
    }

    /// Returns once no table is being created. Call it after closing the core, and none will be.
    pub fn await_changes(&self) {
        self.while_unchanged(drop);
    }
}

pub(super) fn open_tables(tables: &Tables) -> BTreeMap<TableId, &dyn Rows> {
    let open = tables.values().filter_map(|entry| match &entry.contents {
        Contents::Open(table) => Some((entry.info.id, table.rows())),
        Contents::Stored(_) => None,
    });
    open.collect()
}

pub(super) fn has_unopened_records(tables: &Tables) -> bool {
    tables.values().any(|it| matches!(&it.contents, Contents::Stored(stored) if !stored.is_empty()))
}

pub(crate) fn check_name(name: &str, data_type: &str) -> Result<()> {
    if name.len().max(data_type.len()) > Limit::NameBytes.max() {
        let table = name.chars().take(Limit::NameBytes.max()).collect();
        return Err(Error::TooLarge { table, limit: Limit::NameBytes });
    }
    Ok(())
}

pub(super) fn with_types<K: Key, D: DataType>(
    name: &str,
    table: &dyn AnyTable,
) -> Result<Table<K, D>> {
    let typed = <dyn Any>::downcast_ref(table).cloned();
    typed.ok_or_else(|| already_open(name, table, type_name::<Table<K, D>>()))
}

pub(super) fn already_open(name: &str, open: &dyn AnyTable, requested: &str) -> Error {
    let (open_as, requested) = (shorten(open.rust_type()), shorten(requested));
    Error::AlreadyOpen { table: name.to_owned(), open_as, requested }
}

/// A Rust type's name, with paths only for the user's own types.
fn shorten(type_name: &str) -> String {
    let is_familiar = |word: &str| {
        ["anabranch::", "alloc::", "core::", "std::"].iter().any(|root| word.starts_with(root))
    };
    let words = type_name.split_inclusive(['<', '(', '[', ' ']);
    words
        .map(|word| {
            word.rsplit_once("::").filter(|_| is_familiar(word)).map_or(word, |(_, name)| name)
        })
        .collect()
}

impl Entry {
    pub fn as_open(&self) -> Option<&Arc<dyn AnyTable>> {
        match &self.contents {
            Contents::Open(table) => Some(table),
            Contents::Stored(_) => None,
        }
    }

    pub fn contents_as(&self, requested: &'static str) -> Result<&Contents> {
        if self.info.data_type == requested {
            return Ok(&self.contents);
        }
        let (table, stored) = (self.info.name.clone(), self.info.data_type.clone());
        Err(Error::TypeMismatch { table, stored, requested })
    }
}
