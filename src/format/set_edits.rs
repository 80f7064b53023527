//! A set's stored state or effect, taken apart without the elements' type.

use super::frame::Change;
use crate::Timestamp;
use crate::codec::{Encoded, Encoding, Reader, Token};
use crate::timestamp::Stamps;

/// In the order in which they apply. A state is the adds that make it.
#[derive(Default)]
pub(crate) struct SetEdits<'a> {
    pub clear: bool,
    pub remove: Vec<&'a [u8]>,
    pub add: Vec<(&'a [u8], Timestamp)>,
}

impl<'a> SetEdits<'a> {
    /// `None` if it is malformed, or `compact`: format 1 named an element by any equal one's bytes.
    pub fn parse(change: Change, payload: Encoded<'a>, stamps: Stamps) -> Option<Self> {
        let mut reader = Reader::new(payload.bytes);
        let edits = match change {
            _ if payload.encoding == Encoding::Compact => return None,
            Change::Absent | Change::Deadline => return None,
            Change::State => Self::of_state(&mut reader)?,
            Change::Effect => Self::of_effect(&mut reader, stamps.ct)?,
        };
        reader.rest.is_empty().then_some(edits)
    }

    fn of_state(reader: &mut Reader<'a>) -> Option<Self> {
        let Token::Map(2) = reader.token().ok()? else { return None };
        let Token::Unsigned(_) = field(reader, "edits")? else { return None };
        let add = list(reader, "elements", |reader| {
            let Token::List(2) = reader.token().ok()? else { return None };
            let element = reader.item().ok()?;
            let Token::Unsigned(added) = reader.token().ok()? else { return None };
            Some((element, Timestamp::new(added)))
        })?;
        Some(Self { add, ..Self::default() })
    }

    fn of_effect(reader: &mut Reader<'a>, ct: Timestamp) -> Option<Self> {
        let Token::Map(3) = reader.token().ok()? else { return None };
        let Token::Bool(clear) = field(reader, "clear")? else { return None };
        let remove = list(reader, "remove", |reader| reader.item().ok())?;
        let add = list(reader, "add", |reader| Some((reader.item().ok()?, ct)))?;
        Some(Self { clear, remove, add })
    }
}

/// The start of the next field's value, if it has this name.
fn field<'a>(reader: &mut Reader<'a>, name: &str) -> Option<Token<'a>> {
    match reader.token().ok()? {
        Token::Text(found) if found == name => reader.token().ok(),
        _ => None,
    }
}

fn list<'a, T>(
    reader: &mut Reader<'a>,
    name: &str,
    item: impl Fn(&mut Reader<'a>) -> Option<T>,
) -> Option<Vec<T>> {
    let Token::List(length) = field(reader, name)? else { return None };
    (0..length).map(|_| item(reader)).collect()
}
