//! The part of CBOR (RFC 8949) that we write: definite lengths, 32- and 64-bit floats, bignums of up
//! to 128 bits, and one tag of our own.

use serde::de::Unexpected;

use super::Failure;

/// The top three bits of an item's first byte.
#[derive(Clone, Copy)]
pub(super) enum Major {
    Unsigned = 0x00,
    Negative = 0x20,
    Bytes = 0x40,
    Text = 0x60,
    List = 0x80,
    Map = 0xa0,
}

pub(super) const POSITIVE_BIGNUM: u8 = 0xc2;
pub(super) const NEGATIVE_BIGNUM: u8 = 0xc3;
pub(super) const FALSE: u8 = 0xf4;
pub(super) const TRUE: u8 = 0xf5;
pub(super) const NULL: u8 = 0xf6;
pub(super) const UNDEFINED: u8 = 0xf7;
pub(super) const FLOAT_32: u8 = 0xfa;
pub(super) const FLOAT_64: u8 = 0xfb;
/// Tag 42405, which stands for a `Some` whose contents would otherwise read as `None`.
pub(super) const SOME: [u8; 3] = [0xd9, 0xa5, 0xa5];

#[inline(always)]
pub(super) fn push_head(out: &mut Vec<u8>, major: Major, argument: u64) {
    if argument < 24 {
        out.push(major as u8 | argument as u8);
    } else if let Ok(byte) = u8::try_from(argument) {
        out.extend_from_slice(&[major as u8 | 24, byte]);
    } else {
        push_wide_head(out, major, argument);
    }
}

fn push_wide_head(out: &mut Vec<u8>, major: Major, argument: u64) {
    let [a, b, c, d, e, f, g, h] = argument.to_be_bytes();
    if argument >> 16 == 0 {
        out.extend_from_slice(&[major as u8 | 25, g, h]);
    } else if argument >> 32 == 0 {
        out.extend_from_slice(&[major as u8 | 26, e, f, g, h]);
    } else {
        out.extend_from_slice(&[major as u8 | 27, a, b, c, d, e, f, g, h]);
    }
}

/// A whole scalar, or the start of a container.
#[derive(Clone, Copy)]
pub(crate) enum Token<'a> {
    Unsigned(u64),
    Negative(i64),
    WideUnsigned(u128),
    WideNegative(i128),
    Float32(f32),
    Float64(f64),
    Bool(bool),
    Bytes(&'a [u8]),
    Text(&'a str),
    List(usize),
    Map(usize),
    None,
    Unit,
    Some,
}

impl<'a> Token<'a> {
    pub fn unexpected(self) -> Unexpected<'a> {
        match self {
            Self::Unsigned(number) => Unexpected::Unsigned(number),
            Self::Negative(number) => Unexpected::Signed(number),
            Self::WideUnsigned(_) | Self::WideNegative(_) => Unexpected::Other("128-bit integer"),
            Self::Float32(number) => Unexpected::Float(number.into()),
            Self::Float64(number) => Unexpected::Float(number),
            Self::Bool(_) => Unexpected::Other("boolean"),
            Self::Bytes(bytes) => Unexpected::Bytes(bytes),
            Self::Text(text) => Unexpected::Str(text),
            Self::List(_) => Unexpected::Seq,
            Self::Map(_) => Unexpected::Map,
            Self::None | Self::Some => Unexpected::Option,
            Self::Unit => Unexpected::Unit,
        }
    }

    /// How many items follow as its contents.
    pub fn children(self) -> usize {
        match self {
            Self::List(length) => length,
            Self::Map(length) => 2 * length,
            Self::Some => 1,
            _ => 0,
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Reader<'a> {
    pub rest: &'a [u8],
}

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { rest: bytes }
    }

    pub fn token(&mut self) -> Result<Token<'a>, Failure> {
        self.parse().ok_or_else(Failure::malformed)
    }

    /// Passes over one whole item, without recursion, and returns its bytes.
    pub fn item(&mut self) -> Result<&'a [u8], Failure> {
        let start = self.rest;
        let mut items_left = 1_usize;
        while items_left > 0 {
            items_left = (items_left - 1).saturating_add(self.token()?.children());
        }
        Ok(&start[..start.len() - self.rest.len()])
    }

    #[inline(always)]
    fn parse(&mut self) -> Option<Token<'a>> {
        let &first = self.rest.split_off_first()?;
        Some(match first {
            0x00..0x20 => Token::Unsigned(self.argument(first)?),
            0x20..0x40 => {
                let magnitude = self.argument(first)?;
                let wide = Token::WideNegative(!i128::from(magnitude));
                i64::try_from(magnitude).map_or(wide, |magnitude| Token::Negative(!magnitude))
            }
            0x40..0x60 => Token::Bytes(self.string(first)?),
            0x60..0x80 => Token::Text(str::from_utf8(self.string(first)?).ok()?),
            0x80..0xa0 => Token::List(self.length(first)?),
            0xa0..0xc0 => Token::Map(self.length(first)?),
            POSITIVE_BIGNUM => Token::WideUnsigned(self.bignum()?),
            NEGATIVE_BIGNUM => Token::WideNegative(!i128::try_from(self.bignum()?).ok()?),
            FALSE => Token::Bool(false),
            TRUE => Token::Bool(true),
            NULL => Token::None,
            UNDEFINED => Token::Unit,
            FLOAT_32 => Token::Float32(f32::from_be_bytes(self.take()?)),
            FLOAT_64 => Token::Float64(f64::from_be_bytes(self.take()?)),
            _ if first == SOME[0] && self.take::<2>()? == SOME[1..] => Token::Some,
            _ => return None,
        })
    }

    #[inline(always)]
    fn argument(&mut self, first: u8) -> Option<u64> {
        match first & 0x1f {
            small @ ..24 => Some(small.into()),
            24 => Some(u8::from_be_bytes(self.take()?).into()),
            25 => Some(u16::from_be_bytes(self.take()?).into()),
            26 => Some(u32::from_be_bytes(self.take()?).into()),
            27 => Some(u64::from_be_bytes(self.take()?)),
            _ => None,
        }
    }

    /// Never more than the bytes that are left, so that a claimed length reserves no memory to match.
    #[inline(always)]
    fn length(&mut self, first: u8) -> Option<usize> {
        usize::try_from(self.argument(first)?).ok().filter(|length| *length <= self.rest.len())
    }

    #[inline(always)]
    fn string(&mut self, first: u8) -> Option<&'a [u8]> {
        let length = self.length(first)?;
        self.rest.split_off(..length)
    }

    fn bignum(&mut self) -> Option<u128> {
        let &first = self.rest.split_off_first().filter(|first| (0x40..=0x50).contains(*first))?;
        Some(self.string(first)?.iter().fold(0, |number, &byte| number << 8 | u128::from(byte)))
    }

    #[inline(always)]
    fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (taken, rest) = self.rest.split_first_chunk()?;
        self.rest = rest;
        Some(*taken)
    }
}

impl Failure {
    /// In the value of the map entry that `entry` starts with.
    #[cold]
    pub(super) fn in_entry(self, entry: &[u8]) -> Self {
        match Reader::new(entry).token() {
            Ok(Token::Text(name)) => self.in_field(name),
            _ => self.in_field("_"),
        }
    }
}
