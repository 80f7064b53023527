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

    pub fn signed(&mut self) -> Result<i64, Malformed> {
        self.number().map(|number| (number >> 1).cast_signed() ^ -(number & 1).cast_signed())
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

/// In zigzag form, so that a small negative number is short too.
pub(crate) fn push_signed(out: &mut Vec<u8>, number: i64) {
    push_number(out, (number << 1 ^ number >> 63).cast_unsigned());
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

#[cfg(test)]
#[cfg(not(anabranch_loom))]
mod tests {
    use super::*;

    #[test]
    fn a_signed_number_reads_back_and_a_small_one_takes_a_byte() {
        for (number, length) in [(0, 1), (-64, 1), (63, 1), (64, 2), (i64::MIN, 10), (i64::MAX, 10)]
        {
            let mut out = Vec::new();
            push_signed(&mut out, number);
            assert_eq!((Input(&out).signed().ok(), out.len()), (Some(number), length));
        }
    }
}
