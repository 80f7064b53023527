//! `Error::key`, which gives the program the key that the message leaves out.

use anabranch::{Error, StoreKind};

use super::decode_error;
use super::messages::{EMAIL, stored};
use super::versions::{full, lean};
use crate::support::{STORES, commit, open};

#[test]
fn the_error_gives_the_key_of_the_row_that_does_not_decode() {
    for store in STORES {
        for is_checkpointed in [false, true] {
            let dir = stored(store, &full::Id::Email(EMAIL.into()), &full::Item::Voucher(5));
            if is_checkpointed {
                open(StoreKind::Map, &dir).checkpoint().unwrap();
            }
            let error = decode_error(lean::all_orders(&open(store, &dir)));
            assert_eq!(error.key::<lean::Id>(), Some(lean::Id::Email(EMAIL.into())));
            assert_eq!(error.key::<u64>(), None);
        }
    }
}

#[test]
fn a_key_that_does_not_decode_can_be_had_as_the_type_that_wrote_it() {
    for store in STORES {
        let dir = stored(store, &full::Id::Legacy(7), &full::order("cup", true));
        let error = decode_error(lean::orders(&open(store, &dir)));
        assert_eq!(error.key::<lean::Id>(), None);
        assert_eq!(error.key::<full::Id>(), Some(full::Id::Legacy(7)));
    }
}

#[test]
fn the_key_is_enough_to_repair_the_table() {
    for store in STORES {
        let dir = stored(store, &full::Id::Email(EMAIL.into()), &full::Item::Voucher(5));
        let id = decode_error(lean::all_orders(&open(store, &dir))).key::<full::Id>().unwrap();

        let db = open(store, &dir);
        let orders = full::orders(&db).unwrap();
        commit(&db, |tx| tx.delete(&orders, &id));
        db.close().unwrap();
        assert_eq!(lean::all_orders(&open(store, &dir)).unwrap().len(), 8);
    }
}

#[test]
fn an_error_that_concerns_no_row_has_no_key() {
    assert_eq!(Error::Closed.key::<lean::Id>(), None);
}
