//! One recursive family of types, which nests serde's attributes in any order.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::fmt;
use std::hash::{Hash, Hasher};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use rust_decimal::Decimal;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_bytes::ByteBuf;
use serde_json::value::RawValue;
use uuid::Uuid;

/// Compared by its `Debug` text, which all of its parts have and which tells 1.0 from 1.00.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Form {
    Bare,
    Unit(()),
    Marker(Marker),
    Text(char, String),
    Integers(u64, i64),
    Wide(u128, i128),
    Floats(Floats),
    Bytes(ByteBuf),
    Ip(IpAddr),
    Socket(SocketAddr),
    Duration(Duration),
    Time(SystemTime),
    Path(PathBuf),
    Uuid(Uuid),
    Decimal(Decimal),
    Json(Option<serde_json::Value>),
    Raw(Box<RawValue>),
    Outcome(Result<(), String>),
    MaybeUnit(Option<()>),
    Unordered(Unordered),
    Packed(Packed),
    Percent(Percent),
    Cached {
        id: u8,
        #[serde(skip)]
        cache: u8,
    },
    Reported {
        id: u8,
        #[serde(skip_deserializing)]
        total: u8,
    },

    List(Vec<Form>),
    Map(BTreeMap<Form, Form>),
    ByNumber(BTreeMap<i32, Form>),
    ByAddress(BTreeMap<IpAddr, Form>),
    Maybe(Option<Option<Box<Form>>>),
    Transparent(Option<Transparent>),
    Tagged(Box<Tagged>),
    Adjacent(Box<Adjacent>),
    Untagged(Box<Untagged>),
    Login(Box<Login>),
    Open(Open),
    Sparse {
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        items: Vec<Form>,
        #[serde(skip_serializing_if = "Option::is_none")]
        note: Option<Box<Form>>,
    },
    /// It lacks `default`, so it does not decode when it is empty.
    Labelled {
        #[serde(skip_serializing_if = "Vec::is_empty")]
        labels: Vec<Form>,
    },
    /// The usual way to tell an absent field from a null one.
    Patch {
        #[serde(default, skip_serializing_if = "Option::is_none", deserialize_with = "present")]
        change: Option<Option<Box<Form>>>,
    },
}

impl Form {
    pub fn text(text: &str) -> Self {
        Self::Text('é', text.to_owned())
    }

    pub fn tagged(tagged: Tagged) -> Self {
        Self::Tagged(Box::new(tagged))
    }

    pub fn untagged(untagged: Untagged) -> Self {
        Self::Untagged(Box::new(untagged))
    }

    pub fn login(origin: Option<Origin>) -> Self {
        Self::Login(Box::new(Login { user: 7, origin }))
    }
}

impl Ord for Form {
    fn cmp(&self, other: &Self) -> Ordering {
        format!("{self:?}").cmp(&format!("{other:?}"))
    }
}

impl PartialOrd for Form {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Form {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Form {}

impl Hash for Form {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        format!("{self:?}").hash(hasher);
    }
}

fn present<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Option<Box<Form>>>, D::Error> {
    Option::deserialize(from).map(Some)
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Marker;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Transparent {
    pub inner: Option<Box<Form>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "type")]
pub enum Tagged {
    Empty,
    Login { from: IpAddr },
    Done { outcome: Result<(), String> },
    Transfer { amount: Option<u128> },
    Holds { inner: Form },
    Origin(Origin),
    Fields(BTreeMap<String, Form>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "t", content = "c")]
pub enum Adjacent {
    Empty,
    One(Option<Form>),
    Two(Uuid, Form),
    Named { inner: Form },
}

/// No two of these encode alike as text.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Untagged {
    Nothing,
    Ip(Ipv4Addr),
    Ports(Vec<u16>),
    Id(Uuid),
    Holds { inner: Form },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Login {
    pub user: u8,
    #[serde(flatten)]
    pub origin: Option<Origin>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Origin {
    pub address: IpAddr,
    pub detail: Form,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Open {
    pub name: Box<Form>,
    #[serde(flatten)]
    pub rest: BTreeMap<String, Form>,
}

/// Shown as bits, so that one NaN differs from another.
#[derive(Clone, Serialize, Deserialize)]
pub struct Floats(pub f32, pub f64);

impl fmt::Debug for Floats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#x}, {:#x}", self.0.to_bits(), self.1.to_bits())
    }
}

/// Shown in order, and serialized in an order that differs with each decoding.
#[derive(Clone, Serialize, Deserialize)]
pub struct Unordered(pub HashMap<String, HashSet<u32>>);

impl fmt::Debug for Unordered {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sorted = self.0.iter().map(|(name, set)| (name, BTreeSet::from_iter(set)));
        BTreeMap::from_iter(sorted).fmt(f)
    }
}

/// Its readable form is only for people, and does not decode.
#[derive(Clone, Debug, Deserialize)]
#[serde(transparent)]
pub struct Packed(pub u32);

impl Serialize for Packed {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.collect_str(&format_args!("about {} thousand", self.0 / 1000))
        } else {
            serializer.serialize_u32(self.0)
        }
    }
}

/// Only decoding validates it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "u8")]
pub struct Percent(pub u8);

impl TryFrom<u8> for Percent {
    type Error = &'static str;

    fn try_from(number: u8) -> Result<Self, Self::Error> {
        if number <= 100 { Ok(Self(number)) } else { Err("over a hundred") }
    }
}
