//! The two versions' types. Either may be the later one: [`full`] adds what [`lean`] removes.

/// What the versions have in common, around each one's own `Id` and `Item`.
macro_rules! tables {
    () => {
        use std::collections::BTreeMap;

        use anabranch::types::{MultiValue, Register, Set};
        use anabranch::{Database, Result, Table};
        use serde::{Deserialize, Serialize};

        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
        #[serde(tag = "type")]
        pub enum Event {
            Placed { item: Box<Item> },
        }

        pub fn orders(db: &Database) -> Result<Table<Id, Register<Item>>> {
            db.table("orders")
        }

        pub fn drafts(db: &Database) -> Result<Table<Id, MultiValue<Item>>> {
            db.table("drafts")
        }

        pub fn groups(db: &Database) -> Result<Table<Id, Set<Id>>> {
            db.table("groups")
        }

        pub fn all_orders(db: &Database) -> Result<Vec<(Id, Item)>> {
            crate::support::rows(db, &orders(db)?)
        }

        pub fn all_drafts(db: &Database) -> Result<Vec<(Id, Vec<Item>)>> {
            crate::support::rows(db, &drafts(db)?)
        }

        pub fn all_groups(db: &Database) -> Result<Vec<(Id, Vec<Id>)>> {
            let all = crate::support::rows(db, &groups(db)?)?.into_iter();
            Ok(all.map(|(id, members)| (id, members.iter().cloned().collect())).collect())
        }
    };
}

pub mod full {
    tables!();

    #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
    pub enum Id {
        Number(u64),
        Email(String),
        Customer {
            number: u64,
            #[serde(default)]
            region: u8,
        },
        /// With no slot, both versions store it alike.
        Device {
            number: u64,
            #[serde(default, skip_serializing_if = "Option::is_none")]
            slot: Option<u8>,
        },
        Legacy(u64),
    }

    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    pub enum Item {
        Order {
            product: String,
            #[serde(default)]
            paid: bool,
        },
        Basket(Vec<Item>),
        Shelves(BTreeMap<String, Option<Item>>),
        Event(Event),
        Weight(f64),
        Price(String),
        Parcel {
            to: String,
            grams: u32,
        },
        Voucher(u64),
    }

    pub fn order(product: &str, paid: bool) -> Item {
        Item::Order { product: product.to_owned(), paid }
    }

    pub fn customer(number: u64, region: u8) -> Id {
        Id::Customer { number, region }
    }
}

pub mod lean {
    tables!();

    #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
    pub enum Id {
        Number(u64),
        Email(String),
        Customer { number: u64 },
        Device { number: u64 },
    }

    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    pub enum Item {
        Order { product: String },
        Basket(Vec<Item>),
        Shelves(BTreeMap<String, Option<Item>>),
        Event(Event),
        Weight(f32),
        Price(u64),
        Parcel { to: String },
    }

    pub fn order(product: &str) -> Item {
        Item::Order { product: product.to_owned() }
    }

    pub fn customer(number: u64) -> Id {
        Id::Customer { number }
    }
}
