//! Replay on the engine, in memory or in a temporary directory.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use tempfile::TempDir;

use super::bridge::{self, Modelled, with_type};
use super::error::Error;
use super::history::History;
use super::play::{Reading, Target};
use super::records;
use super::stamp::Stamp;
use crate::model::{self, Isolation, Refusal, TxnId, Update};
use crate::{Database, Retention, StoreKind, Timestamp, Transaction};

pub(super) struct OnEngine<'a> {
    history: &'a History,
    running: BTreeMap<TxnId, Running>,
    /// The `st` of each version, by key and `ct`. The engine has no need to keep it.
    versions: BTreeMap<(String, Timestamp), Timestamp>,
    /// The transactions' names, by `ct`.
    committers: BTreeMap<Timestamp, &'a str>,
    store: StoreKind,
    time: Arc<AtomicU64>,
    db: Database,
    /// After `db`, so that it is removed only once that has closed.
    dir: Option<TempDir>,
}

struct Running {
    tx: Transaction,
    /// The keys that it has an effect on.
    written: BTreeSet<String>,
}

impl<'a> OnEngine<'a> {
    /// `on_disk` is the store to open a directory with, or `None` for the map store alone.
    pub(super) fn open(history: &'a History, on_disk: Option<StoreKind>) -> Result<Self, Error> {
        if let Some((stamp, line)) = &history.first_stamp {
            integer(stamp).map_err(|error| error.on_line(*line))?;
        }
        let store = on_disk.unwrap_or_default();
        let time = Arc::new(AtomicU64::new(0));
        let wall_clock = Arc::clone(&time);
        // A sweeper would take timestamps that the history may want.
        let builder = Database::builder()
            .unmaintained()
            .wall_clock(move || bridge::system_time(wall_clock.load(Ordering::Relaxed)))
            .retention(Retention::Everything)
            .store(store);
        let dir = on_disk.map(|_| TempDir::with_prefix("anabranch-replay-"));
        let dir = dir.transpose().map_err(Error::NoTemporaryDirectory)?;
        let db = match &dir {
            Some(dir) => builder.open(dir)?,
            None => builder.in_memory(),
        };
        let (running, versions, committers) = Default::default();
        Ok(Self { history, running, versions, committers, store, time, db, dir })
    }

    fn begin_at(&self, st: &Stamp, isolation: Isolation) -> Result<Transaction, Error> {
        let isolation = bridge::isolation(isolation);
        Ok(match chosen(st)? {
            Some(st) => self.db.begin_at_with(st, isolation)?,
            None => self.db.begin_with(isolation),
        })
    }

    fn get(&self, tx: &mut Transaction, key: &str) -> Result<Reading, Error> {
        Reading::of_model(with_type!(self.history.keys[key], D => {
            bridge::reading::<D>(tx.get(&D::table(&self.db)?, key))?
        }))
    }

    /// Runs `step` on a transaction that goes on running.
    fn within<T>(
        &mut self,
        id: TxnId,
        step: impl FnOnce(&Self, &mut Running) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let mut running = self.end(id)?;
        let result = step(self, &mut running);
        self.running.insert(id, running);
        result
    }

    fn end(&mut self, id: TxnId) -> Result<Running, Error> {
        Ok(self.running.remove(&id).ok_or(model::Error::NotRunning)?)
    }

    fn show_versions(&self) -> Result<Vec<String>, Error> {
        let line = |((key, ct), st): (&(String, Timestamp), _)| {
            let value = self.get(&mut self.db.begin_at(ct.next())?, key)?;
            Ok(format!("{key} {ct}: ({st}, {value})"))
        };
        self.versions.iter().map(line).collect()
    }
}

fn integer(stamp: &Stamp) -> Result<Timestamp, Error> {
    stamp.integer().map(Timestamp::new).ok_or(Error::VectorOnEngine)
}

/// `None` if a caller may not choose it. Only one that was left out can be so high, and then the
/// engine's next timestamp does as well.
fn chosen(stamp: &Stamp) -> Result<Option<Timestamp>, Error> {
    Ok(Some(integer(stamp)?).filter(|timestamp| *timestamp <= Timestamp::MAX_CHOSEN))
}

impl Target for OnEngine<'_> {
    fn begin(&mut self, id: TxnId, st: &Stamp, isolation: Isolation) -> Result<(), Error> {
        let tx = self.begin_at(st, isolation)?;
        self.running.insert(id, Running { tx, written: BTreeSet::new() });
        Ok(())
    }

    fn update(&mut self, id: TxnId, key: &str, update: &Update) -> Result<(), Error> {
        self.within(id, |this, Running { tx, written }| {
            if bridge::is_effect(update) {
                written.insert(key.to_owned());
            }
            Ok(bridge::update(&this.db, tx, (key, this.history.keys[key]), update.clone())?)
        })
    }

    fn read(&mut self, id: TxnId, key: &str) -> Result<Reading, Error> {
        self.within(id, |this, running| this.get(&mut running.tx, key))
    }

    fn commit(&mut self, id: TxnId, ct: &Stamp) -> Result<Option<Refusal>, Error> {
        let Running { tx, written } = self.end(id)?;
        let st = tx.snapshot_timestamp();
        let committed = match chosen(ct)? {
            Some(ct) => tx.commit_at(ct),
            None => tx.commit(),
        };
        match committed {
            Ok(ct) => {
                self.committers.insert(ct, self.history.name(id));
                self.versions.extend(written.into_iter().map(|key| ((key, ct), st)));
                Ok(None)
            }
            Err(error) => Ok(Some(bridge::refusal(error)?)),
        }
    }

    fn abort(&mut self, id: TxnId) -> Result<(), Error> {
        self.end(id).map(|running| running.tx.abort())
    }

    fn lookup(&mut self, key: &str, at: &Stamp) -> Result<Reading, Error> {
        // A transaction, because a snapshot may not be ahead of the clock.
        self.get(&mut self.begin_at(at, Isolation::Causal)?, key)
    }

    fn advance_to(&mut self, time: u64) {
        self.time.fetch_max(time, Ordering::Relaxed);
        // The engine then knows the time, even if the next commit has no reason to ask.
        drop(self.db.snapshot());
    }

    fn show(&mut self, history: &History) -> Result<Vec<String>, Error> {
        let mut parts = Vec::new();
        if self.store == StoreKind::Map {
            parts.push(self.show_versions()?);
        }
        if let Some(dir) = &self.dir {
            self.db.close()?;
            parts.push(records::show(dir.path(), history, &self.committers)?);
        }
        Ok(parts.join(&String::new()))
    }
}
