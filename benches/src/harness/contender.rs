//! An engine that is loaded for one workload and timed on it repeatedly.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use serde::Serialize;
use tempfile::TempDir;

use super::timing::{Run, process_cpu_time};
use super::worker::Worker;
use super::{Latencies, Workload, run_together, settle};
use crate::data::{Data, KEYS, key, scatter};
use crate::engines::{Aborts, Config, Engine, Setup, WithEngine};

/// One timed run.
#[derive(Clone, Debug, Serialize)]
pub struct Sample {
    pub commits: u64,
    pub aborts: Aborts,
    pub seconds: f64,
    /// Processor time that background threads used after the run, which `seconds` leaves out.
    pub deferred_seconds: f64,
    #[serde(rename = "microseconds")]
    pub latencies: Latencies,
}

impl Sample {
    /// Call it as the run ends. It waits for `finish`, and then for the background threads.
    pub fn after(run: Run, aborts: Aborts, finish: impl FnOnce() -> Result<()>) -> Result<Self> {
        let stopped = process_cpu_time();
        finish()?;
        settle();
        Ok(Self {
            commits: run.steps,
            aborts,
            seconds: run.elapsed.as_secs_f64(),
            deferred_seconds: (process_cpu_time() - stopped).as_secs_f64(),
            latencies: run.latencies,
        })
    }
}

/// Erases the engine's type outside the timed loop.
pub trait Contender {
    fn run(&mut self, threads: usize, duration: Duration) -> Result<Sample>;

    /// Checks every record against what all the runs so far committed.
    fn audit(&self) -> Result<()>;
}

/// Opens an engine in `dir` and preloads it for `workload`.
pub fn enter(setup: Setup, workload: Workload, dir: TempDir) -> Result<Box<dyn Contender>> {
    let path = dir.path().to_owned();
    let serializable = workload == Workload::TransferSerializable;
    Config { setup, dir: &path, ordered: workload.scans(), serializable }
        .open_for(Preload { workload, dir })
}

struct Preload {
    workload: Workload,
    dir: TempDir,
}

impl WithEngine for Preload {
    type Output = Box<dyn Contender>;

    fn call<E: Engine>(self, engine: E) -> Result<Self::Output> {
        let Self { workload, dir } = self;
        let data = workload.data();
        // In one transaction: several would leave LMDB a long free list that slows every commit.
        engine.preload(data, KEYS, KEYS)?;
        let loaded = Loaded { engine, workload, workers: Vec::new(), runs: 0, _dir: dir };
        // Reading everything also fills the engine's caches.
        loaded.audit()?;
        Ok(Box::new(loaded))
    }
}

struct Loaded<E> {
    engine: E,
    workload: Workload,
    workers: Vec<Worker>,
    runs: u64,
    /// Last, so that it is removed after the engine has closed.
    _dir: TempDir,
}

/// Chooses the transaction outside the loop, so that each loop is compiled for its own.
fn time<E: Engine>(
    engine: &E,
    workload: Workload,
    workers: &mut [Worker],
    duration: Duration,
) -> Result<Run> {
    use Workload::*;
    let updates = |percent| {
        move |w: &mut Worker| match w.chance(percent) {
            true => w.write(engine, Worker::zipf),
            false => w.read(engine, Worker::zipf),
        }
    };
    match workload {
        Read => run_together(workers, duration, |w| w.read(engine, Worker::uniform)),
        Transfer | TransferSerializable => run_together(workers, duration, |w| w.transfer(engine)),
        Hot | HotDurable => run_together(workers, duration, |w| w.increment(engine)),
        Durable => run_together(workers, duration, |w| w.write(engine, Worker::uniform)),
        Mixed | YcsbA => run_together(workers, duration, updates(50)),
        YcsbB => run_together(workers, duration, updates(5)),
        YcsbC => run_together(workers, duration, updates(0)),
        YcsbD => run_together(workers, duration, |w| {
            if w.chance(5) { w.insert(engine) } else { w.read(engine, Worker::latest) }
        }),
        YcsbE => run_together(workers, duration, |w| {
            if w.chance(5) { w.insert(engine) } else { w.scan_popular(engine) }
        }),
        YcsbF => run_together(workers, duration, |w| {
            if w.chance(50) { w.modify(engine) } else { w.read(engine, Worker::zipf) }
        }),
        Tpcc1 | Tpcc4 => bail!("this workload has its own tables"),
    }
}

impl<E: Engine> Contender for Loaded<E> {
    fn run(&mut self, threads: usize, duration: Duration) -> Result<Sample> {
        self.workers.extend((self.workers.len() as u64..threads as u64).map(Worker::new));
        self.runs += 1;
        let workers = &mut self.workers[..threads];
        workers.iter_mut().for_each(|worker| worker.start_run(self.runs));
        let run = time(&self.engine, self.workload, workers, duration)?;
        let aborts = workers.iter().map(|worker| worker.aborts).sum();
        let sample = Sample::after(run, aborts, || self.engine.finish_writing())?;
        workers.iter().try_for_each(|worker| worker.check_last_write(&self.engine))?;
        Ok(sample)
    }

    fn audit(&self) -> Result<()> {
        let data = self.workload.data();
        let mut ledger = 0_u64;
        for index in 0..KEYS {
            let amount = match data {
                Data::Values => self.engine.read_stamp(index)?,
                _ => self.engine.read_integer(data, &key(index))?.cast_unsigned(),
            };
            ledger = ledger.wrapping_add(scatter(index).wrapping_mul(amount));
        }
        // Blind writes overwrite stamps rather than add to them, so have no ledger.
        if data != Data::Values || self.workload == Workload::YcsbF {
            let expected = self.workers.iter().fold(0, |sum, w| w.ledger.wrapping_add(sum));
            ensure!(ledger == expected, "the stored numbers differ from what was committed");
        }
        let mut inserted = self.workers.iter().flat_map(|worker| worker.inserted.clone());
        inserted.try_for_each(|index| self.engine.read_stamp(index).map(drop))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engines::maps::LockedMap;

    /// A sound engine after one transaction of `workload`'s kind.
    fn after(
        workload: Workload,
        step: impl Fn(&mut Worker, &LockedMap) -> Result<()>,
    ) -> Loaded<LockedMap> {
        let dir = TempDir::new().unwrap();
        let engine = LockedMap::open(Config::new(Setup::MUTEX, dir.path())).unwrap();
        let data = workload.data();
        engine.preload(data, KEYS, KEYS).unwrap();
        let mut worker = Worker::new(0);
        worker.start_run(1);
        step(&mut worker, &engine).unwrap();
        Loaded { engine, workload, workers: vec![worker], runs: 1, _dir: dir }
    }

    #[test]
    fn the_audit_notices_a_lost_addition() {
        for loaded in [
            after(Workload::Transfer, Worker::transfer),
            after(Workload::Hot, Worker::increment),
            after(Workload::YcsbF, Worker::modify),
        ] {
            loaded.audit().unwrap();
            loaded.engine.load(loaded.workload.data(), 0..KEYS).unwrap();
            assert!(loaded.audit().is_err(), "{:?}", loaded.workload);
        }
    }

    #[test]
    fn a_lost_write_is_noticed() {
        let loaded = after(Workload::Mixed, |worker, engine| worker.write(engine, |_| 5));
        loaded.workers[0].check_last_write(&loaded.engine).unwrap();
        loaded.engine.load(Data::Values, 5..6).unwrap();
        assert!(loaded.workers[0].check_last_write(&loaded.engine).is_err());
    }
}
