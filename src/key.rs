//! What can be a table's key.

use std::cmp::Ordering;
use std::hash::Hash;
use std::ops::Bound;

use crate::types::Payload;
use crate::{Error, codec};

/// A table's key: it is implemented for every type with these bounds, such as `String`, the
/// integers, tuples and your own structs.
///
/// A commit refuses a key that would read back as an unequal one.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be a table's key",
    note = "add `#[derive(Clone, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]`",
    note = "a key is owned: a table of `String` is read with `&str`"
)]
pub trait Key: Payload + Hash + Eq {}

impl<T: Payload + Hash + Eq> Key for T {}

impl Error {
    /// The key behind a refusal or a [`Decode`](Self::Decode), if it decodes as a `K`. A conflict has
    /// none if it came from iterating over a table that was written meanwhile.
    ///
    /// Keys can be secrets, so neither `Display` nor `Debug` shows it.
    pub fn key<K: Key>(&self) -> Option<K> {
        codec::decode(self.hidden_key()?.0.as_ref()?.as_encoded()).ok()
    }
}

/// A key whose prefixes can be scanned, because all keys with one prefix are adjacent in order.
#[diagnostic::on_unimplemented(
    message = "keys of `{Self}` have no prefixes",
    note = "`String` and `Vec<u8>` do; for a tuple use `tuple_prefix`"
)]
pub trait PrefixKey: Key + Ord {
    /// A prefix.
    type Prefix: ?Sized;

    /// The range of exactly the keys that start with `prefix`.
    fn prefix_range(prefix: &Self::Prefix) -> (Bound<Self>, Bound<Self>);
}

impl PrefixKey for String {
    type Prefix = str;

    fn prefix_range(prefix: &str) -> (Bound<Self>, Bound<Self>) {
        let end = after_prefix(prefix.chars().collect(), |last| (last..=char::MAX).nth(1));
        (Bound::Included(prefix.to_owned()), end.map(Self::from_iter))
    }
}

impl PrefixKey for Vec<u8> {
    type Prefix = [u8];

    fn prefix_range(prefix: &[u8]) -> (Bound<Self>, Bound<Self>) {
        (
            Bound::Included(prefix.to_vec()),
            after_prefix(prefix.to_vec(), |last| last.checked_add(1)),
        )
    }
}

/// The end of a prefix's range: the prefix up to its last unit that has a successor, raised by one.
fn after_prefix<T>(mut units: Vec<T>, successor: impl Fn(T) -> Option<T>) -> Bound<Vec<T>> {
    while let Some(last) = units.pop() {
        if let Some(raised) = successor(last) {
            units.push(raised);
            return Bound::Excluded(units);
        }
    }
    Bound::Unbounded
}

/// The leading fields of a tuple key `K` of up to four, such as `(A,)` or `(A, B)` for `(A, B, C)`.
///
/// See [`Snapshot::tuple_prefix`](crate::Snapshot::tuple_prefix).
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not the leading fields of `{K}`",
    note = "give them as a tuple of owned values: for one field, `(a,)`"
)]
pub trait TuplePrefix<K>: Send + Sync + 'static {
    /// Whether `key` comes before all keys with this prefix, has it, or comes after them.
    #[doc(hidden)]
    fn locate(&self, key: &K) -> Ordering;

    /// The fields as a list in the readable encoding, if they read back from that.
    #[doc(hidden)]
    #[cfg(feature = "replica")]
    fn encoded(&self) -> Option<Vec<u8>>;
}

macro_rules! tuple_prefix {
    ($($leading:ident $field:tt),+; $($rest:ident),+) => {
        impl<$($leading: Key + Ord,)+ $($rest),+> TuplePrefix<($($leading,)+ $($rest),+)> for ($($leading,)+) {
            fn locate(&self, key: &($($leading,)+ $($rest),+)) -> Ordering {
                ($(&key.$field,)+).cmp(&($(&self.$field,)+))
            }

            #[cfg(feature = "replica")]
            fn encoded(&self) -> Option<Vec<u8>> {
                let mut bytes = Vec::new();
                let encoding = codec::encode_key(&mut bytes, &codec::key(self), true, None).ok()?;
                (encoding != codec::Encoding::Compact).then_some(bytes)
            }
        }
    };
}

tuple_prefix!(A 0; B);
tuple_prefix!(A 0; B, C);
tuple_prefix!(A 0; B, C, D);
tuple_prefix!(A 0, B 1; C);
tuple_prefix!(A 0, B 1; C, D);
tuple_prefix!(A 0, B 1, C 2; D);
