//! One run: race the workers and the auditor, then check the end state, before and after reopening.

use std::path::PathBuf;
use std::sync::OnceLock;
use std::time::{Duration, Instant};
use std::{fs, thread};

use anabranch::{Database, Stats};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::Case;
use super::report::Figures;
use crate::failure::{Result, require};
use crate::settings::Store;
use crate::threads::in_parallel;
use crate::workload::{Client, Clock, Driver, Meter, Workload};

/// Small, so that even a short run can rotate and checkpoint.
const SEGMENT_BYTES: u64 = 256 << 10;
/// On average. An inspection reads a whole table, so more of them would distort the throughput.
const STEPS_PER_INSPECTION: u16 = 1024;

#[derive(Serialize, Deserialize)]
pub struct Job {
    pub case: Case,
    pub seed: u64,
    pub length: Duration,
    pub patience: Duration,
    pub directory: PathBuf,
}

struct Audit<W: Workload> {
    client: Client,
    auditor: W::Auditor,
    count: u64,
}

struct Shift<W: Workload> {
    notes: W::Notes,
    meter: Meter,
    length: Duration,
}

impl Job {
    fn open<W: Workload>(&self, clock: &Clock) -> Result<(Database, W)> {
        let db = self.case.store.open_with(clock.builder(), &self.directory, SEGMENT_BYTES)?;
        let workload = W::open(&db, self.case.tables, self.case.threads)?;
        Ok((db, workload))
    }

    fn client(&self, db: &Database, clock: &Clock, id: usize) -> Client {
        Client::new(db, clock, self.case.level, self.seed, id)
    }

    fn race<W: Workload>(
        &self,
        db: &Database,
        clock: &Clock,
        workload: &W,
        audit: &Mutex<Audit<W>>,
    ) -> Result<Vec<Shift<W>>> {
        let (workers, start) = (self.case.threads, OnceLock::new());
        let shifts = in_parallel(workers + 1, |id, alarm| {
            let start = start.get_or_init(Instant::now);
            let repeat = |work: &mut dyn FnMut() -> Result<()>| -> Result<Duration> {
                loop {
                    work()?;
                    let elapsed = start.elapsed();
                    if elapsed >= self.length || alarm.is_raised() {
                        return Ok(elapsed);
                    }
                }
            };
            if id == workers {
                let Audit { client, auditor, count } = &mut *audit.lock();
                repeat(&mut || workload.audit(client, auditor).map(|()| *count += 1))?;
                return Ok(None);
            }
            let (mut client, mut notes) = (self.client(db, clock, id), W::Notes::default());
            let length = repeat(&mut || {
                if client.rng.u16(..STEPS_PER_INSPECTION) == 0 {
                    workload.inspect(&db.snapshot())?;
                }
                workload.step(&mut client, &mut notes)
            })?;
            Ok(Some(Shift { notes, meter: client.meter, length }))
        })?;
        Ok(shifts.into_iter().flatten().collect())
    }
}

impl Driver for &Job {
    type Output = Result<Figures>;

    fn drive<W: Workload>(self) -> Result<Figures> {
        let clock = Clock::default();
        let (db, workload) = self.open::<W>(&clock)?;
        workload.populate(&db)?;
        let (mut client, mut auditor) =
            (self.client(&db, &clock, self.case.threads), Default::default());
        // The auditor starts first, so that its snapshots and feeds span the run however it is scheduled.
        workload.audit(&mut client, &mut auditor)?;

        let audit = Mutex::new(Audit { client, auditor, count: 0 });
        let shifts = self.race(&db, &clock, &workload, &audit)?;
        let peak_memory_bytes = peak_memory_bytes();
        let Audit { mut client, mut auditor, count } = audit.into_inner();
        let length = shifts.iter().map(|shift| shift.length).max().unwrap_or(self.length);
        let (notes, meters): (Vec<_>, Vec<_>) =
            shifts.into_iter().map(|shift| (shift.notes, shift.meter)).unzip();

        workload.last_audit(&mut client, &mut auditor)?;
        workload.settle(&db.snapshot(), &notes, &auditor)?;
        await_collection(&db, self.patience / 2)?;
        db.close()?;
        if self.case.store != Store::Memory {
            let (db, workload) = self.open::<W>(&clock)?;
            workload.settle(&db.snapshot(), &notes, &auditor)?;
            db.close()?;
        }
        let meter = meters.into_iter().fold(Meter::default(), Meter::merged);
        Ok(Figures::new(&meter, length, count, peak_memory_bytes))
    }
}

/// It may have to wait, because a checkpoint in the background holds a snapshot.
fn await_collection(db: &Database, patience: Duration) -> Result<()> {
    let started = Instant::now();
    loop {
        db.collect_garbage();
        let Stats { keys, versions, .. } = db.stats();
        if versions == keys {
            return Ok(());
        }
        let may_wait = started.elapsed() < patience;
        require!(may_wait, GarbageCollected, "{versions} versions are left of {keys} keys");
        thread::sleep(Duration::from_millis(1));
    }
}

/// The highest that the process's resident set has been, if the system is Linux.
fn peak_memory_bytes() -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?;
    Some(peak.strip_suffix("kB")?.trim().parse::<u64>().ok()? << 10)
}

#[cfg(test)]
mod tests {
    use anabranch::Isolation;
    use anabranch::types::Counter;

    use super::*;
    use crate::failure::{Invariant, assert_violates};

    #[test]
    fn a_version_that_is_never_collected_is_reported() {
        let db = Database::in_memory();
        let hits = db.table::<u64, Counter>("hits").unwrap();
        let hit = || db.transact(Isolation::Causal, |tx| tx.incr(&hits, &0, 1)).unwrap();
        hit();
        let leaked = db.snapshot();
        hit();
        assert_violates(await_collection(&db, Duration::ZERO), Invariant::GarbageCollected);
        drop(leaked);
        await_collection(&db, Duration::from_secs(60)).unwrap();
    }
}
