//! A format 1 database whose keys and values format 2 encodes differently, and what happens when
//! the two meet.
//!
//! `database/` was written by the first release, and is never regenerated. It has a checkpoint at 1
//! and a journal tail, and retains only the present. Each of its five [tables](tables::Tables) has
//! rows numbered from 1 to 6, and its commits were:
//!
//! | `ct` | Updates |
//! | --- | --- |
//! | 0 | Rows 1 to 4: 10 hits, a host, peers 1 to 3, a trail to 1, an account of 1. Then the checkpoint |
//! | 1 | Row 2: a hit, host 12, peers − 1 + 4, a hop to 2. Row 4 deleted, but for its account. Rows 5 and 6 as in commit 0, with peer 1 alone |
//! | 2 | Row 5: peer 2, a hop to 2. Row 6 deleted. Accounts 2 and 5 = 2, and 4 and 6 deleted |
//!
//! Commit 2 came from a second run, in which the accounts' key had gained a field. So it names
//! those accounts by other bytes than the commits that put them.

#![cfg(test)]

mod meeting;
mod rows;
mod stored;
mod tables;
#[cfg(feature = "cli")]
mod tool;
mod version;

use std::fs;

use anabranch::{Database, Retention, StoreKind};
use tempfile::TempDir;

const MANIFEST: &str = "anabranch.manifest";
const SEGMENT: &str = "segment-00000000000000000001";
const FILES: [(&str, u32); 3] = [
    (MANIFEST, 0x396f7c03),
    ("checkpoint-00000000000000000001", 0x949889ee),
    (SEGMENT, 0x0cf05234),
];

const STORES: [StoreKind; 2] = [StoreKind::Map, StoreKind::Journal];

fn copy_of_the_database() -> TempDir {
    stored::copy("tests/upgrade/database", &FILES)
}

/// With no cache each read of the journal store decodes, and with small segments it writes increments.
#[track_caller]
fn open(store: StoreKind, dir: &TempDir) -> Database {
    let builder = Database::builder().store(store).retention(Retention::Latest).cache_bytes(0);
    let builder = if store == StoreKind::Journal { builder.segment_bytes(4096) } else { builder };
    builder.open(dir).unwrap()
}

fn format_of(dir: &TempDir) -> u32 {
    let manifest = fs::read(dir.path().join(MANIFEST)).unwrap();
    u32::from_le_bytes(manifest[8..12].try_into().unwrap())
}

/// A way in which a directory's records are copied.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Step {
    Reopening,
    CheckpointOpened,
    CheckpointUnopened,
    Backup,
}

impl Step {
    const ALL: [Self; 4] =
        [Self::Reopening, Self::CheckpointOpened, Self::CheckpointUnopened, Self::Backup];

    /// Gives the directory to go on with.
    fn take(self, dir: TempDir) -> TempDir {
        let db = open(StoreKind::Map, &dir);
        if self == Self::CheckpointOpened {
            tables::Tables::open(&db);
        }
        match self {
            Self::Reopening => {}
            Self::CheckpointOpened | Self::CheckpointUnopened => {
                db.checkpoint().unwrap();
                let name = format!("checkpoint-{:020}", db.snapshot().timestamp().get());
                assert!(dir.path().join(name).exists(), "no checkpoint was written");
            }
            Self::Backup => {
                let copy = tempfile::tempdir().unwrap();
                db.backup(&copy).unwrap();
                db.close().unwrap();
                return copy;
            }
        }
        db.close().unwrap();
        dir
    }
}
