//! CBOR into serde's data model. A type is offered whatever JSON would offer it, and little more,
//! since each offer is compiled for each of the user's types.

use std::any::type_name;

use serde::de::value::{BorrowedStrDeserializer, SeqDeserializer};
use serde::de::{self, Deserialize, DeserializeSeed, Visitor};

use super::audit::{self, Audit};
use super::cbor::{self, Reader, Token};
use super::{Failure, MAX_LEVELS};
use crate::Limit;

type Result<T> = std::result::Result<T, Failure>;

/// `serde_json::value::RawValue` writes itself as a struct, and asks for a newtype of this name.
const RAW_JSON: &str = "$serde_json::private::RawValue";

pub(super) struct Deserializer<'de> {
    reader: Reader<'de>,
    total_bytes: usize,
    levels_left: usize,
    /// Where the last key of a map began.
    bytes_left_at_key: usize,
    pub audit: Option<Audit>,
}

impl<'de> Deserializer<'de> {
    #[inline]
    pub fn new(bytes: &'de [u8]) -> Self {
        let reader = Reader::new(bytes);
        Self {
            reader,
            total_bytes: bytes.len(),
            levels_left: MAX_LEVELS,
            bytes_left_at_key: 0,
            audit: None,
        }
    }

    /// Reads all of the bytes as one value.
    // One copy for each type: serde code is large, and the user waits for it to compile.
    #[inline(never)]
    pub fn read<T: Deserialize<'de>>(&mut self) -> Result<T> {
        let value = self.part(std::marker::PhantomData)?;
        if self.reader.rest.is_empty() { Ok(value) } else { Err(Failure::unread_parts()) }
    }

    #[inline]
    fn part<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value> {
        if let Some(audit) = &mut self.audit {
            audit.expect(type_name::<S::Value>());
        }
        let offset = self.total_bytes - self.reader.rest.len();
        seed.deserialize(self).map_err(|failure| failure.at_offset(offset))
    }

    #[inline]
    fn admit<V: Visitor<'de>>(&mut self) {
        if let Some(audit) = &mut self.audit {
            audit.admit(type_name::<V>(), type_name::<V::Value>());
        }
    }

    #[inline]
    fn note_fields<V: Visitor<'de>>(&mut self) {
        if let Some(audit) = &mut self.audit {
            audit.note_fields_of(type_name::<V::Value>());
        }
    }

    /// JSON gives every key of a map as text, and some types count on that.
    #[cold]
    fn key_as_text(&self, bytes_left: usize, token: Token<'_>) -> Option<String> {
        match token {
            _ if self.bytes_left_at_key != bytes_left => None,
            Token::Unsigned(number) => Some(number.to_string()),
            Token::Negative(number) => Some(number.to_string()),
            Token::Bool(value) => Some(value.to_string()),
            _ => None,
        }
    }

    #[inline]
    fn token_for<V: Visitor<'de>>(&mut self) -> Result<Token<'de>> {
        self.admit::<V>();
        self.reader.token()
    }

    #[inline]
    fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.levels_left =
            self.levels_left.checked_sub(1).ok_or_else(|| Failure::over(Limit::Nesting))?;
        let outcome = read(self);
        self.levels_left += 1;
        outcome
    }

    fn list<V: Visitor<'de>>(&mut self, length: usize, visitor: V) -> Result<V::Value> {
        self.nested(|decoder| {
            let mut items = Items::new(decoder, length);
            let value = visitor.visit_seq(&mut items)?;
            items.finish(value)
        })
    }

    fn map<V: Visitor<'de>>(&mut self, length: usize, visitor: V) -> Result<V::Value> {
        self.nested(|decoder| {
            let mut items = Items::new(decoder, length);
            let value = visitor.visit_map(&mut items)?;
            items.finish(value)
        })
    }

    /// Passes the mark of a `Some`, or all of a `None`, and says whether it was the former.
    fn is_some(&mut self) -> bool {
        if let [cbor::NULL | cbor::UNDEFINED, rest @ ..] = self.reader.rest {
            self.reader.rest = rest;
            return false;
        }
        self.reader.rest = self.reader.rest.strip_prefix(&cbor::SOME).unwrap_or(self.reader.rest);
        true
    }
}

#[cold]
fn mismatch(found: Token<'_>, expected: &dyn de::Expected) -> Failure {
    de::Error::invalid_type(found.unexpected(), expected)
}

macro_rules! same_as {
    ($target:ident: $($method:ident($($unused:ty),*))*) => {$(
        #[inline]
        fn $method<V: Visitor<'de>>(self, $(_: $unused,)* visitor: V) -> Result<V::Value> {
            self.$target(visitor)
        }
    )*};
}

impl<'de> de::Deserializer<'de> for &mut Deserializer<'de> {
    type Error = Failure;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.token_for::<V>()? {
            Token::Unsigned(number) => visitor.visit_u64(number),
            Token::Negative(number) => visitor.visit_i64(number),
            Token::WideUnsigned(number) => visitor.visit_u128(number),
            Token::WideNegative(number) => visitor.visit_i128(number),
            // Widening could change the bits of a NaN.
            Token::Float32(number) if number.is_nan() => visitor.visit_f32(number),
            Token::Float32(number) => visitor.visit_f64(number.into()),
            Token::Float64(number) => visitor.visit_f64(number),
            Token::Bool(value) => visitor.visit_bool(value),
            Token::Bytes(bytes) => visitor.visit_borrowed_bytes(bytes),
            Token::Text(text) => visitor.visit_borrowed_str(text),
            Token::List(length) => self.list(length, visitor),
            Token::Map(length) => self.map(length, visitor),
            Token::None => visitor.visit_none(),
            Token::Unit => visitor.visit_unit(),
            Token::Some => self.nested(|decoder| visitor.visit_some(decoder)),
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.token_for::<V>()? {
            Token::Bool(value) => visitor.visit_bool(value),
            other => Err(mismatch(other, &visitor)),
        }
    }

    fn deserialize_i64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.token_for::<V>()? {
            Token::Unsigned(number) => visitor.visit_u64(number),
            Token::Negative(number) => visitor.visit_i64(number),
            other => Err(mismatch(other, &visitor)),
        }
    }

    same_as! { deserialize_i64:
        deserialize_i8() deserialize_i16() deserialize_i32()
        deserialize_u8() deserialize_u16() deserialize_u32() deserialize_u64()
    }

    fn deserialize_i128<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.token_for::<V>()? {
            Token::Unsigned(number) => visitor.visit_i128(number.into()),
            Token::Negative(number) => visitor.visit_i128(number.into()),
            Token::WideUnsigned(number) if number.cast_signed() >= 0 => {
                visitor.visit_i128(number.cast_signed())
            }
            Token::WideNegative(number) => visitor.visit_i128(number),
            other => Err(mismatch(other, &visitor)),
        }
    }

    fn deserialize_u128<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.token_for::<V>()? {
            Token::Unsigned(number) => visitor.visit_u128(number.into()),
            Token::WideUnsigned(number) => visitor.visit_u128(number),
            other => Err(mismatch(other, &visitor)),
        }
    }

    fn deserialize_f32<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.deserialize_f64(visitor)
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.token_for::<V>()? {
            Token::Float32(number) if number.is_nan() => visitor.visit_f32(number),
            Token::Float32(number) => visitor.visit_f64(number.into()),
            Token::Float64(number) => visitor.visit_f64(number),
            Token::Unsigned(number) => visitor.visit_u64(number),
            Token::Negative(number) => visitor.visit_i64(number),
            other => Err(mismatch(other, &visitor)),
        }
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let bytes_left = self.reader.rest.len();
        match self.token_for::<V>()? {
            Token::Text(text) => visitor.visit_borrowed_str(text),
            other => match self.key_as_text(bytes_left, other) {
                Some(text) => visitor.visit_str(&text),
                None => Err(mismatch(other, &visitor)),
            },
        }
    }

    same_as! { deserialize_str: deserialize_char() deserialize_string() }

    fn deserialize_identifier<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.token_for::<V>()? {
            Token::Text(text) => visitor.visit_borrowed_str(text),
            // The keys of a flattened map come this way.
            Token::Unsigned(number) => visitor.visit_u64(number),
            Token::Negative(number) => visitor.visit_i64(number),
            Token::Bytes(bytes) => visitor.visit_borrowed_bytes(bytes),
            other => Err(mismatch(other, &visitor)),
        }
    }

    fn deserialize_bytes<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.token_for::<V>()? {
            Token::Bytes(bytes) => visitor.visit_borrowed_bytes(bytes),
            Token::Text(text) => visitor.visit_borrowed_bytes(text.as_bytes()),
            Token::List(length) => self.list(length, visitor),
            other => Err(mismatch(other, &visitor)),
        }
    }

    same_as! { deserialize_bytes: deserialize_byte_buf() }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.admit::<V>();
        if !self.is_some() {
            return visitor.visit_none();
        }
        if let Some(audit) = &mut self.audit {
            audit.expect_contents_of(type_name::<V::Value>());
        }
        self.nested(|decoder| visitor.visit_some(decoder))
    }

    fn deserialize_unit<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.token_for::<V>()? {
            Token::Unit | Token::None => visitor.visit_unit(),
            other => Err(mismatch(other, &visitor)),
        }
    }

    same_as! { deserialize_unit: deserialize_unit_struct(&'static str) }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value> {
        if name == RAW_JSON {
            return self.deserialize_map(visitor);
        }
        self.admit::<V>();
        if self.audit.is_some() && audit::is_derived(type_name::<V>()) {
            // A derived newtype reads the same from a list of one, and then names its field's type.
            return self.list(1, visitor);
        }
        self.nested(|decoder| visitor.visit_newtype_struct(decoder))
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.token_for::<V>()? {
            Token::List(length) => self.list(length, visitor),
            // So that a field may stop using `serde_bytes`.
            Token::Bytes(bytes) => {
                let mut numbers = SeqDeserializer::<_, Failure>::new(bytes.iter().copied());
                let value = visitor.visit_seq(&mut numbers)?;
                numbers.end().map(|()| value)
            }
            other => Err(mismatch(other, &visitor)),
        }
    }

    same_as! { deserialize_seq: deserialize_tuple(usize) }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: usize,
        visitor: V,
    ) -> Result<V::Value> {
        self.note_fields::<V>();
        self.deserialize_seq(visitor)
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.token_for::<V>()? {
            Token::Map(length) => self.map(length, visitor),
            other => Err(mismatch(other, &visitor)),
        }
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        self.note_fields::<V>();
        match self.token_for::<V>()? {
            Token::Map(length) => self.map(length, visitor),
            Token::List(length) => self.list(length, visitor),
            other => Err(mismatch(other, &visitor)),
        }
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        let before = self.reader;
        let has_contents = match self.token_for::<V>()? {
            Token::Map(1) => true,
            Token::Text(_) => {
                self.reader = before;
                false
            }
            other => return Err(mismatch(other, &visitor)),
        };
        let name = self.reader.rest;
        if !has_contents {
            return visitor.visit_enum(Variant { decoder: self, has_contents, name });
        }
        self.nested(|decoder| visitor.visit_enum(Variant { decoder, has_contents, name }))
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.admit::<V>();
        self.reader.item()?;
        visitor.visit_unit()
    }
}

/// The rest of a list or map.
struct Items<'a, 'de> {
    decoder: &'a mut Deserializer<'de>,
    length: usize,
    read: usize,
    /// From the start of the map entry whose key was read last, until its value has been.
    entry: Option<&'de [u8]>,
}

impl<'a, 'de> Items<'a, 'de> {
    #[inline]
    fn new(decoder: &'a mut Deserializer<'de>, length: usize) -> Self {
        Self { decoder, length, read: 0, entry: None }
    }

    /// What a type left unread must not be taken for the next field.
    #[inline]
    fn finish<T>(self, value: T) -> Result<T> {
        let is_finished = self.read == self.length && self.entry.is_none();
        if is_finished { Ok(value) } else { Err(Failure::unread_parts()) }
    }
}

impl<'de> de::SeqAccess<'de> for Items<'_, 'de> {
    type Error = Failure;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        if self.read == self.length {
            return Ok(None);
        }
        self.read += 1;
        self.decoder.part(seed).map(Some).map_err(|failure| failure.in_element(self.read - 1))
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.length - self.read)
    }
}

impl<'de> de::MapAccess<'de> for Items<'_, 'de> {
    type Error = Failure;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        if self.entry.is_some() {
            return Err(Failure::unread_parts());
        }
        if self.read == self.length {
            return Ok(None);
        }
        self.read += 1;
        self.entry = Some(self.decoder.reader.rest);
        self.decoder.bytes_left_at_key = self.decoder.reader.rest.len();
        self.decoder.part(seed).map(Some)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value> {
        let entry =
            self.entry.take().ok_or_else(|| Failure::new("a value was read with no key"))?;
        self.decoder.part(seed).map_err(|failure| failure.in_entry(entry))
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.length - self.read)
    }
}

struct Variant<'a, 'de> {
    decoder: &'a mut Deserializer<'de>,
    has_contents: bool,
    /// From the start of its name.
    name: &'de [u8],
}

impl<'de> Variant<'_, 'de> {
    #[inline]
    fn contents<T>(self, read: impl FnOnce(&mut Deserializer<'de>) -> Result<T>) -> Result<T> {
        let contents = if self.has_contents {
            read(self.decoder)
        } else {
            Err(Failure::new("the variant was stored with no contents"))
        };
        contents.map_err(|failure| failure.in_entry(self.name))
    }
}

impl<'de> de::EnumAccess<'de> for Variant<'_, 'de> {
    type Error = Failure;
    type Variant = Self;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Self)> {
        match self.decoder.reader.token()? {
            Token::Text(name) => Ok((seed.deserialize(BorrowedStrDeserializer::new(name))?, self)),
            other => Err(mismatch(other, &"the name of a variant")),
        }
    }
}

impl<'de> de::VariantAccess<'de> for Variant<'_, 'de> {
    type Error = Failure;

    fn unit_variant(self) -> Result<()> {
        if self.has_contents { self.newtype_variant() } else { Ok(()) }
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value> {
        self.contents(|decoder| decoder.part(seed))
    }

    fn tuple_variant<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value> {
        self.decoder.note_fields::<V>();
        self.contents(|decoder| de::Deserializer::deserialize_seq(decoder, visitor))
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        self.contents(|decoder| de::Deserializer::deserialize_struct(decoder, "", fields, visitor))
    }
}
