//! Reads, scans and snapshots, on both sides.

use anabranch::model::{self, TxnId, Value};
use anabranch::{Database, Result, Snapshot, Transaction};

use crate::bridge::{self, Modelled, with_type};
use crate::generate::{KEYS, type_of};
use crate::pair::Pair;
use crate::setup::Tables;

/// What a scan gives for a key that is not absent.
type Entry = Result<(String, Value), model::Error>;

/// All the keys of the table that `key` is in, ascending.
pub fn keys_beside(key: &str) -> Vec<&'static str> {
    KEYS.iter().filter(|(_, data_type)| *data_type == type_of(key)).map(|(name, _)| *name).collect()
}

/// A way to go through some keys of one table.
#[derive(Clone, Copy, Debug)]
enum Scan {
    Unordered,
    /// From a key upwards, for at most this many entries.
    Upwards(&'static str, usize),
    Downwards(&'static str, usize),
}

impl Scan {
    fn on_engine<D: Modelled>(self, db: &Database, tx: &mut Transaction) -> Result<Vec<Entry>> {
        let ordered = || db.ordered_table::<String, D>(D::NAME);
        let mut items: Vec<_> = match self {
            Self::Unordered => tx.iter(&D::table(db)?)?.collect(),
            Self::Upwards(key, most) => {
                tx.range(&ordered()?, key.to_owned()..)?.take(most).collect()
            }
            Self::Downwards(key, most) => {
                tx.range(&ordered()?, ..=key.to_owned())?.rev().take(most).collect()
            }
        };
        if let Self::Unordered = self {
            items.sort_by_key(|item| item.as_ref().ok().map(|(key, _)| key.clone()));
        }
        let entry = |item| match item {
            Ok((key, value)) => Ok(Ok((key, D::to_model(value)))),
            Err(anabranch::Error::Overflow { .. }) => Ok(Err(model::Error::Overflow)),
            Err(failure) => Err(failure),
        };
        items.into_iter().map(entry).collect()
    }
}

impl Pair<'_> {
    pub fn read_model(&mut self, id: TxnId, key: &str) -> Result<Option<Value>, model::Error> {
        self.init_key(id, key);
        self.model.read(id, key)
    }

    pub fn read(&mut self, id: TxnId, key: &str) {
        let tx = &mut self.running.get_mut(&id).unwrap().tx;
        let read = with_type!(type_of(key), D => {
            bridge::reading::<D>(tx.get(&D::table(&self.db).unwrap(), key)).unwrap()
        });
        assert_eq!(read, self.read_model(id, key), "{key}");
    }

    /// To the model, a scan is a read of each key that it goes past, absent or not.
    pub fn scan(&mut self, id: TxnId, key: &'static str) {
        let mut keys = keys_beside(key);
        let some = self.rng.usize(1..=3);
        let ways = if self.tables() == Tables::Plain { 1 } else { 3 };
        let (scan, most) = match self.rng.u8(..ways) {
            0 => (Scan::Unordered, usize::MAX),
            1 => {
                keys.retain(|other| *other >= key);
                (Scan::Upwards(key, some), some)
            }
            _ => {
                keys.retain(|other| *other <= key);
                keys.reverse();
                (Scan::Downwards(key, some), some)
            }
        };
        let entry = |key: &str| {
            let read = self.read_model(id, key).transpose()?;
            Some(read.map(|value| (key.to_owned(), value)))
        };
        let mut expected: Vec<_> = keys.into_iter().filter_map(entry).take(most).collect();
        if let Scan::Unordered = scan {
            expected.sort_by_key(Result::is_ok);
        }

        let tx = &mut self.running.get_mut(&id).unwrap().tx;
        let entries = with_type!(type_of(key), D => scan.on_engine::<D>(&self.db, tx));
        assert_eq!(entries.unwrap(), expected, "{scan:?}");
    }

    /// Reads `key` in the present, in the recent past, and in a snapshot that was left open.
    pub fn lookup(&mut self, key: &str) {
        let past = self.clock.saturating_sub(self.rng.u64(..10));
        let recent = self.unless_too_old(past, self.db.snapshot_at(past));
        let recent = recent.map(|snapshot| (snapshot, self.time_at(past)));
        let snapshots = [self.held.take(), recent, Some((self.db.snapshot(), Some(self.now)))];
        snapshots.iter().flatten().for_each(|(snapshot, time)| self.compare(snapshot, *time, key));
        self.held = snapshots.into_iter().nth(self.rng.usize(..5).saturating_sub(2)).flatten();
    }

    pub fn compare_every_snapshot(&mut self) {
        for st in 0..=self.clock {
            if let Some(snapshot) = self.unless_too_old(st, self.db.snapshot_at(st)) {
                assert_eq!(snapshot.timestamp().get(), st);
                let time = self.time_at(st);
                self.shape.keys.iter().for_each(|(key, _)| self.compare(&snapshot, time, key));
            }
        }
    }

    fn compare(&mut self, snapshot: &Snapshot, time: Option<u64>, key: &str) {
        if self.plan.is_timed {
            return self.compare_timed(snapshot, time, key);
        }
        let st = snapshot.timestamp().get();
        let read = with_type!(type_of(key), D => {
            bridge::reading::<D>(snapshot.get(&D::table(&self.db).unwrap(), key)).unwrap()
        });
        assert_eq!(read, self.model.lookup(key, st), "{key} at {st}");
    }
}
