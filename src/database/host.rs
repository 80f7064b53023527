//! A replica's database, as the threads that follow its log see it.

use std::collections::BTreeMap;

use super::catalog::{Catalog, Contents, Declaration, Entry, lacking};
use super::instance::Instance;
use super::{Builder, Database};
use crate::engine::{AnyTable, Core, Link};
use crate::format::{TableId, TableInfo};
use crate::sync::{Arc, Mutex};
use crate::{Error, Result};

#[derive(Clone)]
pub(crate) struct Host(Arc<Instance>);

impl Host {
    /// An empty database, which nothing but its log may change.
    pub fn start(
        settings: &Builder,
        link: Arc<dyn Link>,
        declarations: BTreeMap<String, Declaration>,
        declares_on_use: bool,
    ) -> (Database, Self) {
        let mut core = settings.core_in_memory();
        core.link = Some(link);
        let mut catalog = Catalog::default();
        (catalog.declarations, catalog.declares_on_use) =
            (Mutex::new(declarations), declares_on_use);
        let open = settings.start_without_files(core, catalog);
        let host = Self(Arc::clone(&open.instance));
        (Database(Arc::new(open)), host)
    }

    pub fn core(&self) -> &Arc<Core> {
        &self.0.core
    }

    /// Adds to `open` an empty table for each of these that has been declared and is not there yet.
    pub fn make_tables<'a>(
        &self,
        tables: impl Iterator<Item = &'a TableInfo>,
        open: &mut BTreeMap<TableId, Arc<dyn AnyTable>>,
    ) -> Result<()> {
        for info in tables {
            let declaration = self.0.catalog.declarations.lock().get(&info.name).cloned();
            if let Some(it) = declaration.filter(|it| it.declared.data_type == info.data_type)
                && !open.contains_key(&info.id)
            {
                open.insert(info.id, (it.make)(self.core(), info.clone())?);
            }
        }
        Ok(())
    }

    /// Makes these the database's tables.
    pub fn list_tables<'a>(
        &self,
        tables: impl Iterator<Item = &'a TableInfo>,
        open: &BTreeMap<TableId, Arc<dyn AnyTable>>,
    ) -> Result<()> {
        let entry = |info: &TableInfo| {
            let table = open.get(&info.id).cloned();
            let contents = table.map_or_else(|| Contents::Stored(Arc::default()), Contents::Open);
            (info.name.clone(), Entry { info: info.clone(), contents })
        };
        self.0.catalog.change(|_, listed| {
            *listed = tables.map(entry).collect();
            Ok(())
        })
    }

    /// Why this replica cannot do without a table that the log has.
    pub fn lacks(&self, info: &TableInfo) -> Error {
        lacking(self.0.catalog.declarations.lock().get(&info.name), info)
    }

    /// Frees a retired table, once no backup is reading it.
    pub fn discard(&self, table: &dyn AnyTable) {
        drop(self.0.job.lock());
        table.controls().discard();
    }

    pub fn wake_feeds(&self) {
        self.0.wake_feeds();
    }
}
