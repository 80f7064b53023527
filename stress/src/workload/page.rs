//! Writers against readers. Workers rewrite one large value. In each audit a crowd reads it without
//! a pause until the auditor has rewritten it too, so a writer cannot get through by outlasting them.

use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anabranch::types::Lww;
use anabranch::{Database, Isolation, Snapshot, Table, Timestamp};
use parking_lot::Mutex;

use super::{Client, Workload};
use crate::failure::{Result, require};
use crate::settings::Tables;
use crate::threads::in_parallel;

const READERS: usize = 8;
const PATIENCE: Duration = Duration::from_secs(10);
const KEY: u64 = 0;
/// A page is its edition's number, in 16 digits, this many times over.
const LINES: usize = 1024;

pub struct Page {
    pages: Table<u64, Lww<String>>,
}

/// The last edition that a thread committed.
type Latest = Option<(Timestamp, u64)>;

fn text_of(edition: u64) -> String {
    format!("{edition:016x}").repeat(LINES)
}

impl Page {
    fn edition(&self, snapshot: &Snapshot) -> Result<u64> {
        let text = snapshot.get(&self.pages, &KEY)?.unwrap_or_default();
        let edition = text.get(..16).and_then(|line| u64::from_str_radix(line, 16).ok());
        let whole = edition.filter(|edition| text == text_of(*edition));
        require!(whole.is_some(), Atomic, "the page is torn at {}", snapshot.timestamp());
        Ok(whole.unwrap_or_default())
    }

    /// Runs `write` in a crowd of readers, who give up after `patience`.
    fn among_readers(
        &self,
        db: &Database,
        patience: Duration,
        write: impl FnMut() -> Result<()> + Send,
    ) -> Result<()> {
        let (write, is_written) = (Mutex::new(write), AtomicBool::new(false));
        let (gathered, began) = (Barrier::new(READERS + 1), Instant::now());
        in_parallel(READERS + 1, |id, alarm| {
            gathered.wait();
            if id == READERS {
                return write.lock()().map(|()| is_written.store(true, Ordering::Relaxed));
            }
            loop {
                let is_last = is_written.load(Ordering::Relaxed) || alarm.is_raised();
                let snapshot = db.snapshot();
                // It counts while it holds the value, so that the readers' turns overlap.
                snapshot.get_with(&self.pages, &KEY, |text| {
                    std::hint::black_box(text.matches('0').count())
                })?;
                self.edition(&snapshot)?;
                let waited = began.elapsed();
                require!(waited < patience, WritersProgress, "a commit has taken {waited:?}");
                if is_last {
                    return Ok(());
                }
            }
        })
        .map(drop)
    }
}

impl Workload for Page {
    type Notes = Latest;
    type Auditor = Latest;

    fn open(db: &Database, tables: Tables, _workers: usize) -> Result<Self> {
        Ok(Self { pages: tables.open(db, "pages")? })
    }

    fn populate(&self, db: &Database) -> Result<()> {
        Ok(db.transact(Isolation::Causal, |tx| tx.put(&self.pages, &KEY, text_of(0)))?)
    }

    fn step(&self, client: &mut Client, latest: &mut Latest) -> Result<()> {
        let edition = client.rng.u64(..);
        let committed =
            client.transact(|tx, _| Ok(tx.put(&self.pages, &KEY, text_of(edition))?))?;
        *latest = committed.map(|committed| (committed.timestamp, edition)).or(*latest);
        Ok(())
    }

    fn inspect(&self, snapshot: &Snapshot) -> Result<()> {
        self.edition(snapshot).map(drop)
    }

    fn audit(&self, client: &mut Client, latest: &mut Latest) -> Result<()> {
        self.among_readers(&client.db.clone(), PATIENCE, || self.step(client, latest))
    }

    /// It writes nothing, which would hide the workers' last edition.
    fn last_audit(&self, client: &mut Client, _: &mut Latest) -> Result<()> {
        self.inspect(&client.db.snapshot())
    }

    fn settle(&self, end: &Snapshot, workers: &[Latest], auditor: &Latest) -> Result<()> {
        let last = workers.iter().chain([auditor]).flatten().max();
        let (found, expected) = (self.edition(end)?, last.map_or(0, |(_, edition)| *edition));
        require!(found == expected, MatchesAcknowledged, "edition {found} is not {expected}");
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::failure::{Invariant, assert_violates};
    use crate::workload::rig::Rig;

    #[test]
    fn a_torn_page_is_reported() {
        let rig = Rig::<Page>::populated();
        rig.doctor(|page, tx| tx.put(&page.pages, &KEY, text_of(1).replacen('1', "2", 1)));
        assert_violates(rig.settle(), Invariant::Atomic);
    }

    #[test]
    fn a_lost_edition_is_reported() {
        let rig = Rig::<Page>::healthy();
        rig.doctor(|page, tx| tx.put(&page.pages, &KEY, text_of(0)));
        assert_violates(rig.settle(), Invariant::MatchesAcknowledged);
    }

    #[test]
    fn a_writer_that_outlasts_the_readers_patience_is_reported() {
        let (rig, patience) = (Rig::<Page>::populated(), Duration::from_millis(20));
        let outcome = rig.workload.among_readers(&rig.client.db, patience, || {
            std::thread::sleep(patience);
            Ok(())
        });
        assert_violates(outcome, Invariant::WritersProgress);
    }
}
