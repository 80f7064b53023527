//! Opening a stored table with other Rust types than those that wrote it.

use serde::{Deserialize, Serialize};

use super::fixture::{DIR, append, assert_fails, builder, open};
use crate::testing::simulated_disk::SimulatedDisk;
use crate::types::{Counter, DataType, Payload, Register};
use crate::{Database, Error, Isolation, Key, Result, StoreKind};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Order {
    item: String,
}

mod moved {
    #[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
    pub struct Purchase {
        #[serde(default)]
        pub quantity: u32,
        pub item: String,
    }
}

fn order() -> Order {
    Order { item: "kettle".into() }
}

/// Runs `check` on each store, with the one order in the journal and with it in a checkpoint.
/// Whatever it tried, the order must then outlast another checkpoint.
fn with_stored_order(check: impl Fn(&Database)) {
    for store in [StoreKind::Map, StoreKind::Journal] {
        for is_checkpointed in [false, true] {
            let disk = SimulatedDisk::new(0);
            let db = open(&disk);
            let orders = db.table::<u8, Register<Order>>("orders").unwrap();
            db.transact(Isolation::Causal, |tx| tx.put(&orders, &7, order())).unwrap();
            if is_checkpointed {
                db.checkpoint().unwrap();
            }
            db.close().unwrap();

            let db = builder(&disk).store(store).open(DIR).unwrap();
            check(&db);
            append(&db, 0).and_then(|_| db.checkpoint()).and_then(|()| db.close()).unwrap();
            assert_eq!(read(&open(&disk), 7_u8).unwrap(), Some(order()));
        }
    }
}

/// The journal store decodes a value only when it is read, so this does both.
fn read<K: Key, T: Payload>(db: &Database, key: K) -> Result<Option<T>> {
    db.snapshot().get(&db.table::<K, Register<T>>("orders")?, &key)
}

#[test]
fn another_data_type_is_refused_naming_both() {
    with_stored_order(|db| {
        let error = db.table::<u8, Counter>("orders").unwrap_err();
        assert!(matches!(error, Error::TypeMismatch { .. }));
        for name in ["orders", Register::<Order>::NAME, Counter::NAME] {
            assert!(error.to_string().contains(name), "{error}");
        }
    });
}

#[test]
fn a_key_that_no_longer_decodes_is_an_error_that_names_the_table_and_loses_nothing() {
    with_stored_order(|db| {
        let outcome = read::<_, Order>(db, String::new());
        assert_fails!(outcome, Error::Decode { table, .. } if table == "orders");
    });
}

#[test]
fn a_payload_that_no_longer_decodes_is_an_error_that_names_the_table_and_loses_nothing() {
    with_stored_order(|db| {
        assert_fails!(read::<u8, String>(db, 7), Error::Decode { table, .. } if table == "orders");
    });
}

#[test]
fn a_struct_may_be_renamed_and_moved_and_gain_a_default_field() {
    with_stored_order(|db| {
        let expected = moved::Purchase { quantity: 0, item: order().item };
        assert_eq!(read(db, 7_u8).unwrap(), Some(expected));
    });
}
