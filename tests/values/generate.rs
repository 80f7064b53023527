//! Random forms.
//!
//! None has a part that its `Serialize` leaves out, such as a skipped field, since nothing that
//! stores it could notice the loss.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::time::{Duration, UNIX_EPOCH};

use fastrand::Rng;
use rust_decimal::Decimal;
use serde_json::{Value, json};
use uuid::Uuid;

use crate::forms::{
    Adjacent, Floats, Form, Marker, Open, Origin, Percent, Tagged, Transparent, Untagged,
};

/// A form with up to `depth` others around any leaf.
pub fn form(rng: &mut Rng, depth: u32) -> Form {
    if depth == 0 || rng.u8(..6) == 0 {
        return leaf(rng);
    }
    let inner = |rng: &mut Rng| form(rng, depth - 1);
    let boxed = |rng: &mut Rng| Box::new(inner(rng));
    match rng.u8(..18) {
        0 => Form::List(few(rng, inner)),
        1 => Form::Map(few(rng, |rng| (leaf(rng), inner(rng)))),
        2 => Form::ByNumber(few(rng, |rng| (rng.i32(..), inner(rng)))),
        3 => Form::ByAddress(few(rng, |rng| (address(rng), inner(rng)))),
        4 => Form::Maybe(maybe(rng, |rng| maybe(rng, boxed))),
        5 => Form::Transparent(maybe(rng, |rng| Transparent { inner: maybe(rng, boxed) })),
        6 => Form::Sparse { items: few(rng, inner), note: maybe(rng, boxed) },
        7 => Form::Labelled { labels: few(rng, inner) },
        8 => Form::Patch { change: maybe(rng, |rng| maybe(rng, boxed)) },
        9 => Form::Open(Open { name: boxed(rng), rest: fields(rng, depth - 1) }),
        10 | 11 => Form::login(maybe(rng, |rng| origin(rng, depth - 1))),
        12 => Form::Adjacent(Box::new(adjacent(rng, depth - 1))),
        13 | 14 => Form::untagged(untagged(rng, depth - 1)),
        _ => Form::tagged(tagged(rng, depth - 1)),
    }
}

fn leaf(rng: &mut Rng) -> Form {
    match rng.u8(..20) {
        0 => Form::Bare,
        1 => Form::Unit(()),
        2 => Form::Marker(Marker),
        3 => Form::Text(rng.char(..), word(rng)),
        4 => Form::Integers(rng.u64(..) >> rng.u32(..64), rng.i64(..) >> rng.u32(..64)),
        5 => Form::Wide(rng.u128(..) >> rng.u32(..128), rng.i128(..) >> rng.u32(..128)),
        6 => Form::Floats(Floats(rng.f32(), f64::from_bits(rng.u64(..)))),
        7 => Form::Bytes(few::<_, Vec<_>>(rng, |rng| rng.u8(..)).into()),
        8 => Form::Ip(address(rng)),
        9 => Form::Socket(socket(rng)),
        10 => Form::Duration(Duration::new(rng.u64(..), rng.u32(..1_000_000_000))),
        // serde cannot write a time before the epoch.
        11 if rng.u8(..8) == 0 => Form::Time(UNIX_EPOCH - Duration::from_secs(1)),
        11 => Form::Time(UNIX_EPOCH + Duration::from_micros(rng.u64(..1 << 52))),
        12 => Form::Path([word(rng), word(rng)].iter().collect()),
        13 => Form::Uuid(uuid(rng)),
        14 => Form::Decimal(Decimal::new(rng.i64(-1000..1000) * 10, rng.u32(..5))),
        15 => Form::Json(maybe(rng, |rng| json(rng, 2))),
        16 => Form::Outcome(outcome(rng)),
        17 => Form::MaybeUnit(maybe(rng, |_| ())),
        18 => Form::Percent(Percent(rng.u8(..120))),
        _ => Form::Reported { id: rng.u8(..), total: rng.u8(..2) },
    }
}

fn tagged(rng: &mut Rng, depth: u32) -> Tagged {
    match rng.u8(..10) {
        0 => Tagged::Empty,
        1 => Tagged::Login { from: address(rng) },
        2 => Tagged::Done { outcome: outcome(rng) },
        3 => Tagged::Transfer { amount: maybe(rng, |rng| rng.u128(..) >> rng.u32(..128)) },
        4 => Tagged::Origin(origin(rng, depth)),
        5 => Tagged::Fields(fields(rng, depth)),
        _ => Tagged::Holds { inner: form(rng, depth) },
    }
}

fn adjacent(rng: &mut Rng, depth: u32) -> Adjacent {
    match rng.u8(..4) {
        0 => Adjacent::Empty,
        1 => Adjacent::One(maybe(rng, |rng| form(rng, depth))),
        2 => Adjacent::Two(uuid(rng), form(rng, depth)),
        _ => Adjacent::Named { inner: form(rng, depth) },
    }
}

fn untagged(rng: &mut Rng, depth: u32) -> Untagged {
    match rng.u8(..8) {
        0 => Untagged::Nothing,
        1 => Untagged::Ip(Ipv4Addr::from(rng.u32(..))),
        2 => Untagged::Ports((0..rng.u8(..6)).map(|_| rng.u16(..300)).collect()),
        3 => Untagged::Id(uuid(rng)),
        _ => Untagged::Holds { inner: form(rng, depth) },
    }
}

fn origin(rng: &mut Rng, depth: u32) -> Origin {
    Origin { address: address(rng), detail: form(rng, depth) }
}

fn fields(rng: &mut Rng, depth: u32) -> BTreeMap<String, Form> {
    few(rng, |rng| (word(rng), form(rng, depth)))
}

fn json(rng: &mut Rng, depth: u32) -> Value {
    match rng.u8(..if depth == 0 { 6 } else { 9 }) {
        0 => Value::Null,
        1 => json!(rng.bool()),
        2 => json!(rng.u64(..)),
        3 => json!(rng.i64(-9..9)),
        4 => json!(f64::from(rng.i8(..)) / 4.0),
        5 => json!(word(rng)),
        6 => Value::Array(few(rng, |rng| json(rng, depth - 1))),
        _ => Value::Object(few(rng, |rng| (word(rng), json(rng, depth - 1)))),
    }
}

fn address(rng: &mut Rng) -> IpAddr {
    match rng.u8(..4) {
        0 => Ipv6Addr::from(rng.u128(..)).into(),
        1 => Ipv4Addr::from(rng.u32(..)).to_ipv6_mapped().into(),
        _ => Ipv4Addr::from(rng.u32(..)).into(),
    }
}

fn socket(rng: &mut Rng) -> SocketAddr {
    match address(rng) {
        IpAddr::V4(ip) => (ip, rng.u16(..)).into(),
        // No form of it holds the flow label, and only the text holds the scope.
        IpAddr::V6(ip) => SocketAddrV6::new(ip, rng.u16(..), 0, rng.u32(..2)).into(),
    }
}

fn uuid(rng: &mut Rng) -> Uuid {
    Uuid::from_u128(rng.u128(..))
}

fn outcome(rng: &mut Rng) -> Result<(), String> {
    if rng.bool() { Ok(()) } else { Err(word(rng)) }
}

/// Some are the names of a field or a tag, with which a map's key can collide.
fn word(rng: &mut Rng) -> String {
    let words = ["", "a", "b", "théière", "\0\n", "1", "10.0.0.1", "null", "name", "type"];
    words[rng.usize(..words.len())].to_owned()
}

fn maybe<T>(rng: &mut Rng, make: impl FnOnce(&mut Rng) -> T) -> Option<T> {
    if rng.u8(..4) == 0 { None } else { Some(make(rng)) }
}

fn few<T, C: FromIterator<T>>(rng: &mut Rng, make: impl Fn(&mut Rng) -> T) -> C {
    (0..rng.u8(..4)).map(|_| make(rng)).collect()
}
