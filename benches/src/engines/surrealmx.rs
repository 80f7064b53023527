//! surrealmx: in memory, with a log written at commit or in the background, or synced.

use anyhow::{Context, Result};
use surrealmx::{AolMode, Database, DatabaseOptions, Error, FsyncMode, PersistenceOptions};

use super::bytes::{Attempt, ByteStore, retry};
use super::{Aborts, Class, Config, present};
use crate::data::{Key, Value};

pub struct Surrealmx {
    db: Database,
    serializable: bool,
}

impl Surrealmx {
    /// Writes a snapshot file and truncates the log.
    pub fn write_snapshot(&self) -> Result<()> {
        Ok(self.db.persistence().context("surrealmx is not persistent")?.snapshot()?)
    }
}

pub fn open_database(Config { setup, dir, .. }: Config<'_>) -> Result<Database> {
    let options = DatabaseOptions::new().with_high_performance();
    let log = if setup.alternative {
        AolMode::AsynchronousAfterCommit
    } else {
        AolMode::SynchronousOnCommit
    };
    let files = |sync| PersistenceOptions::new(dir).with_aol_mode(log).with_fsync_mode(sync);
    Ok(match setup.class {
        Class::Memory => Database::new_with_options(options),
        Class::Unsynced => Database::new_with_persistence(options, files(FsyncMode::Never))?,
        Class::Synced => Database::new_with_persistence(options, files(FsyncMode::EveryAppend))?,
    })
}

pub fn outcome(commit: Result<(), Error>) -> Result<Attempt> {
    match commit {
        Ok(()) => Ok(Attempt::Ended),
        Err(Error::KeyWriteConflict | Error::KeyReadConflict) => Ok(Attempt::Conflict),
        Err(error) => Err(error.into()),
    }
}

impl ByteStore for Surrealmx {
    fn create(config: Config<'_>) -> Result<Self> {
        Ok(Self { db: open_database(config)?, serializable: config.serializable })
    }

    #[inline]
    fn get<R>(&self, key: &Key, inspect: impl FnOnce(&[u8]) -> Result<R>) -> Result<R> {
        present(self.db.with_value(key, inspect)?)?
    }

    fn put_all<V: AsRef<[u8]>>(&self, entries: impl Iterator<Item = (Key, V)>) -> Result<()> {
        let mut tx = self.db.transaction(true).with_snapshot_isolation();
        for (key, value) in entries {
            tx.set(key, value.as_ref())?;
        }
        Ok(tx.commit()?)
    }

    #[inline]
    fn put(&self, key: &Key, value: &Value) -> Result<Aborts> {
        retry(|| outcome(self.db.set(key, value)))
    }

    #[inline]
    fn update<V: AsRef<[u8]>>(
        &self,
        keys: &[&Key],
        change: impl Fn(usize, &[u8]) -> Result<V>,
    ) -> Result<Aborts> {
        retry(|| {
            let tx = self.db.transaction(true);
            let mut tx = if self.serializable { tx } else { tx.with_snapshot_isolation() };
            for (at, &key) in keys.iter().enumerate() {
                let new = present(tx.with_value(key, |old| change(at, old))?)??;
                tx.set(key, new.as_ref())?;
            }
            outcome(tx.commit())
        })
    }

    fn range(&self, from: &Key, limit: usize, mut visit: impl FnMut(&[u8], &[u8])) -> Result<()> {
        self.db.scan_with(from..&[u8::MAX; 16], None, Some(limit), |key, value| {
            visit(key, value);
            true
        })?;
        Ok(())
    }

    fn optimise(&self) -> Result<()> {
        self.db.run_cleanup();
        self.db.run_gc_tracked();
        Ok(())
    }
}
