//! The pieces of a replica's messages and snapshots: numbers, and bytes after their length.

use super::frame::{self, Malformed};
use crate::codec::{Encoded, Encoding};

pub(crate) use frame::push_number;

/// What is left to read.
#[derive(Clone, Copy)]
pub(crate) struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    pub fn is_empty(self) -> bool {
        self.0.is_empty()
    }

    pub fn byte(&mut self) -> Result<u8, Malformed> {
        self.0.split_off_first().copied().ok_or(Malformed)
    }

    pub fn number(&mut self) -> Result<u64, Malformed> {
        frame::take_number(&mut self.0)
    }

    pub fn sized(&mut self) -> Result<&'a [u8], Malformed> {
        let length = usize::try_from(self.number()?).map_err(|_| Malformed)?;
        self.0.split_off(..length).ok_or(Malformed)
    }

    pub fn encoded(&mut self) -> Result<Encoded<'a>, Malformed> {
        let (encoding, bytes) = self.sized()?.split_last().ok_or(Malformed)?;
        Ok(Encoded {
            encoding: *Encoding::ALL.get(usize::from(*encoding)).ok_or(Malformed)?,
            bytes,
        })
    }
}

pub(crate) fn push_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    push_number(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

/// Pushes what `encode` appends and then its encoding, after their length.
pub(crate) fn push_encoded<E>(
    out: &mut Vec<u8>,
    encode: impl FnOnce(&mut Vec<u8>) -> Result<Encoding, E>,
) -> Result<(), E> {
    frame::push_sized(out, |out| encode(out).map(|encoding| out.push(encoding as u8)))
}
