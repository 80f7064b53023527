//! The stored bytes, and when a value is checked. A failure of the first kind means that the format
//! has changed. `tests/values` tries whole families of types through the API.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt::Debug;
use std::net::{IpAddr, Ipv4Addr};
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Deserializer, Serialize};
use serde_bytes::ByteBuf;

use super::Encoding::{Common, Compact, Readable};
use super::read_back::is_settled;
use super::*;
use crate::timestamp::Stamps;
use crate::types::{Assign, Counter, DataType, MultiValue, Register, Set, apply_effect};

const ADDRESS: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 0, 0, 1));

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Form {
    Bare,
    Newtype(u8),
    Tuple(u8, u8),
    Struct { a: u8 },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Flat {
    a: u8,
    #[serde(flatten)]
    rest: BTreeMap<String, u8>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Json {
    Null,
    List(Vec<Json>),
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn unhex(digits: &str) -> Vec<u8> {
    let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
    (0..digits.len()).step_by(2).map(byte).collect()
}

#[track_caller]
fn assert_reads<T: DeserializeOwned + PartialEq + Debug>(
    encoding: Encoding,
    digits: &str,
    value: &T,
) {
    assert_eq!(&decode::<T>(Encoded { encoding, bytes: &unhex(digits) }).unwrap(), value);
}

#[track_caller]
fn assert_stored<T>(value: T, encoding: Encoding, digits: &str)
where
    T: Serialize + DeserializeOwned + PartialEq + Debug + Send + Sync + 'static,
{
    let mut bytes = Vec::new();
    let found = encode(&mut bytes, &payload(&value), Some(Limit::ValueBytes)).unwrap();
    assert_eq!((found, hex(&bytes).as_str()), (encoding, digits));
    assert_reads(encoding, digits, &value);
    if encoding == Common {
        assert_reads(Compact, digits, &value);
    }
}

#[test]
fn scalars_have_their_documented_bytes() {
    assert_stored([false, true], Common, "82f4f5");
    assert_stored([23_u64, 24, 256, 65536], Common, "841718181901001a00010000");
    assert_stored((u64::MAX, -1_i8, i64::MIN), Common, "831bffffffffffffffff203b7fffffffffffffff");
    assert_stored((7_u128, 1_u128 << 64), Common, "8207c249010000000000000000");
    assert_stored(-(1_i128 << 64), Common, "3bffffffffffffffff");
    assert_stored(i128::MIN, Common, "c3507fffffffffffffffffffffffffffffff");
    assert_stored((0.5_f32, 0.5, 0.1), Common, "83fa3f000000fa3f000000fb3fb999999999999a");
    assert_stored(('é', "a".to_owned(), ByteBuf::from([1])), Common, "8362c3a961614101");
}

#[test]
fn containers_and_variants_have_their_documented_bytes() {
    assert_stored(Form::Bare, Common, "6442617265");
    assert_stored(Form::Newtype(1), Common, "a1674e65777479706501");
    assert_stored(Form::Tuple(1, 2), Common, "a1655475706c65820102");
    assert_stored(Form::Struct { a: 1 }, Common, "a166537472756374a1616101");
    assert_stored(BTreeMap::from([((1_u8, true), 2_u8)]), Common, "a18201f502");
    assert_stored(Flat { a: 1, rest: [("b".into(), 2)].into() }, Common, "a2616101616202");
}

#[test]
fn nothing_has_a_form_for_each_of_its_kinds() {
    assert_stored([None, Some(1_u8)], Common, "82f601");
    assert_stored((), Readable, "f7");
    assert_stored(Some(()), Readable, "d9a5a5f7");
    assert_stored([Some(None), Some(Some(None::<u8>))], Readable, "82d9a5a5f6d9a5a5d9a5a5f6");
}

#[test]
fn a_type_with_two_forms_is_stored_in_the_readable_one() {
    assert_stored(ADDRESS, Readable, "6831302e302e302e31");
}

#[test]
fn what_format_1_wrote_is_read_as_it_was() {
    assert_reads(Compact, "a1625634840a000001", &ADDRESS);
    assert_reads(Compact, "83f6f6f93800", &((), None::<Option<u8>>, 0.5));
    assert_reads(Compact, "bf616101616202ff", &Flat { a: 1, rest: [("b".into(), 2)].into() });
    let mut bytes = Vec::new();
    encode_unchecked(&mut bytes, &payload(&(ADDRESS, Some(()))), Dialect::Compact).unwrap();
    assert_eq!(hex(&bytes), "82a1625634840a000001f6");
}

#[test]
fn the_rest_of_a_nested_item_never_becomes_the_next_field() {
    for encoding in Encoding::ALL {
        let stored = Encoded { encoding, bytes: &unhex("82820102") };
        assert!(decode::<((u8,), u8)>(stored).is_err());
    }
}

#[test]
fn a_type_that_counts_on_json_is_stored_as_json_would_have_it() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Patch(#[serde(deserialize_with = "present")] Option<Option<u8>>);

    fn present<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Option<u8>>, D::Error> {
        Option::deserialize(from).map(Some)
    }

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Body {
        Text(String),
        Bytes(ByteBuf),
    }

    assert_stored(Patch(Some(None)), Readable, "f7");
    assert_stored(Body::Bytes(ByteBuf::from(*b"a")), Readable, "811861");
}

#[test]
fn a_length_that_was_not_known_is_corrected_at_any_width() {
    for length in [0, 22, 23, 254, 255, 70_000] {
        let flat = Flat { a: 1, rest: (0..length).map(|n| (n.to_string(), 0)).collect() };
        let mut bytes = vec![0xff];
        let encoding = encode(&mut bytes, &payload(&flat), None).unwrap();
        assert_eq!(decode::<Flat>(Encoded { encoding, bytes: &bytes[1..] }).unwrap(), flat);
    }
}

fn nested(levels: usize) -> Json {
    (0..levels).fold(Json::Null, |inner, _| Json::List(vec![inner]))
}

#[test]
fn nesting_is_accepted_up_to_its_limit_and_no_further() {
    let passed = |levels, limit| {
        encode(&mut Vec::new(), &payload(&nested(levels)), limit).err().map(|it| it.limit())
    };
    let (max, too_deep) = (Limit::Nesting.max(), Some(Some(Limit::Nesting)));
    assert_eq!(
        [max, max + 1].map(|levels| passed(levels, Some(Limit::ValueBytes))),
        [None, too_deep]
    );
    assert_eq!(
        [HELD_NESTING, HELD_NESTING + 1].map(|levels| passed(levels, None)),
        [None, too_deep]
    );
}

#[test]
fn options_that_nest_with_no_container_are_bounded_both_ways() {
    #[derive(Debug, Serialize, Deserialize)]
    struct Chain(Option<Box<Chain>>);

    let long = (0..MAX_LEVELS).fold(Chain(None), |inner, _| Chain(Some(inner.into())));
    assert!(encode(&mut Vec::new(), &payload(&long), None).is_err());
    // Each level takes this for its contents, and consumes nothing.
    assert!(decode::<Chain>(Encoded { encoding: Readable, bytes: &[1] }).is_err());
}

#[derive(Clone, Serialize, Deserialize)]
struct Id(u64);

#[derive(Clone, Serialize, Deserialize)]
struct Order {
    id: Id,
    customer: uuid::Uuid,
    from: IpAddr,
    at: (SystemTime, Duration),
    total: rust_decimal::Decimal,
    lines: Vec<(Box<str>, Form)>,
    note: Option<Box<PathBuf>>,
    labels: HashMap<String, HashSet<i32>>,
    #[serde(with = "serde_bytes")]
    token: Vec<u8>,
}

fn order() -> Order {
    Order {
        id: Id(1),
        customer: uuid::Uuid::nil(),
        from: ADDRESS,
        at: (SystemTime::UNIX_EPOCH, Duration::ZERO),
        total: 1.into(),
        lines: vec![("a".into(), Form::Struct { a: 1 }), ("b".into(), Form::Tuple(1, 2))],
        note: Some(PathBuf::new().into()),
        labels: [("a".into(), [1, 2].into())].into(),
        token: vec![1],
    }
}

fn state_after<D: DataType>(effect: D::Effect) -> D::State {
    let stamps = Stamps { st: 0.into(), ct: 0.into() };
    apply_effect::<D>(None, effect, stamps, None).unwrap().unwrap()
}

/// If this fails, the names that the audit goes by have changed, and commits have become slower.
#[test]
fn ordinary_types_are_checked_once_for_each_shape() {
    assert!(is_settled(&order()));
    assert!(is_settled(&state_after::<Register<Order>>(Register::assign(order()))));
    assert!(is_settled(&state_after::<MultiValue<u8>>(MultiValue::assign(1))));
    assert!(is_settled(&state_after::<Counter>(Counter::assign(1))));
    assert!(is_settled(&Set::add("a".to_owned())));
}

static DECODINGS: AtomicUsize = AtomicUsize::new(0);

#[test]
fn a_shape_that_has_been_checked_is_not_decoded_again() {
    #[derive(Serialize, Deserialize)]
    struct Counted {
        numbers: Vec<u32>,
        #[serde(skip, default = "count")]
        _counted: (),
    }

    fn count() {
        DECODINGS.fetch_add(1, Ordering::Relaxed);
    }

    for length in 1..=1000 {
        encode(
            &mut Vec::new(),
            &payload(&Counted { numbers: (0..length).collect(), _counted: () }),
            None,
        )
        .unwrap();
    }
    // Another test's shape may displace it now and then.
    assert!((1..100).contains(&DECODINGS.load(Ordering::Relaxed)));
}

#[test]
fn a_type_whose_decoding_may_depend_on_its_contents_is_checked_every_time() {
    #[derive(Clone, Serialize, Deserialize)]
    #[serde(try_from = "u8")]
    struct Even(u8);

    impl TryFrom<u8> for Even {
        type Error = &'static str;

        fn try_from(number: u8) -> Result<Self, Self::Error> {
            if number.is_multiple_of(2) { Ok(Self(number)) } else { Err("odd") }
        }
    }

    #[derive(Serialize, Deserialize)]
    struct Wrapper(Even);

    #[derive(Serialize, Deserialize)]
    struct Ignoring {
        #[serde(skip_deserializing)]
        derived: u8,
    }

    let even = || Even(2);
    assert!(!is_settled(&even()) && !is_settled(&Wrapper(even())) && !is_settled(&Some(even())));
    assert!(!is_settled(&Box::new(even())) && !is_settled(&[even()]) && !is_settled(&vec![even()]));
    assert!(!is_settled(&state_after::<Register<Even>>(Register::assign(even()))));
    assert!(!is_settled(&Ignoring { derived: 0 }) && !is_settled(&Json::Null));
    assert!(!is_settled(&Flat { a: 1, rest: BTreeMap::new() }));
}

#[test]
fn only_a_type_with_a_place_for_every_field_is_lossless() {
    let stored = Encoded { encoding: Common, bytes: &unhex("a2616101616202") };
    assert!(is_lossless::<Flat>(stored) && is_lossless::<HashMap<String, u8>>(stored));

    #[derive(Serialize, Deserialize)]
    struct Older {
        a: u8,
    }
    assert!(!is_lossless::<Older>(stored));
    assert!(!is_lossless::<f32>(Encoded { encoding: Common, bytes: &unhex("fb3fb999999999999a") }));
}
