//! The ways in which a history is run on the engine.

use std::path::Path;
use std::slice;

use anabranch::{Builder, Database, Durability, Retention, StoreKind};
use fastrand::Rng;

use crate::wall_clock::WallClock;

/// Where timestamps come from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stamping {
    Issued,
    /// Mostly from the caller, who is often a little behind or ahead of the clock.
    Chosen,
}

/// The kind of the tables during one opening of a database.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Tables {
    /// Throughout, so no range is read.
    Plain,
    /// From before their first use.
    Ordered,
    /// Each is plain until a range of it is first read.
    OrderedLate,
}

impl Tables {
    /// Any three turns in a row have every kind.
    pub fn at_turn(turn: u64) -> Self {
        [Self::Plain, Self::Ordered, Self::OrderedLate][(turn % 3) as usize]
    }
}

/// The settings of one opening of a database.
#[derive(Clone, Copy, Debug)]
pub struct Opening {
    /// `None` in memory.
    store: Option<StoreKind>,
    retention: Retention,
    durability: Durability,
}

impl Opening {
    pub const fn memory(retention: Retention) -> Self {
        Self { store: None, retention, durability: Durability::Sync }
    }

    pub const fn durable(retention: Retention) -> Self {
        Self { store: Some(StoreKind::Map), ..Self::memory(retention) }
    }

    pub const fn journal(retention: Retention) -> Self {
        Self { store: Some(StoreKind::Journal), ..Self::memory(retention) }
    }

    pub const fn with(self, durability: Durability) -> Self {
        Self { durability, ..self }
    }

    /// Small segments and caches make a short history rotate, checkpoint, evict and read the disk.
    pub fn open(self, builder: Builder, path: &Path, rng: &mut Rng) -> Database {
        let builder = builder
            .retention(self.retention)
            .durability(self.durability)
            .segment_bytes(if self.moves_values() {
                1 << 10
            } else {
                [8 << 10, 64 << 10][rng.usize(..2)]
            })
            .cache_bytes([0, 4 << 10, 1 << 20][rng.usize(..3)]);
        match self.store {
            Some(store) => builder.store(store).open(path).unwrap(),
            None => builder.in_memory(),
        }
    }

    /// Then it is asked for many more checkpoints, and keeps a layer of only a few rows.
    pub fn moves_values(self) -> bool {
        self.store == Some(StoreKind::Journal) && self.retention != Retention::Everything
    }

    /// The oldest snapshot that the retention promises when the clock is at `now`.
    pub fn oldest(self, now: u64) -> u64 {
        match self.retention {
            Retention::Latest => now,
            Retention::Timestamps(count) => now.saturating_sub(count),
            _ => 0,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Plan<'a> {
    /// Used in rotation, from a random one.
    pub openings: &'a [Opening],
    /// Whether to close, reopen and ask for checkpoints at random steps.
    pub reopens: bool,
    /// Whether to collect garbage after every step.
    pub collects: bool,
    /// Whether time passes, and the histories have deadlines and the calls that guard or count.
    pub is_timed: bool,
}

impl<'a> Plan<'a> {
    pub fn once(opening: &'a Opening) -> Self {
        Self {
            openings: slice::from_ref(opening),
            reopens: false,
            collects: false,
            is_timed: false,
        }
    }

    pub fn reopening(openings: &'a [Opening]) -> Self {
        Self { openings, reopens: true, collects: false, is_timed: false }
    }

    pub fn collecting(self) -> Self {
        Self { collects: true, ..self }
    }

    pub fn timed(self) -> Self {
        Self { is_timed: true, ..self }
    }

    pub fn builder(self, wall_clock: &WallClock) -> Builder {
        if !self.is_timed {
            return Database::builder();
        }
        let wall_clock = wall_clock.clone();
        // A sweeper on its own thread would commit at moments that no seed decides.
        Database::builder().unmaintained().wall_clock(move || wall_clock.read())
    }
}
