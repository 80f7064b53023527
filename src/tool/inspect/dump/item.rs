//! Any key or payload, standing in for the user's type that the tool does not have.

use std::fmt;

use serde::de::{self, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// Whatever serde can store as CBOR. Items are equal when they were stored alike, and their order
/// is the natural one for integers, strings and lists of them.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Item {
    Null,
    /// Only around a null, or another of these.
    Some(Box<Item>),
    Bool(bool),
    Negative(i128),
    Unsigned(u128),
    /// The bits of an `f64`, which holds any `f32` exactly.
    Float(u64),
    Bytes(Vec<u8>),
    Text(String),
    List(Vec<Item>),
    Map(Vec<(Item, Item)>),
}

impl From<i128> for Item {
    fn from(number: i128) -> Self {
        u128::try_from(number).map_or(Self::Negative(number), Self::Unsigned)
    }
}

/// Loses what [`Json`](super::json::Json) keeps, unless the format is CBOR.
impl Serialize for Item {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Null => serializer.serialize_none(),
            Self::Some(item) => serializer.serialize_some(item),
            Self::Bool(value) => value.serialize(serializer),
            Self::Negative(number) => number.serialize(serializer),
            Self::Unsigned(number) => number.serialize(serializer),
            Self::Float(bits) => f64::from_bits(*bits).serialize(serializer),
            Self::Bytes(bytes) => serializer.serialize_bytes(bytes),
            Self::Text(text) => text.serialize(serializer),
            Self::List(items) => items.serialize(serializer),
            Self::Map(pairs) => serializer.collect_map(pairs.iter().map(|(key, item)| (key, item))),
        }
    }
}

impl<'de> Deserialize<'de> for Item {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ItemVisitor)
    }
}

struct ItemVisitor;

macro_rules! visit_scalars {
    ($($method:ident($value:ident: $type:ty) => $item:expr,)*) => {$(
        fn $method<E: de::Error>(self, $value: $type) -> Result<Item, E> {
            Ok($item)
        }
    )*};
}

// A length is never trusted for reserving memory: containers grow by what they really hold.
impl<'de> Visitor<'de> for ItemVisitor {
    type Value = Item;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any value")
    }

    visit_scalars! {
        visit_bool(value: bool) => Item::Bool(value),
        visit_i64(number: i64) => i128::from(number).into(),
        visit_i128(number: i128) => number.into(),
        visit_u64(number: u64) => Item::Unsigned(number.into()),
        visit_u128(number: u128) => Item::Unsigned(number),
        visit_f64(number: f64) => Item::Float(number.to_bits()),
        visit_bytes(bytes: &[u8]) => Item::Bytes(bytes.to_vec()),
        visit_str(text: &str) => Item::Text(text.to_owned()),
    }

    fn visit_none<E: de::Error>(self) -> Result<Item, E> {
        Ok(Item::Null)
    }

    fn visit_some<D: Deserializer<'de>>(self, deserializer: D) -> Result<Item, D::Error> {
        Item::deserialize(deserializer).map(Box::new).map(Item::Some)
    }

    fn visit_unit<E: de::Error>(self) -> Result<Item, E> {
        Ok(Item::Null)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut access: A) -> Result<Item, A::Error> {
        let items = std::iter::from_fn(|| access.next_element().transpose());
        items.collect::<Result<_, _>>().map(Item::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut access: A) -> Result<Item, A::Error> {
        let pairs = std::iter::from_fn(|| access.next_entry().transpose());
        pairs.collect::<Result<_, _>>().map(Item::Map)
    }
}
