//! Encoding that refuses what would not read back.
//!
//! A value is decoded, and the result compared with it. If that fails, the next [`Dialect`] is
//! tried. The check costs several times the encoding, so it is made only on the first value of each
//! shape, unless the [`Audit`] of that one saw a step which may depend on more than the shape.

use std::any::TypeId;
use std::hash::{Hash, Hasher};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::audit::Audit;
use super::de::Deserializer;
use super::ser::{Serializer, mix};
use super::{Dialect, Encoded, Encoding, Failure, decode, digest};
use crate::Limit;
use crate::sync::{Ordering, Tally};

/// The shapes that have been checked, each in the slot that its top bits give. They are facts about
/// Rust types, so all databases share them. One that is displaced is checked again.
static SHAPES: [Tally; 1 << SLOT_BITS] = [const { Tally::new(0) }; 1 << SLOT_BITS];
const SLOT_BITS: u32 = 12;

/// Which later values of a shape must be checked. It is kept in the low bits of a slot.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    Trusted = 1,
    /// Two keys may differ only in a field that is skipped, and no shape shows that.
    CheckNewKeys,
    CheckAll,
}

const VERDICT_BITS: u64 = 0b11;

/// A payload as a [`Subject`]. It reads back if it decodes to a value that encodes alike.
#[inline]
pub(crate) fn payload<T: Serialize + DeserializeOwned + Send + Sync + 'static>(
    value: &T,
) -> impl Subject {
    compared(value, None)
}

/// The same, and what comes back must also be equal by `equals`, if that is given.
#[inline]
pub(crate) fn compared<T: Serialize + DeserializeOwned + Send + Sync + 'static>(
    value: &T,
    equals: Option<Equals<T>>,
) -> Original<'_, T> {
    Original { value, equals, is_key: false }
}

pub(crate) type Equals<T> = fn(&T, &T) -> bool;

/// A key as a [`Subject`]. It reads back if it decodes to an equal one.
#[inline]
pub(crate) fn key<K: Serialize + DeserializeOwned + Eq + Send + Sync + 'static>(
    key: &K,
) -> impl Subject {
    Original { value: key, equals: Some(K::eq), is_key: true }
}

/// Appends `value` to `out`, stopping soon after it passes `limit`. On failure, part may be left.
/// There is no limit on data that the database already holds.
#[inline]
pub(crate) fn encode(
    out: &mut Vec<u8>,
    value: &dyn Subject,
    limit: Option<Limit>,
) -> Result<Encoding, Failure> {
    encode_key(out, value, false, limit)
}

/// Appends `value` to `out`, without checking that it reads back.
pub(crate) fn encode_unchecked(
    out: &mut Vec<u8>,
    value: &dyn Subject,
    dialect: Dialect,
) -> Result<Encoding, Failure> {
    let mut serializer = Serializer::new(out, dialect, None);
    value.write(&mut serializer)?;
    Ok(serializer.encoding())
}

/// Whether two values, which may well be equal, would be stored as the same bytes.
pub(crate) fn encode_alike(left: &dyn Subject, right: &dyn Subject, scratch: &mut Vec<u8>) -> bool {
    scratch.clear();
    let Ok(_) = encode_unchecked(scratch, left, Dialect::Exact) else { return false };
    let middle = scratch.len();
    encode_unchecked(scratch, right, Dialect::Exact).is_ok()
        && scratch[..middle] == scratch[middle..]
}

/// Whether `stored` decodes to a key that equals `key`.
pub(crate) fn is_stored_as(key: &dyn Subject, stored: Encoded<'_>) -> bool {
    key.read_back(stored, &mut None, &mut Copies::new(), &mut |_| Ok(())).is_ok()
}

/// Whether `T` has a place for all that is in `stored`.
pub(crate) fn is_lossless<T: Serialize + DeserializeOwned + Send + Sync + 'static>(
    stored: Encoded<'_>,
) -> bool {
    decode::<T>(stored).is_ok_and(|value| encodes_as(&payload(&value), stored))
}

fn encodes_as(value: &dyn Subject, stored: Encoded<'_>) -> bool {
    let dialects: &[_] = match stored.encoding {
        Encoding::Compact => &[Dialect::Compact],
        Encoding::Readable | Encoding::Common => &[Dialect::Exact, Dialect::LikeJson],
    };
    dialects.iter().any(|&dialect| {
        let mut again = Vec::new();
        encode_unchecked(&mut again, value, dialect).is_ok()
            && digest::compare(stored.bytes, &again).is_ok()
    })
}

/// Whether `value`, which was decoded from `stored`, has all of it, and perhaps more fields.
pub(crate) fn has_all_of(value: &dyn Subject, stored: Encoded<'_>) -> bool {
    let dialect =
        if stored.encoding == Encoding::Compact { Dialect::Compact } else { Dialect::Exact };
    let mut again = Vec::with_capacity(stored.bytes.len());
    encode_unchecked(&mut again, value, dialect).is_ok() && digest::is_part_of(stored.bytes, &again)
}

/// As [`has_all_of`], or else it is the same in another order or dialect.
pub(crate) fn loses_nothing(value: &dyn Subject, stored: Encoded<'_>) -> bool {
    has_all_of(value, stored) || encodes_as(value, stored)
}

/// Whether `value` encodes to the very bytes of `stored`.
#[cfg(feature = "replica")]
pub(crate) fn gives_same_bytes(
    value: &dyn Subject,
    stored: Encoded<'_>,
    scratch: &mut Vec<u8>,
) -> bool {
    scratch.clear();
    encode_unchecked(scratch, value, Dialect::Exact)
        .is_ok_and(|encoding| Encoded { encoding, bytes: scratch } == stored)
}

/// As [`encode`]. A key `is_new` unless it has been stored before.
pub(crate) fn encode_key(
    out: &mut Vec<u8>,
    subject: &dyn Subject,
    is_new: bool,
    limit: Option<Limit>,
) -> Result<Encoding, Failure> {
    encode_keeping(out, subject, is_new, limit, &mut Copies::new())
}

/// The values that checking has decoded.
pub(crate) type Copies = Vec<Box<dyn Send + Sync>>;

/// As [`encode_key`], for a caller that may not drop a user's value yet.
pub(crate) fn encode_keeping(
    out: &mut Vec<u8>,
    subject: &dyn Subject,
    is_new: bool,
    limit: Option<Limit>,
    copies: &mut Copies,
) -> Result<Encoding, Failure> {
    let start = out.len();
    let mut serializer = Serializer::new(out, Dialect::Exact, limit);
    let written = subject.write(&mut serializer).map(|()| serializer.encoding());
    let shape = serializer.shape().map(|shape| Shape(mix(subject.type_digest(), shape)));
    let is_settled = shape.is_some_and(|shape| {
        shape.has(Verdict::Trusted) || (!is_new && shape.has(Verdict::CheckNewKeys))
    });
    match written {
        Ok(encoding) if is_settled => Ok(encoding),
        // No other dialect would write it differently.
        Err(failure) if serializer.encoding() == Encoding::Common => Err(failure),
        written => Check { out, start, subject, limit, copies }.run(written, shape),
    }
}

/// A type, and the shape of one of its values.
#[derive(Clone, Copy)]
struct Shape(u64);

impl Hasher for Shape {
    #[inline]
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_u64(byte.into()));
    }

    #[inline]
    fn write_u64(&mut self, word: u64) {
        self.0 = mix(self.0, word);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

impl Shape {
    #[inline]
    fn slot(self) -> &'static Tally {
        &SHAPES[(self.0 >> (u64::BITS - SLOT_BITS)) as usize]
    }

    #[inline]
    fn has(self, verdict: Verdict) -> bool {
        self.slot().load(Ordering::Relaxed) == self.0 & !VERDICT_BITS | verdict as u64
    }

    fn is_known(self) -> bool {
        [Verdict::Trusted, Verdict::CheckNewKeys, Verdict::CheckAll].iter().any(|it| self.has(*it))
    }

    fn remember(self, verdict: Verdict) {
        self.slot().store(self.0 & !VERDICT_BITS | verdict as u64, Ordering::Relaxed);
    }
}

/// A value of a type that is not known, so that all that encodes is compiled once.
pub(crate) trait Subject {
    /// Of the type, and of whether it serves as a key.
    fn type_digest(&self) -> u64;

    fn write(&self, serializer: &mut Serializer<'_>) -> Result<(), Failure>;

    /// Decodes `stored`. A key is compared at once, and any other value is given to `compare`.
    fn read_back(
        &self,
        stored: Encoded<'_>,
        audit: &mut Option<Audit>,
        copies: &mut Copies,
        compare: &mut dyn FnMut(&dyn Subject) -> Result<(), Failure>,
    ) -> Result<(), Failure>;
}

pub(crate) struct Original<'a, T> {
    value: &'a T,
    equals: Option<Equals<T>>,
    /// Then being equal is enough.
    is_key: bool,
}

impl<T: Serialize + DeserializeOwned + Send + Sync + 'static> Subject for Original<'_, T> {
    fn type_digest(&self) -> u64 {
        let mut hasher = Shape(self.is_key.into());
        TypeId::of::<T>().hash(&mut hasher);
        hasher.0
    }

    fn write(&self, serializer: &mut Serializer<'_>) -> Result<(), Failure> {
        serializer.write(self.value)
    }

    fn read_back(
        &self,
        stored: Encoded<'_>,
        audit: &mut Option<Audit>,
        copies: &mut Copies,
        compare: &mut dyn FnMut(&dyn Subject) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let value: T = if audit.is_some() {
            let mut decoder = Deserializer::new(stored.bytes);
            decoder.audit = audit.take();
            let decoded = decoder.read();
            *audit = decoder.audit;
            decoded?
        } else {
            decode(stored)?
        };
        let verdict = match self.equals {
            Some(equals) if !equals(self.value, &value) => {
                Err(Failure::new("another key or element comes back"))
            }
            _ if self.is_key => Ok(()),
            _ => compare(&Original { value: &value, ..*self }),
        };
        if std::mem::needs_drop::<T>() {
            copies.push(Box::new(value));
        }
        verdict
    }
}

/// The check of a value that has been written to `out`, from `start` on, in the exact dialect.
struct Check<'a> {
    out: &'a mut Vec<u8>,
    start: usize,
    subject: &'a dyn Subject,
    limit: Option<Limit>,
    copies: &'a mut Copies,
}

impl Check<'_> {
    #[inline(never)]
    fn run(
        mut self,
        written: Result<Encoding, Failure>,
        shape: Option<Shape>,
    ) -> Result<Encoding, Failure> {
        let (failure, exact) = match written {
            Ok(encoding) => match self.exact_reads_back(encoding, shape) {
                Ok(()) => return Ok(encoding),
                Err(failure) => (self.explain(failure), Some(self.out.split_off(self.start))),
            },
            Err(failure) => (failure, None),
        };
        // Text can be longer than the compact form, which is what the limits were first set on.
        let dialects = [Dialect::LikeJson, Dialect::Compact];
        let mut untried = dialects.into_iter().skip(exact.is_none().into());
        untried.find_map(|dialect| self.try_dialect(dialect, exact.as_deref()).ok()).ok_or(failure)
    }

    fn exact_reads_back(
        &mut self,
        encoding: Encoding,
        shape: Option<Shape>,
    ) -> Result<(), Failure> {
        let unknown = shape.filter(|shape| !shape.is_known());
        let mut audit = unknown.map(|_| Audit::default());
        let bytes = &self.out[self.start..];
        let stored = Encoded { encoding, bytes };
        let outcome = self.subject.read_back(stored, &mut audit, self.copies, &mut |decoded| {
            compare(bytes, decoded, Dialect::Exact)
        });
        if let Some((shape, audit)) = unknown.zip(audit) {
            shape.remember(if outcome.is_err() || audit.depends_on_contents {
                Verdict::CheckAll
            } else if audit.may_skip_fields {
                Verdict::CheckNewKeys
            } else {
                Verdict::Trusted
            });
        }
        outcome
    }

    /// Writes the value again. What comes back is judged in the `exact` dialect if there is one, since
    /// this one may not show what it lost.
    fn try_dialect(&mut self, dialect: Dialect, exact: Option<&[u8]>) -> Result<Encoding, Failure> {
        self.out.truncate(self.start);
        let mut serializer = Serializer::new(self.out, dialect, self.limit);
        self.subject.write(&mut serializer)?;
        let stored = Encoded { encoding: serializer.encoding(), bytes: &self.out[self.start..] };
        self.subject.read_back(stored, &mut None, self.copies, &mut |decoded| match exact {
            Some(exact) => compare(exact, decoded, Dialect::Exact),
            None => compare(stored.bytes, decoded, dialect),
        })?;
        Ok(stored.encoding)
    }

    /// Serde does not say which field it was that its buffering could not hold.
    fn explain(&self, failure: Failure) -> Failure {
        let may_be_wide = ["128", "did not match any variant"];
        let mut scratch = Vec::new();
        let mut serializer = Serializer::new(&mut scratch, Dialect::Exact, None);
        serializer.refuse_wide_from = failure.offset();
        let wide = may_be_wide.iter().any(|words| failure.message().contains(words));
        let cause = if wide { self.subject.write(&mut serializer).err() } else { None };
        Failure::new(format_args!("it would not read back: {}", cause.unwrap_or(failure)))
    }
}

fn compare(original: &[u8], decoded: &dyn Subject, dialect: Dialect) -> Result<(), Failure> {
    let mut again = Vec::with_capacity(original.len());
    decoded.write(&mut Serializer::new(&mut again, dialect, None))?;
    digest::compare(original, &again)
}

/// Whether values of the same shape as this one go unchecked from now on.
#[cfg(test)]
#[cfg(not(anabranch_loom))]
pub(super) fn is_settled<T: Serialize + DeserializeOwned + 'static>(value: &T) -> bool {
    let mut bytes = Vec::new();
    let mut serializer = Serializer::new(&mut bytes, Dialect::Exact, None);
    serializer.write(value).unwrap();
    let has_shape = serializer.shape().is_some();
    let mut decoder = Deserializer::new(&bytes);
    decoder.audit = Some(Audit::default());
    decoder.read::<T>().is_ok() && has_shape && !decoder.audit.unwrap().depends_on_contents
}
