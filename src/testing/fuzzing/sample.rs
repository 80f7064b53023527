//! Keys and payloads of every shape that serde has.

use std::collections::BTreeMap;

use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

use super::Verdict;
use super::input::Input;
use crate::Limit;
use crate::codec::{self, Dialect, Encoded, Encoding, Failure};
use crate::types::Payload;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Sample {
    Unit,
    Flag(bool),
    Numbers(i64, u64, i128),
    Text(String),
    List(Vec<Sample>),
    Map(BTreeMap<Sample, Sample>),
    Struct { letter: char, next: Option<Box<Sample>> },
    Wrapped(Box<Sample>),
}

impl Sample {
    pub fn generate(input: &mut Input<'_>, depth: u8) -> Self {
        let inner = |input: &mut Input<'_>| Self::generate(input, depth - 1);
        match input.below(if depth == 0 { 4 } else { 7 }) {
            0 => Self::Unit,
            1 => Self::Flag(input.one_in(2)),
            2 => {
                let (signed, unsigned) = (input.number().cast_signed(), input.number());
                Self::Numbers(signed, unsigned, i128::from(signed) * i128::from(unsigned))
            }
            3 => Self::Text(input.text()),
            4 => Self::List(input.several(4, inner)),
            5 => Self::Map(input.several(3, |it| (inner(it), inner(it))).into_iter().collect()),
            _ => Self::Struct {
                letter: input.byte().into(),
                next: input.one_in(2).then(|| Box::new(inner(input))),
            },
        }
    }

    /// Inside this many more maps.
    pub fn wrapped(self, levels: usize) -> Self {
        (0..levels).fold(self, |inner, _| Self::Wrapped(Box::new(inner)))
    }
}

pub(super) fn encoded(
    value: &(impl Serialize + DeserializeOwned + Send + Sync + 'static),
) -> Vec<u8> {
    let mut bytes = Vec::new();
    codec::encode_unchecked(&mut bytes, &codec::payload(value), Dialect::Exact)
        .expect("plain data encodes");
    bytes
}

/// What format 1's decoder makes of `bytes`, and then what today's does.
pub(super) fn decode_both<T: DeserializeOwned>(bytes: &[u8]) -> [Result<T, Failure>; 2] {
    [Encoding::Compact, Encoding::Readable]
        .map(|encoding| codec::decode(Encoded { encoding, bytes }))
}

/// Decodes `bytes`. Whatever either decoder gives must itself survive storing.
pub(super) fn decoded<T: Payload>(bytes: &[u8]) -> Option<T> {
    let [compact, readable] = decode_both(bytes).map(Result::ok);
    compact.iter().chain(&readable).for_each(assert_round_trip);
    readable
}

pub(super) fn assert_round_trip<T: Payload>(value: &T) {
    let mut stored = Vec::new();
    match codec::encode(&mut stored, &codec::payload(value), Some(Limit::ValueBytes)) {
        Ok(encoding) => {
            let read_back: T = codec::decode(Encoded { encoding, bytes: &stored })
                .expect("what a commit accepts decodes");
            assert_eq!(encoded(&read_back), stored);
        }
        Err(failure) => assert_eq!(failure.limit(), Some(Limit::Nesting)),
    }
}

pub(super) fn check_codec(input: &mut Input<'_>) -> Verdict {
    let sample = Sample::generate(input, 4);
    assert_eq!(decoded(&encoded(&sample)).as_ref(), Some(&sample));
    assert_round_trip(&sample.clone().wrapped(input.below(70).into()));

    let bytes = input.mangle(encoded(&sample));
    decoded::<String>(&bytes);
    decoded::<(u64, Vec<u8>)>(&bytes);
    decoded::<Vec<Option<f64>>>(&bytes);
    // This is how a field that a struct no longer has is skipped. Either answer will do.
    let _ = decode_both::<IgnoredAny>(&bytes);
    decoded::<Sample>(&bytes).is_some().into()
}
