//! A transaction as a record of the log, down to where a table's types are needed.
//!
//! ```text
//! record = 0  needs-history  st  time  part*
//! part   = table  length  accesses-and-ranges  flags
//! ```

use std::num::NonZeroU32;

use crate::engine::access::Scanned;
use crate::format::TableId;
use crate::format::frame::Malformed;
use crate::format::wire::Input;
use crate::time::{Moment, Time};
use crate::{Error, Timestamp};

/// The first byte of a record of this kind.
pub(crate) const TRANSACTION: u8 = 0;

/// Why a replica cannot decide a record, or load a snapshot.
#[derive(Debug)]
pub(crate) enum Fault {
    Malformed,
    /// Its types fall short.
    Undecidable(Error),
}

impl From<Malformed> for Fault {
    fn from(_: Malformed) -> Self {
        Self::Malformed
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Undecidable(error)
    }
}

pub(crate) struct LoggedTransaction<'a> {
    pub at: Moment,
    /// Whether its verdict or its effects depend on what was there at its snapshot, or has changed since.
    pub needs_history: bool,
    pub parts: smallvec::SmallVec<[LoggedPart<'a>; 4]>,
}

#[derive(Clone, Copy)]
pub(crate) struct LoggedPart<'a> {
    pub table: TableId,
    pub is_written: bool,
    pub(super) scanned: Scanned,
    pub(super) body: &'a [u8],
}

impl LoggedPart<'_> {
    pub fn guards_ranges(&self) -> bool {
        self.scanned == Scanned::Ranges
    }

    /// Makes it one that a replica can decide without the order of the keys.
    pub fn guard_whole_table(&mut self) {
        self.scanned = Scanned::WholeTable;
    }
}

pub(super) fn flags(is_written: bool, scanned: Scanned) -> u8 {
    u8::from(is_written) | (scanned as u8) << 1
}

impl<'a> LoggedTransaction<'a> {
    /// From what follows the record's first byte.
    pub fn read(mut input: Input<'a>) -> Result<Self, Malformed> {
        let needs_history = input.byte()? != 0;
        let at =
            Moment { st: Timestamp::new(input.number()?), time: Time::from_nanos(input.number()?) };
        if at.time > Time::LAST {
            return Err(Malformed);
        }
        let mut logged = Self { at, needs_history, parts: smallvec::SmallVec::new() };
        while !input.is_empty() {
            let table = u32::try_from(input.number()?).ok().and_then(NonZeroU32::new);
            let (table, body, flags) =
                (TableId(table.ok_or(Malformed)?), input.sized()?, input.byte()?);
            let kinds = [Scanned::Nothing, Scanned::Ranges, Scanned::WholeTable];
            let scanned = *kinds.get(usize::from(flags >> 1)).ok_or(Malformed)?;
            if logged.parts.last().is_some_and(|last| last.table >= table) {
                return Err(Malformed);
            }
            logged.parts.push(LoggedPart { table, is_written: flags & 1 == 1, scanned, body });
        }
        Ok(logged)
    }
}
