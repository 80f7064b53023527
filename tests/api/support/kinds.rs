//! Runs one test on each kind of table.

use anabranch::types::DataType;
use anabranch::{Database, Key, Table};

use super::{Store, on};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Plain,
    Ordered,
}

impl Kind {
    pub const BOTH: [Self; 2] = [Self::Plain, Self::Ordered];

    pub fn open<K: Key + Ord, D: DataType>(self, db: &Database, name: &str) -> Table<K, D> {
        match self {
            Self::Plain => db.table(name).unwrap(),
            Self::Ordered => Table::clone(&db.ordered_table(name).unwrap()),
        }
    }
}

/// Runs `test` on a new database for each of `stores` and each kind.
pub fn on_both_kinds(stores: &[Store], test: impl Fn(&Database, Kind)) {
    for kind in Kind::BOTH {
        println!("with {kind:?} tables");
        on(stores, |db, _| test(db, kind));
    }
}
