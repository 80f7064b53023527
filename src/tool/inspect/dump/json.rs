//! The JSON form of stored data, as `docs/operations.md` promises it.
//!
//! What JSON cannot say becomes an object whose one key starts with `$`. A stored map with such a
//! key is itself written that way, so that no two stored values look alike.

use std::collections::HashSet;
use std::fmt::{self, Display};

use serde::{Serialize, Serializer};

use super::item::Item;
use crate::codec::{self, Encoded};

/// Many readers hold every number in an `f64`, where larger integers run together.
const MAX_PLAIN_INTEGER: u128 = (1 << 53) - 1;

pub(super) struct Json<T>(pub T);

/// A key or payload that is still CBOR.
pub(super) struct Stored<'a>(pub Encoded<'a>);

#[derive(Serialize)]
enum Tagged<'a> {
    #[serde(rename = "$int")]
    Integer(String),
    #[serde(rename = "$float")]
    Float(&'static str),
    #[serde(rename = "$bytes")]
    Bytes(Hex<'a>),
    #[serde(rename = "$map")]
    Map(Vec<[Json<&'a Item>; 2]>),
    #[serde(rename = "$some")]
    Some(Json<&'a Item>),
    #[serde(rename = "$cbor")]
    Undecodable(Hex<'a>),
}

impl Serialize for Stored<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match codec::decode::<Item>(self.0) {
            Ok(item) => Json(&item).serialize(serializer),
            Err(_) => Tagged::Undecodable(Hex(self.0.bytes)).serialize(serializer),
        }
    }
}

impl Serialize for Json<u64> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        Json(&Item::Unsigned(self.0.into())).serialize(serializer)
    }
}

impl Serialize for Json<Item> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        Json(&self.0).serialize(serializer)
    }
}

impl Serialize for Json<&Item> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let tagged = match self.0 {
            Item::Unsigned(number) if *number > MAX_PLAIN_INTEGER => {
                Tagged::Integer(number.to_string())
            }
            Item::Negative(number) if number.unsigned_abs() > MAX_PLAIN_INTEGER => {
                Tagged::Integer(number.to_string())
            }
            Item::Float(bits) => match f64::from_bits(*bits) {
                f64::INFINITY => Tagged::Float("Infinity"),
                f64::NEG_INFINITY => Tagged::Float("-Infinity"),
                number if number.is_nan() => Tagged::Float("NaN"),
                number => return number.serialize(serializer),
            },
            Item::Some(item) => Tagged::Some(Json(item)),
            Item::Bytes(bytes) => Tagged::Bytes(Hex(bytes)),
            Item::List(items) => return serializer.collect_seq(items.iter().map(Json)),
            Item::Map(pairs) if is_object(pairs) => {
                return serializer.collect_map(pairs.iter().map(|(key, item)| (key, Json(item))));
            }
            Item::Map(pairs) => {
                Tagged::Map(pairs.iter().map(|(key, item)| [Json(key), Json(item)]).collect())
            }
            plain => return plain.serialize(serializer),
        };
        tagged.serialize(serializer)
    }
}

fn is_object(pairs: &[(Item, Item)]) -> bool {
    let mut names = HashSet::new();
    let mut is_new_name = |name| names.insert(name);
    pairs.iter().all(
        |(key, _)| matches!(key, Item::Text(name) if !name.starts_with('$') && is_new_name(name)),
    )
}

struct Hex<'a>(&'a [u8]);

impl Display for Hex<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

impl Serialize for Hex<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

#[cfg(test)]
mod tests {
    use super::Stored;
    use crate::codec::{Encoded, Encoding};

    fn json(cbor: &[u8]) -> String {
        let [compact, readable] = [Encoding::Compact, Encoding::Readable].map(|encoding| {
            serde_json::to_string(&Stored(Encoded { encoding, bytes: cbor })).unwrap()
        });
        assert_eq!(compact, readable);
        readable
    }

    #[test]
    fn some_of_nothing_differs_from_nothing() {
        let stored =
            Encoded { encoding: Encoding::Readable, bytes: b"\x83\xf6\xf7\xd9\xa5\xa5\xf6" };
        assert_eq!(
            serde_json::to_string(&Stored(stored)).unwrap(),
            r#"[null,null,{"$some":null}]"#
        );
    }

    #[test]
    fn a_map_that_repeats_a_key_keeps_both_entries() {
        assert_eq!(json(b"\xa2\x61a\x01\x61a\x02"), r#"{"$map":[["a",1],["a",2]]}"#);
    }

    #[test]
    fn bytes_that_do_not_decode_are_given_as_they_are() {
        assert_eq!(json(b""), r#"{"$cbor":""}"#);
        assert_eq!(json(b"\x01\x02"), r#"{"$cbor":"0102"}"#);
        let endless_list = b"\x9b\x7f\xff\xff\xff\xff\xff\xff\xff";
        assert_eq!(json(endless_list), r#"{"$cbor":"9b7fffffffffffffff"}"#);
        assert!(json(&vec![0x81; 100_000]).starts_with(r#"{"$cbor":"8181"#));
    }
}
