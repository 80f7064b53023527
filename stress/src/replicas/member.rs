//! A replica process. It reports each commit before and after, and obeys the lines on its input.

use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, SystemTime};

use anabranch::{Error, Isolation, Timestamp};
use fastrand::Rng;
use serde::{Deserialize, Serialize};

use super::shop::Shop;
use crate::elle::record::{Outcome, Step, invent, take_steps};
use crate::failure::Result;
use crate::output::print_line;
use crate::settings::rng_for;
use crate::threads::in_parallel;

const TRADERS: usize = 3;
/// Between list transactions and between audits, which keeps the history within the checker's reach.
const PAUSE: Duration = Duration::from_millis(25);
/// More than there are ever processes.
const NUMBERS_PER_TICK: u64 = 1 << 12;

#[derive(Serialize, Deserialize)]
pub struct Job {
    pub urls: String,
    pub directory: Option<PathBuf>,
    /// No other process of the run has it.
    pub process: usize,
    pub seed: u64,
    pub began: SystemTime,
}

#[derive(Serialize, Deserialize)]
pub enum Report {
    /// A writer is about to trade, or has been answered.
    Trade {
        writer: u64,
        outcome: Outcome,
        timestamp: Option<Timestamp>,
    },
    /// The same for a transaction on the lists, in Elle's form.
    Lists {
        process: usize,
        outcome: Outcome,
        at: SystemTime,
        steps: serde_json::Value,
    },
    Stopped,
    Digest(u64),
}

fn report(report: &Report) -> Result<()> {
    print_line(serde_json::to_string(report)?)
}

/// The first line of input stops the work, and the second asks for the digest.
pub fn main(job: &Job) -> Result<()> {
    let shop = Shop::join(&job.urls, job.directory.as_deref())?;
    static IS_STOPPING: AtomicBool = AtomicBool::new(false);
    thread::spawn(|| {
        let _ = io::stdin().read_line(&mut String::new());
        IS_STOPPING.store(true, Ordering::Relaxed);
    });
    in_parallel(TRADERS + 3, |place, alarm| {
        let mut rng = rng_for(job.seed, job.process * 100 + place);
        while !alarm.is_raised() && !IS_STOPPING.load(Ordering::Relaxed) {
            match place.checked_sub(TRADERS) {
                None => trade(&shop, (job.process * TRADERS + place) as u64, &mut rng)?,
                Some(0) => outcome_of(&shop.guarded(&mut rng)).map(drop)?,
                Some(1) => append(&shop, job, &mut rng)?,
                Some(_) => shop.inspect().inspect(|()| thread::sleep(PAUSE))?,
            }
        }
        Ok(())
    })?;
    shop.db.catch_up()?;
    report(&Report::Stopped)?;
    io::stdin().read_line(&mut String::new())?;
    shop.db.catch_up()?;
    report(&Report::Digest(shop.digest()?))?;
    Ok(shop.db.close()?)
}

/// No fault here lasts as long as the timeout, so `Unavailable` is a failure too. An outcome is unknown only to a
/// replica that the log has left behind.
fn outcome_of(answer: &anabranch::Result<Timestamp>) -> Result<Outcome> {
    match answer {
        Ok(_) => Ok(Outcome::Ok),
        Err(Error::Conflict { .. } | Error::Insufficient { .. }) => Ok(Outcome::Fail),
        Err(Error::OutcomeUnknown { cause, .. }) if matches!(**cause, Error::Diverged { .. }) => {
            Ok(Outcome::Info)
        }
        Err(other) => Err(other.clone().into()),
    }
}

fn trade(shop: &Shop, writer: u64, rng: &mut Rng) -> Result<()> {
    report(&Report::Trade { writer, outcome: Outcome::Invoke, timestamp: None })?;
    match shop.trade(writer, rng) {
        Err(conflict @ Error::Conflict { .. }) => Err(conflict.into()),
        answer => {
            report(&Report::Trade { writer, outcome: outcome_of(&answer)?, timestamp: answer.ok() })
        }
    }
}

fn append(shop: &Shop, job: &Job, rng: &mut Rng) -> Result<()> {
    // All processes are at the same keys at the same time, and each has its own elements.
    let tick = job.began.elapsed().unwrap_or_default().as_millis() as u64 / 8;
    let mut steps = invent(tick, rng);
    for step in &mut steps {
        if let Step::Append { element, .. } = step {
            *element = *element * NUMBERS_PER_TICK + job.process as u64;
        }
    }
    let tell = |outcome, steps: &[Step]| {
        report(&Report::Lists {
            process: job.process,
            outcome,
            at: SystemTime::now(),
            steps: serde_json::to_value(steps)?,
        })
    };
    tell(Outcome::Invoke, &steps)?;
    // With this, a replica's transactions are in the order of real time.
    shop.db.catch_up()?;
    let (mut tx, mut taken) = (shop.db.begin_with(Isolation::Serializable), steps.clone());
    take_steps(&mut tx, &shop.lists, &mut taken)?;
    let outcome = outcome_of(&tx.commit())?;
    tell(outcome, if outcome == Outcome::Ok { &taken } else { &steps })?;
    thread::sleep(PAUSE);
    Ok(())
}
