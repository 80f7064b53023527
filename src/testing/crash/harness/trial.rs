//! Plays scripts on one disk, through any number of crashes.

use std::path::Path;

use super::job::{self, Contents};
use super::ledger::{Backup, Ledger};
use super::script::{Script, Settings, Step};
use super::{Verdict, Violation};
use crate::sync::{Mutex, thread};
use crate::testing::crash::fixture::{BACKUP_DIR, DIR, Trail, builder};
use crate::testing::simulated_disk::SimulatedDisk;
use crate::{Database, Durability, Error, Retention, Snapshot, Timestamp};

/// Further than the other writers can take the clock meanwhile.
const LEAP: u64 = 1000;

pub struct Trial {
    disk: SimulatedDisk,
    settings: Settings,
    db: Mutex<Option<Database>>,
    ledger: Mutex<Ledger>,
}

impl Trial {
    pub fn new(disk: &SimulatedDisk, settings: Settings) -> Self {
        Self { disk: disk.clone(), settings, db: Mutex::default(), ledger: Mutex::default() }
    }

    /// Plays `script` until a fault strikes, and for `overrun` steps more.
    pub fn play(&self, script: Script, overrun: usize) -> Verdict {
        self.play_as(0, script, overrun)
    }

    fn play_as(&self, writer: u8, script: Script, overrun: usize) -> Verdict {
        let mut steps_left = overrun;
        for &step in script {
            if self.disk.struck().is_some() {
                let Some(fewer) = steps_left.checked_sub(1) else { break };
                steps_left = fewer;
            }
            self.excusing_faults(self.take(writer, step, overrun))?;
        }
        Ok(())
    }

    /// A fault may make any call fail, but only with an error that tells of the disk.
    pub fn excusing_faults(&self, verdict: Verdict) -> Verdict {
        match verdict {
            Err(Violation::Unexplained(
                Error::Io { .. } | Error::Halted { .. } | Error::OutcomeUnknown { .. },
            )) if self.disk.struck().is_some() => Ok(()),
            other => other,
        }
    }

    fn take(&self, writer: u8, step: Step, overrun: usize) -> Verdict {
        let db = &self.opened()?;
        let ahead = || Timestamp::new(db.snapshot().timestamp().get() + LEAP);
        match step {
            Step::Commit => self.commit(db, writer, None)?,
            Step::CommitAhead => self.commit(db, writer, Some(ahead()))?,
            Step::BeginAhead => self.shown(db.begin_at(ahead())?.snapshot_timestamp()),
            Step::Waste => waste_timestamp(db)?,
            Step::Sync => self.making_durable(|| db.sync())?,
            Step::Checkpoint => db.checkpoint()?,
            Step::Backup => self.back_up(db)?,
            Step::Look => self.look(db)?,
            Step::Recall => self.recall(db)?,
            Step::Close => self.close()?,
            Step::Together(scripts) => thread::scope(|scope| {
                let start =
                    |(writer, script)| scope.spawn(move || self.play_as(writer, script, overrun));
                let threads: Vec<_> = (0..).zip(scripts.iter().copied()).map(start).collect();
                threads.into_iter().try_for_each(|thread| thread.join().unwrap())
            })?,
        }
        // The clock that a snapshot shows stands for all the commits below it.
        self.shown(db.snapshot().timestamp());
        Ok(())
    }

    fn opened(&self) -> Verdict<Database> {
        let mut slot = self.db.lock();
        if let Some(db) = &*slot {
            return Ok(db.clone());
        }
        let db = self.settings.configure(builder(&self.disk)).open(DIR)?;
        let mut ledger = self.ledger.lock();
        ledger.reopened_at(db.snapshot().timestamp())?;
        for &name in &ledger.tables {
            job::has_table(&db, name)?.then_some(()).ok_or(Violation::LostTable(name))?;
        }
        Ok(slot.insert(db).clone())
    }

    pub fn close(&self) -> Verdict {
        let db = self.db.lock().take();
        db.map_or(Ok(()), |db| self.making_durable(|| db.close()))
    }

    pub fn kill(&self) {
        self.disk.kill();
        self.db.lock().take();
    }

    fn commit(&self, db: &Database, writer: u8, chosen: Option<Timestamp>) -> Verdict {
        let job = self.ledger.lock().next_job(writer);
        let mut tx = db.begin();
        self.shown(tx.snapshot_timestamp());
        job.stage(db, &mut tx)?;
        self.ledger.lock().tables.extend(job.tables());
        let outcome = match chosen {
            Some(ct) => tx.commit_at(ct),
            None => tx.commit(),
        };
        if let Err(Error::OutcomeUnknown { .. }) = outcome {
            self.ledger.lock().enter(Trail::last_applied(), job)?;
        }
        let ct = outcome?;
        self.shown(ct.next());
        let mut ledger = self.ledger.lock();
        ledger.returned = ledger.returned.max(ct.next());
        ledger.enter(ct, job)
    }

    /// Notes that the database has let the commits below `clock` be known.
    fn shown(&self, clock: Timestamp) {
        if self.settings.durability == Durability::Sync {
            self.ledger.lock().promise(clock);
        }
    }

    /// If `call` succeeds, every commit that returned before it is acknowledged.
    fn making_durable(&self, call: impl FnOnce() -> crate::Result<()>) -> Verdict {
        let returned = self.ledger.lock().returned;
        call()?;
        self.ledger.lock().promise(returned);
        Ok(())
    }

    fn look(&self, db: &Database) -> Verdict {
        let returned = self.ledger.lock().returned;
        let snapshot = db.snapshot();
        let at = snapshot.timestamp();
        if at < returned {
            return Err(Violation::Stale { at, returned });
        }
        self.shown(at);
        self.read(db, &snapshot)
    }

    fn recall(&self, db: &Database) -> Verdict {
        let at = match self.settings.retention {
            Retention::Timestamps(count) => db.snapshot().timestamp().back(count),
            Retention::Everything => self.ledger.lock().midpoint(),
            _ => return Ok(()),
        };
        self.read(db, &db.snapshot_at(at)?)
    }

    fn read(&self, db: &Database, snapshot: &Snapshot) -> Verdict {
        let tables = self.ledger.lock().tables.clone();
        let contents = Contents::read(db, snapshot, &tables)?;
        self.ledger.lock().sightings.push((snapshot.timestamp(), contents));
        Ok(())
    }

    fn back_up(&self, db: &Database) -> Verdict {
        let (number, owed) = {
            let ledger = self.ledger.lock();
            (ledger.backups.len(), ledger.returned)
        };
        let path = Path::new(BACKUP_DIR).join(number.to_string());
        let outcome = db.backup(&path);
        self.ledger.lock().backups.push(Backup { path, owed, is_finished: outcome.is_ok() });
        Ok(outcome?)
    }

    /// Checks the database, the backups, and whatever was seen and is still unchecked.
    pub fn audit(&self) -> Verdict {
        self.play(&[Step::Look, Step::Recall], 0)?;
        let backups = self.ledger.lock().backups.clone();
        backups.iter().try_for_each(|backup| self.check_backup(backup))?;
        self.ledger.lock().check_sightings()
    }

    fn check_backup(&self, Backup { path, owed, is_finished }: &Backup) -> Verdict {
        let copy = match builder(&self.disk).open(path) {
            Err(Error::MissingFile { .. }) if !is_finished => return Ok(()),
            opened => opened?,
        };
        let snapshot = copy.snapshot();
        let clock = snapshot.timestamp();
        // One that was stopped before its first file is a directory with no database in it.
        if clock < *owed && (*is_finished || clock > Timestamp::ZERO) {
            return Err(Violation::Lost { clock, safe: *owed });
        }
        self.read(&copy, &snapshot)
    }
}

fn waste_timestamp(db: &Database) -> Verdict {
    let mut tx = db.begin();
    job::stage_overflow(db, &mut tx)?;
    match tx.commit() {
        Err(Error::Overflow { .. }) => Ok(()),
        Err(other) => Err(other.into()),
        Ok(_) => Err(Violation::AcceptedOverflow),
    }
}
