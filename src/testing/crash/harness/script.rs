//! The workloads, and the settings that they run under.

use std::time::Duration;

use crate::testing::crash::fixture::ON_DEMAND;
use crate::{Builder, Durability, Retention, StoreKind};
use Step::*;

pub type Script = &'static [Step];

#[derive(Clone, Copy, Debug)]
pub enum Step {
    /// Commits the writer's next job.
    Commit,
    /// The same, at a chosen timestamp far ahead.
    CommitAhead,
    /// Moves the clock with `begin_at`, and commits nothing.
    BeginAhead,
    /// Takes a timestamp for a commit that is then refused.
    Waste,
    Sync,
    Checkpoint,
    Backup,
    /// Reads everything in a snapshot of the present.
    Look,
    /// Reads everything in a retained snapshot of the past. Nobody may be committing.
    Recall,
    /// The next step opens the database again.
    Close,
    /// Runs each script on a thread of its own, as a writer of its own.
    Together(&'static [Script]),
}

/// One writer does everything that touches the disk.
#[rustfmt::skip]
pub const SOLO: Script = &[
    Commit, Commit, Sync, Waste, Commit, Sync, Commit, Look, Sync, Commit, Sync, Commit, Commit,
    Checkpoint, CommitAhead, Sync, BeginAhead, Commit, Sync, Commit, Backup, Commit, Close,
    // No table is open for this checkpoint.
    Checkpoint, Close,
    Commit, Sync, Look, Commit, Waste, Sync, Commit, Commit, Checkpoint, Commit, Recall, Close,
];

/// Writers share batches and overtake one another, under checkpoints and a backup.
pub const CROWD: Script = &[
    Together(&[
        &[Commit, Commit, Sync, Commit, Waste, Commit, Commit, Sync, Commit, Commit],
        &[Commit, Waste, Commit, Commit, Sync, Look, Commit, Commit, Commit, Sync],
        &[Commit, Commit, CommitAhead, Commit, Sync, BeginAhead, Commit, Look, Commit],
        &[Commit, Checkpoint, Look, Commit, Backup, Commit, Checkpoint],
    ]),
    Close,
];

/// What follows every crash. It is short, so that its own syncs seldom hide one that recovery missed.
pub const AFTERMATH: Script = &[Look, Recall, Commit, Sync, Commit];

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub durability: Durability,
    pub store: StoreKind,
    pub retention: Retention,
}

impl Settings {
    pub const DEFAULT: Self =
        Self { durability: Durability::Sync, store: StoreKind::Map, retention: Retention::Latest };

    pub fn all() -> impl Iterator<Item = Self> {
        let stores = [
            (StoreKind::Map, Retention::Latest),
            (StoreKind::Map, Retention::Timestamps(3)),
            (StoreKind::Journal, Retention::Everything),
            (StoreKind::Journal, Retention::Latest),
            (StoreKind::Journal, Retention::Timestamps(3)),
        ];
        let durabilities = [Durability::Sync, ON_DEMAND, Durability::Periodic(Duration::ZERO)];
        durabilities.into_iter().flat_map(move |durability| {
            stores.map(|(store, retention)| Self { durability, store, retention })
        })
    }

    /// Segments hold a few batches, and the journal store has to read the disk.
    pub fn configure(self, builder: Builder) -> Builder {
        let builder = builder.segment_bytes(2048).cache_bytes(0);
        builder.durability(self.durability).store(self.store).retention(self.retention)
    }
}
