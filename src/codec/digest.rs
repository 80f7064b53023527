//! Compares two encodings of a value, apart from the order in their lists and maps. A `HashSet` is
//! written as a `Vec` is, and comes back in another order. So does one that is joined into a text.

use std::hash::BuildHasher;

use foldhash::quality::RandomState;

use super::cbor::{Reader, Token};
use super::{Failure, MAX_LEVELS};

/// Beyond this a map holds data and not fields, and searching it would take quadratic time.
const MAX_FIELDS: usize = 256;

/// The first place at which `other` differs from `original`, if there is one.
pub(super) fn compare(original: &[u8], other: &[u8]) -> Result<(), Failure> {
    if original == other {
        return Ok(());
    }
    let digests = Digests(RandomState::default());
    if digests.of(original)? == digests.of(other)? {
        return Ok(());
    }
    Err(digests.locate(original, other)?)
}

/// Whether the two are the same, but for fields that only `whole` has. It goes as deep as `whole`.
pub(super) fn is_part_of(part: &[u8], whole: &[u8]) -> bool {
    let (mut left, mut right) = (Reader::new(part), Reader::new(whole));
    match (left.token(), right.token()) {
        _ if part == whole => true,
        (Ok(Token::List(length)), Ok(Token::List(other_length))) if length == other_length => {
            (0..length).all(|_| {
                left.item()
                    .is_ok_and(|item| right.item().is_ok_and(|other| is_part_of(item, other)))
            })
        }
        (Ok(Token::Map(length @ ..MAX_FIELDS)), Ok(Token::Map(other_length @ ..MAX_FIELDS))) => {
            let (Ok(ours), Ok(theirs)) = (entries(left, length), entries(right, other_length))
            else {
                return false;
            };
            ours.iter()
                .all(|(key, value)| theirs.iter().any(|it| it.0 == *key && is_part_of(value, it.1)))
        }
        _ => false,
    }
}

struct Digests(RandomState);

impl Digests {
    fn of(&self, item: &[u8]) -> Result<u64, Failure> {
        self.of_next(&mut Reader::new(item), MAX_LEVELS)
    }

    fn of_next(&self, reader: &mut Reader<'_>, levels: usize) -> Result<u64, Failure> {
        let start = reader.rest;
        let token = reader.token()?;
        if let Token::Text(text) = token {
            return Ok(text.bytes().fold(0, |sum, byte| sum.wrapping_add(self.0.hash_one(byte))));
        }
        let head = &start[..start.len() - reader.rest.len()];
        let mut child =
            || self.of_next(reader, levels.checked_sub(1).ok_or_else(Failure::malformed)?);
        let mut sum = 0_u64;
        if let Token::Map(length) = token {
            for _ in 0..length {
                sum = sum.wrapping_add(self.0.hash_one((child()?, child()?)));
            }
        } else {
            for _ in 0..token.children() {
                sum = sum.wrapping_add(child()?);
            }
        }
        Ok(self.0.hash_one((head, sum)))
    }

    /// Follows the fields of two items that differ, as far as they have them in common.
    fn locate(&self, original: &[u8], other: &[u8]) -> Result<Failure, Failure> {
        let different = || Failure::new("another value comes back");
        let (mut left, mut right) = (Reader::new(original), Reader::new(other));
        match (left.token()?, right.token()?) {
            (Token::List(length), Token::List(other_length)) if length == other_length => {
                for index in 0..length {
                    let (item, other) = (left.item()?, right.item()?);
                    if self.of(item)? != self.of(other)? {
                        return Ok(self.locate(item, other)?.in_element(index));
                    }
                }
            }
            (Token::Map(length @ ..MAX_FIELDS), Token::Map(other_length @ ..MAX_FIELDS)) => {
                let (ours, theirs) = (entries(left, length)?, entries(right, other_length)?);
                for (key, value) in &ours {
                    match theirs.iter().find(|(other_key, _)| other_key == key) {
                        None => return Ok(Failure::new("it does not come back").in_entry(key)),
                        Some((_, other)) if self.of(value)? != self.of(other)? => {
                            return Ok(self.locate(value, other)?.in_entry(key));
                        }
                        Some(_) => {}
                    }
                }
                if let Some((key, _)) =
                    theirs.iter().find(|(key, _)| ours.iter().all(|it| it.0 != *key))
                {
                    return Ok(different().in_entry(key));
                }
            }
            _ => {}
        }
        Ok(different())
    }
}

type Entry<'a> = (&'a [u8], &'a [u8]);

fn entries(mut reader: Reader<'_>, length: usize) -> Result<Vec<Entry<'_>>, Failure> {
    (0..length).map(|_| Ok((reader.item()?, reader.item()?))).collect()
}
