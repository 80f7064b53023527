//! A replica's tables, which only its log creates and drops.

use super::catalog::{Contents, Declaration, check_name, with_types};
use super::instance::Instance;
use crate::engine::{AnyTable, Declared, Link, Request};
use crate::sync::{Arc, block_on};
use crate::types::DataType;
use crate::{Error, Key, Result, Table};

impl Instance {
    pub fn open_declared<K: Key, D: DataType>(
        &self,
        link: &dyn Link,
        name: &str,
    ) -> Result<Table<K, D>> {
        with_types(name, &*self.find_or_create(link, name, D::NAME, Declaration::plain::<K, D>)?)
    }

    fn find_or_create(
        &self,
        link: &dyn Link,
        name: &str,
        data_type: &'static str,
        declaration: fn(&str) -> Declaration,
    ) -> Result<Arc<dyn AnyTable>> {
        self.core.check_open()?;
        if let Some(table) = self.find(name, data_type)? {
            return Ok(table);
        }
        if self.catalog.declares_on_use {
            check_name(name, data_type)?;
            self.catalog.declarations.lock().insert(name.to_owned(), declaration(name));
        }
        let table = || name.to_owned();
        let declared = self
            .declared(name)
            .ok_or_else(|| Error::Undeclared { table: table(), elsewhere: false })?;
        if declared.data_type != data_type {
            return Err(Error::TypeMismatch {
                table: table(),
                stored: declared.data_type,
                requested: data_type,
            });
        }
        block_on(link.submit(Request::Declare(declared)))?;
        // Another replica may have dropped it again.
        self.find(name, data_type)?.ok_or_else(|| Error::NoSuchTable { table: table() })
    }

    fn find(&self, name: &str, data_type: &'static str) -> Result<Option<Arc<dyn AnyTable>>> {
        Ok(
            match self
                .catalog
                .tables()
                .get(name)
                .map(|entry| entry.contents_as(data_type))
                .transpose()?
            {
                Some(Contents::Open(table)) => Some(Arc::clone(table)),
                Some(Contents::Stored(_)) | None => None,
            },
        )
    }

    fn declared(&self, name: &str) -> Option<Declared> {
        self.catalog.declarations.lock().get(name).map(|it| it.declared.clone())
    }

    pub fn note_ordered(&self, link: &dyn Link, name: &str) -> Result<()> {
        let plain = self.declared(name).filter(|it| self.catalog.declares_on_use && !it.is_ordered);
        let Some(plain) = plain else { return Ok(()) };
        block_on(link.submit(Request::Declare(Declared { is_ordered: true, ..plain }))).map(drop)
    }

    pub fn drop_declared(&self, link: &dyn Link, name: &str) -> Result<()> {
        self.core.check_open()?;
        if check_name(name, "").is_err() {
            return Err(Error::NoSuchTable { table: name.to_owned() });
        }
        block_on(link.submit(Request::Drop(name.to_owned())))?;
        // Until there is a snapshot without it, a replica needs the table's types to join. A failure has
        // been logged, and the next snapshot does as well.
        let _ = link.checkpoint();
        Ok(())
    }
}
