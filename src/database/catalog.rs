//! The tables of a database, by name.

use std::any::Any;
use std::collections::BTreeMap;

use rpds::RedBlackTreeMapSync;

use crate::directory::Files;
use crate::disk::Mode;
use crate::engine::{AnyTable, Core, Rows};
use crate::format::{FileName, TableId, TableInfo};
use crate::store::{Source, StoredRecords};
use crate::sync::{Arc, ArcSwap, Mutex};
use crate::types::DataType;
use crate::{Error, Key, Limit, Result, Table};

/// Unopened tables that have more than this in a replaced checkpoint keep its space, and not memory.
const MAX_DETACHED_BYTES: usize = 16 << 20;

pub(super) type Tables = RedBlackTreeMapSync<String, Entry>;

#[derive(Default)]
pub(super) struct Catalog {
    /// Read without a lock, and replaced under `changing`.
    tables: ArcSwap<Tables>,
    changing: Mutex<()>,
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

    /// Lets the tables that have not been opened do without the files that are about to be removed.
    pub fn detach_from_replaced(&self, files: &Files) -> Result<()> {
        let (checkpoint, first_segment) =
            (files.read_manifest(|manifest| manifest.history_start()), files.first_segment());
        let is_going = |file| match file {
            FileName::Checkpoint(at) => at < checkpoint,
            _ => file.timestamp() < first_segment,
        };
        // A table that is being loaded still reads them.
        let _changing = self.changing.lock();
        let tables = self.tables();
        let needs = || unopened(&tables).flat_map(|(_, stored)| stored.needs());
        let in_checkpoint = || {
            needs().filter(|(file, _)| matches!(file, FileName::Checkpoint(_)) && is_going(*file))
        };
        let is_large = in_checkpoint().map(|(_, bytes)| bytes).sum::<usize>() > MAX_DETACHED_BYTES;
        let kept_open = in_checkpoint()
            .next()
            .filter(|_| is_large)
            .map(|(file, _)| files.dir.open(file, Mode::Read));
        let kept_open = kept_open.transpose()?.map(Arc::new);

        let source = Source { dir: &files.dir, salt: files.salt };
        let mut detached = (*tables).clone();
        for (info, stored) in unopened(&tables) {
            if stored.needs().any(|(file, _)| is_going(file)) {
                let stored = stored.detached(source, is_going, kept_open.as_ref())?;
                let entry =
                    Entry { info: info.clone(), contents: Contents::Stored(Arc::new(stored)) };
                detached.insert_mut(info.name.clone(), entry);
            }
        }
        self.tables.store(Arc::new(detached));
        Ok(())
    }

    pub fn for_each_open(&self, mut visit: impl FnMut(&dyn AnyTable)) {
        for entry in self.tables().values() {
            if let Contents::Open(table) = &entry.contents {
                visit(&**table);
            }
        }
    }

    pub fn open<K: Key, D: DataType>(&self, core: &Arc<Core>, name: &str) -> Result<Table<K, D>> {
        core.check_open()?;
        if let Some(table) = self.tables.load().get(name).map(Entry::typed).transpose()?.flatten() {
            return Ok(table);
        }
        let _changing = self.changing.lock();
        core.check_open()?;
        let tables = self.tables();
        let entry = match tables.get(name) {
            Some(entry) => entry.clone(),
            None => create(core, &tables, name, D::NAME)?,
        };
        let table = match (entry.typed()?, &entry.contents) {
            (Some(table), _) => return Ok(table),
            (None, Contents::Stored(stored)) => Table::load(core, entry.info.clone(), stored)?,
            (None, Contents::Open(other)) => {
                let (open_as, requested) = (other.rust_type(), Table::<K, D>::type_name());
                return Err(Error::AlreadyOpen { table: name.to_owned(), open_as, requested });
            }
        };
        let contents = Contents::Open(Arc::new(table.clone()));
        self.tables.store(Arc::new(tables.insert(name.to_owned(), Entry { contents, ..entry })));
        Ok(table)
    }

    /// Returns once no table is being created. Call it after closing the core, and none will be.
    pub fn await_changes(&self) {
        drop(self.changing.lock());
    }
}

pub(super) fn open_tables(tables: &Tables) -> BTreeMap<TableId, &dyn Rows> {
    let open = tables.values().filter_map(|entry| match &entry.contents {
        Contents::Open(table) => Some((entry.info.id, table.rows())),
        Contents::Stored(_) => None,
    });
    open.collect()
}

fn unopened(tables: &Tables) -> impl Iterator<Item = (&TableInfo, &StoredRecords)> {
    tables.values().filter_map(|entry| match &entry.contents {
        Contents::Stored(stored) => Some((&entry.info, &**stored)),
        Contents::Open(_) => None,
    })
}

pub(super) fn has_unopened_records(tables: &Tables) -> bool {
    unopened(tables).any(|(_, stored)| !stored.is_empty())
}

fn create(core: &Core, tables: &Tables, name: &str, data_type: &str) -> Result<Entry> {
    let id = TableId::nth(tables.size());
    let info = TableInfo { id, name: name.to_owned(), data_type: data_type.to_owned() };
    if name.len().max(data_type.len()) > Limit::NameBytes.max() {
        let table = name.chars().take(Limit::NameBytes.max()).collect();
        return Err(Error::TooLarge { table, limit: Limit::NameBytes });
    }
    if tables.size() >= Limit::Tables.max() {
        return Err(info.too_large(Limit::Tables));
    }
    if let Some(journal) = core.journal() {
        journal.check_health()?;
        journal.files.add_table(&info)?;
    }
    Ok(Entry { info, contents: Contents::Stored(Arc::default()) })
}

impl Entry {
    /// The table, if it is open with these types. Another data type is an error.
    fn typed<K: Key, D: DataType>(&self) -> Result<Option<Table<K, D>>> {
        match &self.contents {
            _ if self.info.data_type != D::NAME => Err(Error::TypeMismatch {
                table: self.info.name.clone(),
                stored: self.info.data_type.clone(),
                requested: D::NAME,
            }),
            Contents::Stored(_) => Ok(None),
            Contents::Open(table) => Ok(<dyn Any>::downcast_ref(&**table).cloned()),
        }
    }
}
