//! Keys and payloads as CBOR, with bounds on size and depth in both directions.
//!
//! What [`encode`] accepts, [`decode`] gives back. Serde promises no such thing, so [`read_back`]
//! tries it, and remembers where once is enough.
//!
//! Serde buffers the contents of `tag`, `flatten` and `untagged`, and then reads them as a
//! human-readable format would have them. So that is the form which we write. Every CBOR crate
//! writes the compact form, and gives `None`, `()` and `Some(None)` one null, so [`ser`] and [`de`]
//! are our own. cbor2 wrote format 1, and stays to read it exactly as it did.

mod audit;
mod cbor;
mod de;
mod digest;
mod failure;
mod read_back;
mod ser;
#[cfg(test)]
#[cfg(not(anabranch_loom))]
mod tests;

use serde::de::DeserializeOwned;

pub(crate) use cbor::{Reader, Token};
pub(crate) use failure::Failure;
#[cfg(feature = "replica")]
pub(crate) use read_back::gives_same_bytes;
pub(crate) use read_back::{
    Copies, Equals, Subject, compared, encode, encode_alike, encode_keeping, encode_key,
    encode_unchecked, has_all_of, is_lossless, is_stored_as, key, loses_nothing, payload,
};
pub(crate) use ser::Dialect;

use crate::Limit;

/// What the database already holds may nest a little deeper than the effects that were checked.
const HELD_NESTING: usize = Limit::Nesting.max() + 16;
/// Containers, options and newtypes around any one item. It is well within a thread's stack.
const MAX_LEVELS: usize = 6 * HELD_NESTING;

/// How stored bytes are to be read. Guessing could succeed with the wrong value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Encoding {
    /// Format 1's: serde's compact form, with one null.
    Compact = 0,
    /// Serde's human-readable form, with `None`, `()` and `Some` of either kept apart.
    Readable = 1,
    /// Nothing in it differs between the other two.
    Common = 2,
}

impl Encoding {
    /// By their stored numbers.
    pub const ALL: [Self; 3] = [Self::Compact, Self::Readable, Self::Common];
}

/// A key or payload as it is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Encoded<'a> {
    pub encoding: Encoding,
    pub bytes: &'a [u8],
}

impl<'a> Encoded<'a> {
    /// What tells one stored key from another without its Rust type. The same bytes can be one key
    /// in the compact form and another in the readable one.
    pub fn identity(self) -> (&'a [u8], bool) {
        (self.bytes, self.encoding == Encoding::Readable)
    }

    pub fn to_buf(self) -> EncodedBuf {
        EncodedBuf([self.bytes, &[self.encoding as u8]].concat().into())
    }
}

/// An owned [`Encoded`].
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct EncodedBuf(
    /// The bytes and then the encoding, which keeps this, and so every `Error`, small.
    Box<[u8]>,
);

impl EncodedBuf {
    pub fn as_encoded(&self) -> Encoded<'_> {
        let (bytes, encoding) = self.0.split_at(self.0.len() - 1);
        Encoded { encoding: Encoding::ALL[usize::from(encoding[0])], bytes }
    }
}

#[inline(never)]
pub(crate) fn decode<T: DeserializeOwned>(stored: Encoded<'_>) -> Result<T, Failure> {
    match stored.encoding {
        Encoding::Compact => decode_compact(stored.bytes),
        Encoding::Readable | Encoding::Common => de::Deserializer::new(stored.bytes).read(),
    }
}

#[inline(never)]
fn decode_compact<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Failure> {
    // cbor2 counts an enum as a level besides the map that holds it.
    let levels = 3 * HELD_NESTING;
    let mut decoder = cbor2::de::Deserializer::from_slice_with_recursion_limit(bytes, levels);
    match T::deserialize(&mut decoder) {
        Ok(value) if decoder.offset() == bytes.len() => Ok(value),
        Ok(_) => Err(Failure::unread_parts()),
        Err(cbor2::de::Error::Semantic(_, message)) => Err(Failure::new(message)),
        Err(other) => Err(Failure::new(other)),
    }
}
