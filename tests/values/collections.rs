//! Maps and sets whose keys, or whose order, a round trip may change.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use anabranch::types::{Lww, Set};
use anabranch::{Error, Isolation, StoreKind};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::support::{commit, open, rows};

/// Its order looks at a field that is not stored.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Tag {
    name: u8,
    #[serde(skip)]
    colour: u8,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Collection {
    Weights(BTreeMap<Tag, u8>),
    Tags(BTreeSet<(Tag, u8)>),
    Joined(#[serde(serialize_with = "join", deserialize_with = "split")] HashSet<String>),
    ThroughJson(#[serde(deserialize_with = "through_json")] BTreeMap<i32, u8>),
}

fn join<S: Serializer>(words: &HashSet<String>, serializer: S) -> Result<S::Ok, S::Error> {
    Vec::from_iter(words.iter().cloned()).join(",").serialize(serializer)
}

fn split<'de, D: Deserializer<'de>>(deserializer: D) -> Result<HashSet<String>, D::Error> {
    Ok(String::deserialize(deserializer)?.split(',').map(str::to_owned).collect())
}

fn through_json<'de, D: Deserializer<'de>>(deserializer: D) -> Result<BTreeMap<i32, u8>, D::Error> {
    let json = serde_json::Value::deserialize(deserializer)?;
    serde_json::from_value(json).map_err(serde::de::Error::custom)
}

fn tag(name: u8, colour: u8) -> Tag {
    Tag { name, colour }
}

#[test]
fn a_set_joined_into_a_text_and_numbers_read_as_json_keys_are_accepted() {
    let dir = tempfile::tempdir().unwrap();
    let joined = Collection::Joined((0..30).map(|word| word.to_string()).collect());
    let expected = [(0, joined), (1, Collection::ThroughJson([(-1, 2), (3, 4)].into()))];
    let db = open(StoreKind::Map, &dir);
    let table = db.table::<u8, Lww<Collection>>("collections").unwrap();
    for (key, value) in &expected {
        commit(&db, |tx| tx.put(&table, key, value.clone()));
    }
    db.close().unwrap();
    let db = open(StoreKind::Map, &dir);
    let table = db.table::<u8, Lww<Collection>>("collections").unwrap();
    assert_eq!(rows(&db, &table).unwrap(), expected);
}

#[test]
fn keys_of_one_collection_that_would_come_back_as_one_are_refused_even_after_a_good_value() {
    let dir = tempfile::tempdir().unwrap();
    let db = open(StoreKind::Map, &dir);
    let table = db.table::<u8, Lww<Collection>>("collections").unwrap();
    let forms: [fn(Tag) -> Collection; 2] = [
        |other| Collection::Weights([(tag(1, 0), 1), (other, 2)].into()),
        |other| Collection::Tags([(tag(1, 0), 1), (other, 1)].into()),
    ];
    for beside in forms {
        commit(&db, |tx| tx.put(&table, &0, beside(tag(2, 0))));
        let clash = db.transact(Isolation::Causal, |tx| tx.put(&table, &0, beside(tag(1, 1))));
        assert!(matches!(clash, Err(Error::Encode { .. })), "{clash:?}");
    }
}

#[test]
fn an_element_that_would_come_back_as_another_is_neither_added_nor_removed() {
    let dir = tempfile::tempdir().unwrap();
    let db = open(StoreKind::Map, &dir);
    let table = db.table::<u8, Set<Tag>>("tags").unwrap();
    commit(&db, |tx| tx.add(&table, &0, tag(1, 0)));
    commit(&db, |tx| tx.remove(&table, &0, tag(2, 0)));
    for effect in [Set::add(tag(1, 9)), Set::remove(tag(1, 9))] {
        let refused = db.transact(Isolation::Causal, |tx| tx.update(&table, &0, effect.clone()));
        assert!(matches!(refused, Err(Error::Encode { .. })), "{refused:?}");
    }
}
