//! Serde's data model as CBOR. Along the way it hashes the value's *shape*: which variants, fields
//! and kinds of scalar it has, but not their contents, nor how often an element repeats.

use std::cell::Cell;
use std::mem;

use serde::ser::{self, Serialize};

use super::cbor::{self, Major};
use super::{Encoding, Failure, HELD_NESTING, MAX_LEVELS};
use crate::Limit;

type Result<T = ()> = std::result::Result<T, Failure>;

/// A way to write a value. Most read back from the first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Dialect {
    /// Keeps apart all that serde does.
    Exact,
    /// Says no more than JSON could, for types that count on that: `Some` is not marked, `None` is
    /// a unit, and bytes are a list.
    LikeJson,
    /// As format 1, for types whose human-readable form is the one that fails.
    Compact,
}

/// A part of a shape that has no name.
#[derive(Clone, Copy)]
enum Part {
    Bool = 1,
    Integer,
    Float,
    Text,
    Bytes,
    None,
    Some,
    Unit,
    Start,
    End,
}

pub(crate) struct Serializer<'a> {
    out: &'a mut Vec<u8>,
    dialect: Dialect,
    /// With the length of `out` beyond which it is passed.
    limit: Limit,
    end: usize,
    containers_left: usize,
    levels_left: usize,
    shape: u64,
    /// Whether the names of some fields are data, as under `flatten`, and so not in the shape.
    is_shapeless: bool,
    /// Whether the compact form may differ.
    is_particular: Cell<bool>,
    /// Refuses a 128-bit integer from this offset on, so as to find its field.
    pub refuse_wide_from: usize,
}

impl<'a> Serializer<'a> {
    /// It stops soon after passing `limit`. Without one, it checks only what the decoder would refuse.
    #[inline]
    pub fn new(out: &'a mut Vec<u8>, dialect: Dialect, limit: Option<Limit>) -> Self {
        Self {
            end: limit.map_or(usize::MAX, |limit| out.len() + limit.max()),
            out,
            dialect,
            limit: limit.unwrap_or(Limit::ValueBytes),
            containers_left: limit.map_or(HELD_NESTING, |_| Limit::Nesting.max()),
            levels_left: MAX_LEVELS,
            shape: 0,
            is_shapeless: false,
            is_particular: Cell::new(dialect != Dialect::Exact),
            refuse_wide_from: usize::MAX,
        }
    }

    // One copy for each type: serde code is large, and the user waits for it to compile.
    #[inline(never)]
    pub fn write<T: Serialize + ?Sized>(&mut self, value: &T) -> Result {
        value.serialize(&mut *self)?;
        self.check_room(0)
    }

    #[inline]
    pub fn encoding(&self) -> Encoding {
        match self.dialect {
            Dialect::Compact => Encoding::Compact,
            _ if self.is_particular.get() => Encoding::Readable,
            _ => Encoding::Common,
        }
    }

    /// The shape of what was written, if that says which fields it has.
    #[inline]
    pub fn shape(&self) -> Option<u64> {
        (!self.is_shapeless).then_some(self.shape)
    }

    #[inline]
    fn note(&mut self, part: Part) {
        self.shape = mix(self.shape, part as u64);
    }

    /// A static string's address and length stand for it.
    // Inlined into each field, so that its name is copied as a constant.
    #[inline(always)]
    fn name(&mut self, name: &'static str) {
        self.shape = mix(self.shape, name.as_ptr().addr() as u64 ^ (name.len() as u64) << 48);
        cbor::push_head(self.out, Major::Text, name.len() as u64);
        self.out.extend_from_slice(name.as_bytes());
    }

    #[inline]
    fn check_room(&self, bytes: usize) -> Result {
        if self.out.len() + bytes > self.end { Err(Failure::over(self.limit)) } else { Ok(()) }
    }

    #[inline]
    fn string(&mut self, major: Major, bytes: &[u8]) -> Result {
        self.check_room(bytes.len())?;
        cbor::push_head(self.out, major, bytes.len() as u64);
        self.out.extend_from_slice(bytes);
        Ok(())
    }

    #[inline]
    fn wide_integer(&mut self, major: Major, magnitude: u128) -> Result {
        if self.out.len() >= self.refuse_wide_from {
            return Err(Failure::new(
                "serde cannot read a 128-bit integer under `tag`, `untagged` or `flatten`",
            ));
        }
        self.note(Part::Integer);
        match u64::try_from(magnitude) {
            Ok(narrow) => cbor::push_head(self.out, major, narrow),
            Err(_) => self.bignum(major, magnitude),
        }
        Ok(())
    }

    fn bignum(&mut self, major: Major, magnitude: u128) {
        let is_negative = matches!(major, Major::Negative);
        self.out.push(if is_negative { cbor::NEGATIVE_BIGNUM } else { cbor::POSITIVE_BIGNUM });
        let digits = &magnitude.to_be_bytes()[magnitude.leading_zeros() as usize / 8..];
        cbor::push_head(self.out, Major::Bytes, digits.len() as u64);
        self.out.extend_from_slice(digits);
    }

    #[inline]
    fn wrapped<T: Serialize + ?Sized>(&mut self, value: &T) -> Result {
        self.levels_left = one_fewer(self.levels_left)?;
        value.serialize(&mut *self)?;
        self.levels_left += 1;
        Ok(())
    }

    /// Marks the `Some` at `start` if it would read as `None`, or as one `Some` fewer.
    #[inline]
    fn mark_some(&mut self, start: usize) {
        let is_ambiguous =
            |first: &u8| [cbor::NULL, cbor::UNDEFINED, cbor::SOME[0]].contains(first);
        if self.out.get(start).is_some_and(is_ambiguous) && self.dialect == Dialect::Exact {
            self.insert_some(start);
        }
    }

    #[cold]
    fn insert_some(&mut self, start: usize) {
        self.is_particular.set(true);
        self.out.splice(start..start, cbor::SOME);
    }

    #[inline]
    fn open<'s>(&'s mut self, major: Major, length: Option<usize>) -> Result<Container<'s, 'a>> {
        let outside = (self.containers_left, self.levels_left);
        self.levels_left = one_fewer(self.levels_left)?;
        if length != Some(0) {
            self.containers_left = one_fewer(self.containers_left)?;
        }
        self.note(Part::Start);
        let (head, announced) = (self.out.len(), length.unwrap_or(0));
        cbor::push_head(self.out, major, announced as u64);
        Ok(Container {
            item: self.out.len(),
            serializer: self,
            major,
            head,
            announced,
            count: 0,
            last_shape: 0,
            outside,
            variant: None,
        })
    }

    /// Opens a variant's contents, inside the map from its name to them.
    #[inline]
    fn open_variant<'s>(
        &'s mut self,
        variant: &'static str,
        major: Major,
        length: usize,
    ) -> Result<Container<'s, 'a>> {
        let outside = self.open(Major::Map, Some(1))?.outside;
        self.name(variant);
        Ok(Container { outside, variant: Some(variant), ..self.open(major, Some(length))? })
    }
}

#[inline]
pub(super) fn mix(shape: u64, part: u64) -> u64 {
    (shape.rotate_left(23) ^ part).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

#[inline]
fn one_fewer(levels: usize) -> Result<usize> {
    levels.checked_sub(1).ok_or_else(|| Failure::over(Limit::Nesting))
}

macro_rules! widen {
    ($($method:ident($narrow:ty) => $wide:ident,)*) => {$(
        #[inline]
        fn $method(self, value: $narrow) -> Result {
            self.$wide(value.into())
        }
    )*};
}

impl<'s, 'a> ser::Serializer for &'s mut Serializer<'a> {
    type Ok = ();
    type Error = Failure;
    type SerializeSeq = Container<'s, 'a>;
    type SerializeTuple = Container<'s, 'a>;
    type SerializeTupleStruct = Container<'s, 'a>;
    type SerializeTupleVariant = Container<'s, 'a>;
    type SerializeMap = Container<'s, 'a>;
    type SerializeStruct = Container<'s, 'a>;
    type SerializeStructVariant = Container<'s, 'a>;

    #[inline]
    fn is_human_readable(&self) -> bool {
        self.is_particular.set(true);
        self.dialect != Dialect::Compact
    }

    #[inline]
    fn serialize_bool(self, value: bool) -> Result {
        self.note(Part::Bool);
        self.out.push(if value { cbor::TRUE } else { cbor::FALSE });
        Ok(())
    }

    widen! {
        serialize_i8(i8) => serialize_i64,
        serialize_i16(i16) => serialize_i64,
        serialize_i32(i32) => serialize_i64,
        serialize_u8(u8) => serialize_u64,
        serialize_u16(u16) => serialize_u64,
        serialize_u32(u32) => serialize_u64,
    }

    #[inline]
    fn serialize_i64(self, value: i64) -> Result {
        self.note(Part::Integer);
        let (major, magnitude) =
            if value < 0 { (Major::Negative, !value) } else { (Major::Unsigned, value) };
        cbor::push_head(self.out, major, magnitude.cast_unsigned());
        Ok(())
    }

    #[inline]
    fn serialize_u64(self, value: u64) -> Result {
        self.note(Part::Integer);
        cbor::push_head(self.out, Major::Unsigned, value);
        Ok(())
    }

    #[inline]
    fn serialize_i128(self, value: i128) -> Result {
        let (major, magnitude) =
            if value < 0 { (Major::Negative, !value) } else { (Major::Unsigned, value) };
        self.wide_integer(major, magnitude.cast_unsigned())
    }

    #[inline]
    fn serialize_u128(self, value: u128) -> Result {
        self.wide_integer(Major::Unsigned, value)
    }

    #[inline]
    fn serialize_f32(self, value: f32) -> Result {
        self.note(Part::Float);
        self.out.push(cbor::FLOAT_32);
        self.out.extend_from_slice(&value.to_be_bytes());
        Ok(())
    }

    #[inline]
    fn serialize_f64(self, value: f64) -> Result {
        // A NaN equals nothing, and so keeps all its bits.
        if f64::from(value as f32) == value {
            return self.serialize_f32(value as f32);
        }
        self.note(Part::Float);
        self.out.push(cbor::FLOAT_64);
        self.out.extend_from_slice(&value.to_be_bytes());
        Ok(())
    }

    fn serialize_char(self, value: char) -> Result {
        self.serialize_str(value.encode_utf8(&mut [0; 4]))
    }

    #[inline]
    fn serialize_str(self, value: &str) -> Result {
        self.note(Part::Text);
        self.string(Major::Text, value.as_bytes())
    }

    fn serialize_bytes(self, value: &[u8]) -> Result {
        if self.dialect == Dialect::LikeJson {
            return self.collect_seq(value);
        }
        self.note(Part::Bytes);
        self.string(Major::Bytes, value)
    }

    #[inline]
    fn serialize_none(self) -> Result {
        self.note(Part::None);
        self.out.push(if self.dialect == Dialect::LikeJson { cbor::UNDEFINED } else { cbor::NULL });
        Ok(())
    }

    #[inline]
    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result {
        self.note(Part::Some);
        let start = self.out.len();
        self.wrapped(value)?;
        self.mark_some(start);
        Ok(())
    }

    #[inline]
    fn serialize_unit(self) -> Result {
        self.note(Part::Unit);
        self.is_particular.set(true);
        self.out.push(if self.dialect == Dialect::Compact { cbor::NULL } else { cbor::UNDEFINED });
        Ok(())
    }

    #[inline]
    fn serialize_unit_struct(self, _: &'static str) -> Result {
        self.serialize_unit()
    }

    #[inline]
    fn serialize_unit_variant(self, _: &'static str, _: u32, variant: &'static str) -> Result {
        self.name(variant);
        Ok(())
    }

    #[inline]
    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &'static str, value: &T) -> Result {
        self.wrapped(value)
    }

    #[inline]
    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        value: &T,
    ) -> Result {
        let mut map = self.open(Major::Map, Some(1))?;
        map.field(variant, value)?;
        map.close()
    }

    #[inline]
    fn serialize_seq(self, length: Option<usize>) -> Result<Container<'s, 'a>> {
        self.open(Major::List, length)
    }

    #[inline]
    fn serialize_tuple(self, length: usize) -> Result<Container<'s, 'a>> {
        self.open(Major::List, Some(length))
    }

    #[inline]
    fn serialize_tuple_struct(self, _: &'static str, length: usize) -> Result<Container<'s, 'a>> {
        self.open(Major::List, Some(length))
    }

    #[inline]
    fn serialize_tuple_variant(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        length: usize,
    ) -> Result<Container<'s, 'a>> {
        self.open_variant(variant, Major::List, length)
    }

    #[inline]
    fn serialize_map(self, length: Option<usize>) -> Result<Container<'s, 'a>> {
        self.is_shapeless |= length.is_none();
        self.open(Major::Map, length)
    }

    #[inline]
    fn serialize_struct(self, _: &'static str, length: usize) -> Result<Container<'s, 'a>> {
        self.open(Major::Map, Some(length))
    }

    #[inline]
    fn serialize_struct_variant(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        length: usize,
    ) -> Result<Container<'s, 'a>> {
        self.open_variant(variant, Major::Map, length)
    }
}

/// A list or map that is being written.
pub(crate) struct Container<'s, 'a> {
    serializer: &'s mut Serializer<'a>,
    major: Major,
    /// Where its head starts, and its latest map entry.
    head: usize,
    item: usize,
    announced: usize,
    count: usize,
    /// Of the latest element or map entry.
    last_shape: u64,
    /// The containers and levels that were left before it.
    outside: (usize, usize),
    variant: Option<&'static str>,
}

impl Container<'_, '_> {
    #[inline(always)]
    fn field<T: Serialize + ?Sized>(&mut self, name: &'static str, value: &T) -> Result {
        self.count += 1;
        self.serializer.name(name);
        value.serialize(&mut *self.serializer).map_err(|it| self.placed(it.in_field(name)))
    }

    #[inline]
    fn element<T: Serialize + ?Sized>(&mut self, value: &T) -> Result {
        let placed = value.serialize(&mut *self.serializer);
        placed.map_err(|it| self.placed(it.in_element(self.count)))?;
        self.count += 1;
        Ok(())
    }

    /// Adds the shape of one element or entry to `outer`, unless it repeats the one before.
    #[inline]
    fn fold_into(&mut self, outer: u64) -> Result {
        let shape = self.serializer.shape;
        let repeats = mem::replace(&mut self.last_shape, shape) == shape;
        self.serializer.shape = if repeats { outer } else { mix(outer, shape) };
        self.serializer.check_room(0)
    }

    #[cold]
    fn placed(&self, failure: Failure) -> Failure {
        self.variant.into_iter().fold(failure, Failure::in_field)
    }

    #[inline]
    fn close(mut self) -> Result {
        if self.count != self.announced {
            self.correct_length();
        }
        self.serializer.note(Part::End);
        (self.serializer.containers_left, self.serializer.levels_left) = self.outside;
        Ok(())
    }

    /// The length was not known at the start, or was wrong.
    fn correct_length(&mut self) {
        let out = &mut *self.serializer.out;
        let end = out.len();
        cbor::push_head(out, self.major, self.announced as u64);
        let old_bytes = out.len() - end;
        out.truncate(end);
        cbor::push_head(out, self.major, self.count as u64);
        let new_bytes = out.len() - end;
        out[self.head..].rotate_right(new_bytes);
        out.drain(self.head + new_bytes..self.head + new_bytes + old_bytes);
    }
}

impl ser::SerializeSeq for Container<'_, '_> {
    type Ok = ();
    type Error = Failure;

    #[inline]
    fn serialize_element<T: Serialize + ?Sized>(&mut self, value: &T) -> Result {
        let outer = mem::take(&mut self.serializer.shape);
        self.element(value)?;
        self.fold_into(outer)
    }

    #[inline]
    fn end(self) -> Result {
        self.close()
    }
}

impl ser::SerializeMap for Container<'_, '_> {
    type Ok = ();
    type Error = Failure;

    #[inline]
    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result {
        self.item = self.serializer.out.len();
        key.serialize(&mut *self.serializer)
    }

    #[inline]
    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result {
        self.count += 1;
        let written = value.serialize(&mut *self.serializer);
        written.map_err(|it| it.in_entry(&self.serializer.out[self.item..]))?;
        self.serializer.check_room(0)
    }

    #[inline]
    fn serialize_entry<K: Serialize + ?Sized, V: Serialize + ?Sized>(
        &mut self,
        key: &K,
        value: &V,
    ) -> Result {
        let outer = mem::take(&mut self.serializer.shape);
        self.serialize_key(key)?;
        self.serialize_value(value)?;
        self.fold_into(outer)
    }

    #[inline]
    fn end(self) -> Result {
        self.close()
    }
}

/// The parts of tuples and structs each have a type of their own, so none counts as a repeat.
macro_rules! fixed_container {
    ($($trait:ident::$method:ident($($name:ident)?) => $push:ident,)*) => {$(
        impl ser::$trait for Container<'_, '_> {
            type Ok = ();
            type Error = Failure;

            #[inline(always)]
            fn $method<T: Serialize + ?Sized>(&mut self, $($name: &'static str,)? value: &T) -> Result {
                self.$push($($name,)? value)
            }

            #[inline]
            fn end(self) -> Result {
                self.close()
            }
        }
    )*};
}

fixed_container! {
    SerializeTuple::serialize_element() => element,
    SerializeTupleStruct::serialize_field() => element,
    SerializeTupleVariant::serialize_field() => element,
    SerializeStruct::serialize_field(name) => field,
    SerializeStructVariant::serialize_field(name) => field,
}
