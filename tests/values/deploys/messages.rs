//! What `Error::Decode` says: where the row is, and only the advice that applies.

use std::fs;
use std::path::Path;

use anabranch::StoreKind;
use anabranch::types::Register;
use tempfile::TempDir;

use super::decode_error;
use super::versions::{full, lean};
use crate::forms::Form;
use crate::support::{STORES, commit, open};

pub const EMAIL: &str = "ada@example.org";
const ADVICE: &str = "#[serde(default)]";
/// The size of the good rows, so that an offset that is nearer than this to a row is that row's.
const SPACING: usize = 2000;

/// A directory with this row, amid good ones of the same commit.
pub fn stored(store: StoreKind, id: &full::Id, item: &full::Item) -> TempDir {
    let dir = tempfile::tempdir().unwrap();
    let db = open(store, &dir);
    let (orders, good) = (full::orders(&db).unwrap(), full::order(&"x".repeat(SPACING), true));
    commit(&db, |tx| {
        (0..4).try_for_each(|n| tx.put(&orders, &full::Id::Number(n), good.clone()))?;
        tx.put(&orders, id, item.clone())?;
        (4..8).try_for_each(|n| tx.put(&orders, &full::Id::Number(n), good.clone()))
    });
    db.close().unwrap();
    dir
}

fn complaint(store: StoreKind, dir: &TempDir) -> String {
    decode_error(lean::all_orders(&open(store, dir))).to_string()
}

/// Checks that `message` gives the file, of this kind, and the place in it that holds [`EMAIL`].
#[track_caller]
fn assert_locates(message: &str, dir: &Path, kind: &str) {
    let start = message.find(kind).unwrap_or_else(|| panic!("no {kind:?} in: {message}"));
    let bytes = fs::read(dir.join(&message[start..][..kind.len() + 20])).unwrap();
    let key_offset = bytes.windows(EMAIL.len()).position(|it| it == EMAIL.as_bytes()).unwrap();
    let (_, rest) = message.split_once("at byte ").unwrap_or_else(|| panic!("{message}"));
    let digits: String = rest.chars().take_while(char::is_ascii_digit).collect();
    let distance = digits.parse::<usize>().unwrap().abs_diff(key_offset);
    assert!(distance < SPACING / 4, "the key is at byte {key_offset}: {message}");
}

#[test]
fn it_names_the_table_the_file_and_the_offset_and_never_the_key() {
    for store in STORES {
        for kind in ["segment-", "checkpoint-"] {
            let dir = stored(store, &full::Id::Email(EMAIL.into()), &full::Item::Voucher(5));
            if kind == "checkpoint-" {
                open(StoreKind::Map, &dir).checkpoint().unwrap();
            }
            let message = complaint(store, &dir);
            assert!(message.contains("orders") && !message.contains(EMAIL), "{message}");
            assert_locates(&message, dir.path(), kind);
        }
    }
}

#[test]
fn a_missing_field_is_named_with_the_advice_to_give_it_a_default() {
    for store in STORES {
        let dir = tempfile::tempdir().unwrap();
        let db = open(store, &dir);
        let (orders, parcel) = (lean::orders(&db).unwrap(), lean::Item::Parcel { to: "A".into() });
        commit(&db, |tx| tx.put(&orders, &lean::Id::Number(1), parcel.clone()));
        db.close().unwrap();

        let message = decode_error(full::all_orders(&open(store, &dir))).to_string();
        assert!(message.contains("grams") && message.contains(ADVICE), "{message}");
    }
}

#[test]
fn a_default_is_not_advised_for_a_removed_variant_or_a_changed_type() {
    for store in STORES {
        for item in [full::Item::Voucher(5), full::Item::Price("dear".into())] {
            let message = complaint(store, &stored(store, &full::Id::Email(EMAIL.into()), &item));
            assert!(!message.contains(ADVICE), "{message}");
        }
    }
}

#[test]
fn it_says_when_it_is_the_key_that_does_not_decode() {
    for store in STORES {
        let dir = stored(store, &full::Id::Legacy(1), &full::order("cup", true));
        let message = complaint(store, &dir);
        assert!(message.contains("key") && !message.contains(ADVICE), "{message}");
        assert!(message.contains("segment-0000") && message.contains("at byte"), "{message}");
    }
}

/// Keys are often personal data, and serde's own messages quote what they did not expect.
#[test]
fn a_key_of_the_wrong_type_is_not_quoted() {
    for store in STORES {
        let dir = tempfile::tempdir().unwrap();
        let db = open(store, &dir);
        let orders = db.table::<u64, Register<Form>>("orders").unwrap();
        commit(&db, |tx| tx.put(&orders, &987_654_321, Form::Bare));
        db.close().unwrap();

        let message = decode_error(lean::orders(&open(store, &dir))).to_string();
        assert!(message.contains("key") && !message.contains(ADVICE), "{message}");
        assert!(!message.contains("987654321"), "{message}");
    }
}
