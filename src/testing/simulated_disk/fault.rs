//! The operations of a disk, and the ways in which one can go wrong.

use std::io::{self, ErrorKind};
use std::path::PathBuf;

use super::State;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Call {
    CreateDir,
    List,
    SyncDir,
    Open,
    Create,
    Rename,
    Remove,
    Lock,
    Size,
    Read,
    Write,
    Sync,
}

impl Call {
    fn changes_disk(self) -> bool {
        !matches!(self, Self::List | Self::Open | Self::Size | Self::Read)
    }

    fn needs_room(self) -> bool {
        self.changes_disk() && !matches!(self, Self::Remove | Self::Lock)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Operation {
    pub call: Call,
    /// For a rename the new name, and for an open file the name that it was opened by.
    pub path: PathBuf,
}

impl Operation {
    /// Whether this is `call` on a file whose name starts with `prefix`.
    pub fn is(&self, call: Call, prefix: &str) -> bool {
        let name = self.path.file_name().unwrap_or_default();
        self.call == call && name.to_string_lossy().starts_with(prefix)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    /// The process dies here, in the middle if this is a write.
    Kill,
    /// This operation alone fails and does nothing. A sync abandons what it should have written.
    Error,
    /// This operation alone takes full effect and yet reports failure.
    LateError,
    /// This write alone stops part of the way.
    ShortWrite,
    /// This operation, and every later one that needs room, fails. Writes stop part of the way.
    Full,
    /// Likewise, on a file system that sets room aside at the write, so that syncs go on working.
    NoRoom,
}

impl Fault {
    pub const ALL: [Self; 6] =
        [Self::Kill, Self::Error, Self::LateError, Self::ShortWrite, Self::Full, Self::NoRoom];

    fn can_strike(self, call: Call) -> bool {
        match self {
            Self::Error => true,
            // To die before a read is no different from dying before the next change.
            Self::Kill | Self::LateError => call.changes_disk(),
            Self::ShortWrite => call == Call::Write,
            Self::Full => call.needs_room(),
            Self::NoRoom => matches!(call, Call::Create | Call::Write | Call::Rename),
        }
    }

    pub(super) fn error(self) -> io::Error {
        match self {
            Self::Kill => io::Error::other("the process was killed"),
            Self::Error | Self::LateError => io::Error::other("simulated I/O error"),
            Self::ShortWrite => ErrorKind::WriteZero.into(),
            Self::Full | Self::NoRoom => ErrorKind::StorageFull.into(),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Health {
    Sound,
    /// Since this fault.
    Full(Fault),
    Killed,
}

pub(super) type Filter = Box<dyn Fn(&Operation) -> bool + Send>;

pub(super) struct Trap {
    pub fault: Fault,
    pub spared: usize,
    pub filter: Filter,
}

impl State {
    /// The fault that `operation` suffers, if any.
    pub(super) fn fault_for(&mut self, operation: Operation) -> Option<Fault> {
        if let Health::Full(fault) = self.health
            && fault.can_strike(operation.call)
        {
            return Some(fault);
        }
        let is_aimed =
            |trap: &&mut Trap| trap.fault.can_strike(operation.call) && (trap.filter)(&operation);
        let trap = self.trap.as_mut().filter(is_aimed)?;
        if trap.spared > 0 {
            trap.spared -= 1;
            return None;
        }
        let fault = trap.fault;
        (self.trap, self.struck) = (None, Some(operation));
        match fault {
            Fault::Kill => self.health = Health::Killed,
            Fault::Full | Fault::NoRoom => self.health = Health::Full(fault),
            Fault::Error | Fault::LateError | Fault::ShortWrite => {}
        }
        Some(fault)
    }
}
