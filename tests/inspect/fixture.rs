//! Databases whose layout is known to the byte, and ways to damage them.

use std::fs;
use std::path::{Path, PathBuf};

use anabranch::types::Counter;
use anabranch::{Database, Isolation, Retention, StoreKind};
use tempfile::TempDir;

/// The size of a batch that holds one small commit.
pub const BATCH: usize = 512;
/// What comes before a segment's first batch of commits.
pub const HEADER: usize = 512;
pub const MANIFEST: &str = "anabranch.manifest";

pub fn segment(start: u64) -> String {
    format!("segment-{start:020}")
}

pub fn checkpoint(at: u64) -> String {
    format!("checkpoint-{at:020}")
}

pub fn increment(start: u64, end: u64) -> String {
    format!("increment-{start:020}-{end:020}")
}

/// A database's directory, and a place beside it for a copy.
pub struct Fixture {
    pub dir: PathBuf,
    pub copy: PathBuf,
    /// The manifest as a crash would have left it.
    open_manifest: Option<Vec<u8>>,
    _root: TempDir,
}

impl Fixture {
    pub fn empty() -> Self {
        let root = tempfile::tempdir().unwrap();
        let [dir, copy] = ["data", "copy"].map(|name| root.path().join(name));
        fs::create_dir(&dir).unwrap();
        Self { dir, copy, open_manifest: None, _root: root }
    }

    /// Commits 0 to 9, in segments that start at 0, 4 and 8.
    pub fn journal() -> Self {
        let fixture = Self::empty();
        let builder = Database::builder().retention(Retention::Everything);
        let db = builder.segment_bytes(4 * BATCH as u64).open(&fixture.dir).unwrap();
        commit(&db, 10);
        Self { open_manifest: Some(fs::read(fixture.dir.join(MANIFEST)).unwrap()), ..fixture }
    }

    /// Commits 0 to 9, with a checkpoint at `at` and segments that start at 0 and 8. If `at` is 8,
    /// the first of those is gone.
    pub fn checkpointed(at: u64) -> Self {
        let fixture = Self::empty();
        let builder = Database::builder().retention(Retention::Timestamps(8 - at));
        let db = builder.open(&fixture.dir).unwrap();
        commit(&db, 8);
        db.checkpoint().unwrap();
        drop(db);
        // So that no second checkpoint can become due.
        commit(
            &Database::builder().retention(Retention::Everything).open(&fixture.dir).unwrap(),
            2,
        );
        fixture
    }

    /// Commits 0 to 74, with a checkpoint at 60 and increments up to 72 and 73.
    pub fn layered() -> Self {
        let fixture = Self::empty();
        let builder = Database::builder().store(StoreKind::Journal).retention(Retention::Latest);
        let db = builder.unmaintained().segment_bytes(4 * BATCH as u64).open(&fixture.dir).unwrap();
        for count in [60, 12, 1] {
            commit(&db, count);
            db.checkpoint().unwrap();
        }
        commit(&db, 2);
        fixture
    }

    pub fn duplicate(&self) -> Self {
        let duplicate = Self { open_manifest: self.open_manifest.clone(), ..Self::empty() };
        for name in self.names() {
            fs::copy(self.dir.join(&name), duplicate.dir.join(name)).unwrap();
        }
        duplicate
    }

    pub fn names(&self) -> Vec<String> {
        let entries = fs::read_dir(&self.dir).unwrap();
        let mut names: Vec<_> =
            entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    pub fn size(&self, name: &str) -> usize {
        fs::read(self.dir.join(name)).unwrap().len()
    }

    pub fn edit(&self, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = fs::read(self.dir.join(name)).unwrap();
        change(&mut bytes);
        fs::write(self.dir.join(name), bytes).unwrap();
    }

    /// Flips a byte of the payload of a file's batch number `batch`, not counting a header.
    pub fn corrupt(&self, name: &str, batch: usize) {
        let start = if name.starts_with("segment-") { HEADER } else { 0 };
        self.edit(name, |bytes| bytes[start + batch * BATCH + 50] ^= 0xff);
    }

    pub fn remove(&self, name: &str) {
        fs::remove_file(self.dir.join(name)).unwrap();
    }

    /// Undoes the closing of [`journal`](Self::journal), as if the process had been killed.
    pub fn unseal(&self) {
        self.edit(MANIFEST, |bytes| *bytes = self.open_manifest.clone().unwrap());
        self.edit(&segment(8), |bytes| bytes[HEADER + 2 * BATCH..].fill(0));
    }

    /// Leaves commit 9 half written.
    pub fn tear(&self) {
        self.unseal();
        self.corrupt(&segment(8), 1);
    }
}

/// Each commit adds one to the key that is its own timestamp, and to a total.
pub fn commit(db: &Database, count: u64) {
    let hits = db.table::<u64, Counter>("hits").unwrap();
    for _ in 0..count {
        let committed = db.transact(Isolation::Causal, |tx| {
            tx.incr(&hits, &tx.snapshot_timestamp().get(), 1)?;
            tx.incr(&hits, &TOTAL, 1)
        });
        committed.unwrap();
    }
}

const TOTAL: u64 = 1_000_000;

/// How many commits the database in `dir` holds. They must be a prefix, each applied once.
#[track_caller]
pub fn commits_in(dir: &Path) -> u64 {
    let db = Database::open(dir).unwrap();
    let hits = db.table::<u64, Counter>("hits").unwrap();
    let snapshot = db.snapshot();
    let mut found: Vec<_> = snapshot.iter(&hits).unwrap().map(Result::unwrap).collect();
    found.sort_unstable();
    let count = snapshot.timestamp().get();
    let total = (count > 0).then_some((TOTAL, count.cast_signed()));
    assert_eq!(found, (0..count).map(|key| (key, 1)).chain(total).collect::<Vec<_>>());
    count
}
