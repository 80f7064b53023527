//! What an execution's threads asked of the engine, when, and what they were told.

use std::collections::BTreeSet;
use std::fmt;

use anabranch_loom::model::Refusal;

/// Every key is a balance. `A` to `D` are in one table, with `A` and `C` in one shard and `B` and
/// `D` in the other. `X` is in a second table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Key {
    A,
    B,
    C,
    D,
    X,
}

/// What is there before every race, from one commit at 0.
pub const SEED: [(Key, i64); 3] = [(Key::A, 10), (Key::B, 10), (Key::X, 10)];

impl Key {
    pub const ALL: [Self; 5] = [Self::A, Self::B, Self::C, Self::D, Self::X];

    /// They leave room for the keys that shape a tree.
    pub fn id(self) -> u8 {
        [20, 31, 40, 51, 60][self as usize]
    }

    pub fn name(self) -> &'static str {
        ["A", "B", "C", "D", "X"][self as usize]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    Causal,
    Snapshot,
    Serializable,
}

/// One call. A thread runs one transaction at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Call {
    Begin(Level),
    BeginAt(u64),
    Read(Key),
    /// Reads a range of the first table, which must be ordered, both ends included.
    Scan(Key, Key),
    /// Reads the whole of the first table, in any order.
    Iterate,
    Incr(Key, i64),
    Put(Key, i64),
    Delete(Key),
    Abort,
    Commit,
    CommitAt(u64),
    Collect,
    Checkpoint,
}

impl Call {
    pub fn keys_read(self) -> &'static [Key] {
        let (first, last) = match self {
            Self::Read(key) => (key, key),
            Self::Scan(first, last) => (first, last),
            Self::Iterate => (Key::A, Key::D),
            _ => return &[],
        };
        &Key::ALL[first as usize..=last as usize]
    }

    pub fn key_written(self) -> Option<Key> {
        match self {
            Self::Incr(key, _) | Self::Put(key, _) | Self::Delete(key) => Some(key),
            _ => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reply {
    Done,
    Began(u64),
    TooOld,
    /// One for each of [`Call::keys_read`].
    Values(Vec<Option<i64>>),
    Committed(u64),
    Refused(Refusal),
}

/// One event precedes another in real time if it `returned` before the other was `called`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Event {
    pub call: Call,
    pub reply: Reply,
    pub called: u64,
    pub returned: u64,
}

/// The whole database at one timestamp.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Contents {
    pub clock: u64,
    /// One for each of [`Key::ALL`].
    pub values: [Option<i64>; 5],
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct History {
    /// Each thread's events, in its own order.
    pub threads: Vec<Vec<Event>>,
    /// What a snapshot showed once they had all ended.
    pub end: Contents,
    /// What recovery would have found, had the power failed at one moment or another.
    pub crashes: BTreeSet<Contents>,
}

impl fmt::Display for History {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (thread, events) in self.threads.iter().enumerate() {
            for Event { call, reply, called, returned } in events {
                writeln!(f, "thread {thread}, {called:2} to {returned:2}: {call:?} = {reply:?}")?;
            }
        }
        self.crashes.iter().try_for_each(|found| writeln!(f, "after a crash: {found:?}"))?;
        write!(f, "at the end: {:?}", self.end)
    }
}
