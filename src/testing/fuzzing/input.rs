//! Turns bytes into choices. Once they run out every choice is the first, so all recursion ends.

use crate::Timestamp;
use crate::format::frame::Change;
use crate::time::Time;
use crate::timestamp::Stamps;

/// CBOR and LEB128 that claim much or open something.
const TRAPS: [&[u8]; 8] = [
    b"\x5b\x00\x00\x00\x10\x00\x00\x00\x00",
    b"\x7b\xff\xff\xff\xff\xff\xff\xff\xff",
    b"\x9b\x00\x00\x00\x10\x00\x00\x00\x00",
    b"\xbb\x7f\xff\xff\xff\xff\xff\xff\xff",
    b"\xc3\x50\x7f\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff",
    b"\x1b\xff\xff\xff\xff\xff\xff\xff\xff",
    b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01",
    b"\x9f\xbf\x7f",
];

pub(crate) struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    pub fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    pub fn below(&mut self, bound: u8) -> u8 {
        self.byte() % bound
    }

    pub fn one_in(&mut self, odds: u8) -> bool {
        self.below(odds) == odds - 1
    }

    pub fn pick<T: Copy, const N: usize>(&mut self, choices: [T; N]) -> T {
        choices[usize::from(self.byte()) % N]
    }

    /// Often small, and often next to a power of two.
    pub fn number(&mut self) -> u64 {
        match self.below(4) {
            0 => self.byte().into(),
            1 => (1_u64 << self.below(64)).wrapping_sub(self.below(2).into()),
            2 => u64::MAX - u64::from(self.below(4)),
            _ => u64::from_le_bytes(std::array::from_fn(|_| self.byte())),
        }
    }

    /// With a deadline that it may have.
    pub fn change(&mut self) -> (Change, Time) {
        let change = self.pick([Change::Absent, Change::State, Change::Effect, Change::Deadline]);
        let deadline = self.pick([
            Time::NEVER,
            Time::NEVER,
            Time::from_nanos(1),
            Time::from_nanos(u64::MAX - 1),
        ]);
        (change, if change == Change::Absent { Time::NEVER } else { deadline })
    }

    pub fn stamps(&mut self) -> Stamps {
        let ct = Timestamp::new(self.number());
        Stamps { st: ct.back(self.number()), ct }
    }

    pub fn bytes(&mut self, bound: u8) -> &'a [u8] {
        let length = usize::from(self.below(bound)).min(self.0.len());
        self.0.split_off(..length).unwrap_or_default()
    }

    pub fn text(&mut self) -> String {
        String::from_utf8_lossy(self.bytes(12)).into_owned()
    }

    /// Fewer than `bound` of something.
    pub fn several<T>(&mut self, bound: u8, mut make: impl FnMut(&mut Self) -> T) -> Vec<T> {
        (0..self.below(bound)).map(|_| make(self)).collect()
    }

    /// `bytes` after one to three edits.
    pub fn mangle(&mut self, mut bytes: Vec<u8>) -> Vec<u8> {
        for _ in 0..=self.below(3) {
            let at =
                usize::from(u16::from_le_bytes([self.byte(), self.byte()])) % (bytes.len() + 1);
            let after = bytes.len().min(at + 1);
            let (replaced, new) = match self.below(8) {
                0..3 => (at..after, vec![self.byte()]),
                3 => (at..bytes.len(), Vec::new()),
                4 => (at..after, self.pick(TRAPS).to_vec()),
                5 => (at..at, self.bytes(8).repeat(1 << self.below(12))),
                6 => (at..after, self.bytes(16).to_vec()),
                _ => (0..bytes.len(), self.bytes(u8::MAX).to_vec()),
            };
            bytes.splice(replaced, new);
        }
        bytes
    }

    pub fn mangle_one_in(&mut self, odds: u8, bytes: Vec<u8>) -> Vec<u8> {
        if self.one_in(odds) { self.mangle(bytes) } else { bytes }
    }
}
