//! anabranch: a table of registers for each kind of row, ordered only if it is scanned, and counters for
//! the totals.

use std::any::Any;
use std::ops::{ControlFlow, Range};

use anabranch::types::{Counter, Register};
use anabranch::{Database, Isolation, OrderedTable, Snapshot, Table, Transaction};
use anyhow::{Context, Result};

use crate::engines::anabranch::open_database;
use crate::engines::{Aborts, Config, present};
use crate::tpcc::schema::*;
use crate::tpcc::store::{Ending, Reader, Store, Writer};

struct Rows<R: Row> {
    table: Table<u64, Register<R>>,
    ordered: Option<OrderedTable<u64, Register<R>>>,
}

macro_rules! tables {
    ($($row:ident $is_ordered:literal),*) => {
        #[expect(non_snake_case, reason = "each is named after its row")]
        pub struct Anabranch {
            db: Database,
            totals: Table<u64, Counter>,
            $($row: Rows<$row>,)*
        }

        impl Anabranch {
            fn with_tables(db: Database) -> Result<Self> {
                Ok(Self {
                    $($row: {
                        let name = stringify!($row);
                        let ordered = if $is_ordered { Some(db.ordered_table(name)?) } else { None };
                        Rows { table: db.table(name)?, ordered }
                    },)*
                    totals: db.table("totals")?,
                    db,
                })
            }

            /// The choice and the cast are made at compile time.
            #[inline]
            fn rows<R: Row>(&self) -> &Rows<R> {
                let rows: &dyn Any = match R::TABLE {
                    $(TableId::$row => &self.$row,)*
                    TableId::Totals => &self.totals,
                };
                rows.downcast_ref().expect("a row names its own table")
            }
        }
    };
}
for_all_rows!(tables);

impl Anabranch {
    #[inline]
    fn ordered<R: Row>(&self) -> Result<&OrderedTable<u64, Register<R>>> {
        self.rows().ordered.as_ref().context("the table was not opened in order")
    }
}

/// A snapshot or a transaction, with the tables.
pub struct View<'a, T>(&'a Anabranch, &'a mut T);

/// Why a transaction's closure did not commit.
enum Stop {
    RollBack,
    Failure(anyhow::Error),
}

impl From<anabranch::Error> for Stop {
    fn from(error: anabranch::Error) -> Self {
        Self::Failure(error.into())
    }
}

impl Store for Anabranch {
    type Reader<'a> = View<'a, Snapshot>;
    type Writer<'a> = View<'a, Transaction>;

    fn open(config: Config<'_>) -> Result<Self> {
        Self::with_tables(open_database(config)?)
    }

    fn read<T>(&self, body: impl FnOnce(&mut Self::Reader<'_>) -> Result<T>) -> Result<T> {
        body(&mut View(self, &mut self.db.snapshot()))
    }

    fn write(
        &self,
        mut body: impl FnMut(&mut Self::Writer<'_>) -> Result<Ending>,
    ) -> Result<Aborts> {
        let mut attempts = 0;
        let outcome = self.db.try_transact(Isolation::Serializable, |tx| {
            attempts += 1;
            match body(&mut View(self, tx)).map_err(Stop::Failure)? {
                Ending::Commit => Ok(()),
                Ending::RollBack => Err(Stop::RollBack),
            }
        });
        match outcome {
            Ok(_) | Err(Stop::RollBack) => Ok(attempts - 1),
            Err(Stop::Failure(error)) => Err(error),
        }
    }

    fn finish_writing(&self) -> Result<()> {
        self.db.collect_garbage();
        Ok(self.db.sync()?)
    }
}

/// The two have the same reads, but no trait in common.
macro_rules! reader {
    ($view:ty) => {
        impl Reader for View<'_, $view> {
            #[inline]
            fn find<R: Row, T>(
                &mut self,
                key: u64,
                read: impl FnOnce(&R) -> T,
            ) -> Result<Option<T>> {
                Ok(self.1.get_with(&self.0.rows().table, &key, read)?)
            }

            #[inline]
            fn scan<R: Row>(
                &mut self,
                keys: Range<u64>,
                mut visit: impl FnMut(u64, &R) -> ControlFlow<()>,
            ) -> Result<()> {
                Ok(self.1.range_with(self.0.ordered()?, keys, |key, row| visit(*key, row))?)
            }

            #[inline]
            fn last<R: Row>(&mut self, keys: Range<u64>) -> Result<Option<u64>> {
                let last = self.1.range(self.0.ordered::<R>()?, keys)?.next_back();
                Ok(last.transpose()?.map(|(key, _)| key))
            }

            fn total(&mut self, key: TotalKey) -> Result<i64> {
                present(self.1.get(&self.0.totals, &key.0)?)
            }
        }
    };
}
reader!(Snapshot);
reader!(Transaction);

impl Writer for View<'_, Transaction> {
    #[inline]
    fn put<R: Row>(&mut self, key: u64, row: &R) -> Result<()> {
        Ok(self.1.put(&self.0.rows().table, &key, *row)?)
    }

    #[inline]
    fn delete<R: Row>(&mut self, key: u64) -> Result<()> {
        Ok(self.1.delete(&self.0.rows::<R>().table, &key)?)
    }

    #[inline]
    fn add(&mut self, key: TotalKey, amount: i64) -> Result<()> {
        Ok(self.1.incr(&self.0.totals, &key.0, amount)?)
    }
}
