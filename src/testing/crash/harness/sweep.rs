//! One trial for each operation of a script.
//!
//! ```text
//! script, up to the fault ── ending ── [aftermath, up to a second fault ── ending] ──
//!     aftermath ── power failure ── audit
//! ```
//!
//! The appender is a thread of its own, so which operation is the n-th can differ a little between
//! runs. The rest of a trial follows from its seed.

use std::collections::BTreeSet;
use std::fmt::Write;

use fastrand::Rng;

use super::script::{AFTERMATH, Script, Settings};
use super::{Trial, Verdict, Violation};
use crate::testing::simulated_disk::{Fault, SimulatedDisk, Survival, SyncSite};

/// A script goes on for up to this many steps after its fault, so that some commits follow it and
/// yet no later checkpoint repairs everything.
const MAX_OVERRUN: usize = 6;

/// How the process stops.
#[derive(Clone, Copy, Debug)]
pub enum Ending {
    Close,
    Kill,
    PowerFailure(Survival),
}

impl Ending {
    pub const ALL: [Self; 4] = [
        Self::Close,
        Self::Kill,
        Self::PowerFailure(Survival::Nothing),
        Self::PowerFailure(Survival::Random),
    ];
}

#[derive(Clone, Copy)]
pub struct Sweep {
    pub settings: Settings,
    pub script: Script,
    pub fault: Fault,
    pub ending: Ending,
    /// One operation in this many is struck.
    pub stride: usize,
    pub seed: u64,
    /// Syncs from here do nothing.
    pub ignored_site: Option<SyncSite>,
}

/// A fault, the number of operations that it spares, and what follows it.
#[derive(Clone, Copy, Debug)]
struct Blow {
    fault: Fault,
    spared: usize,
    ending: Ending,
}

impl Sweep {
    pub fn new(settings: Settings, script: Script, fault: Fault, ending: Ending) -> Self {
        Self { settings, script, fault, ending, stride: 1, seed: 0, ignored_site: None }
    }

    /// Strikes the script's operations in turn, and returns how many there were.
    pub fn run(&self) -> Verdict<usize> {
        let mut points = 0;
        for blow in self.blows() {
            if !self.strike(&[blow])? {
                break;
            }
            points += 1;
        }
        Ok(points)
    }

    /// For each of those operations, strikes in turn every operation of the recovery that follows
    /// and of the commits after it. Returns the number of pairs.
    pub fn run_into_recovery(&self, fault: Fault) -> Verdict<usize> {
        let mut points = 0;
        for first in self.blows() {
            let points_before = points;
            for spared in 0.. {
                let ending = Ending::ALL[(first.spared + spared) % Ending::ALL.len()];
                if !self.strike(&[first, Blow { fault, spared, ending }])? {
                    break;
                }
                points += 1;
            }
            if points == points_before {
                break;
            }
        }
        Ok(points)
    }

    /// The places from which a trial with no fault syncs.
    pub fn sync_sites(&self) -> Verdict<BTreeSet<SyncSite>> {
        let disk = SimulatedDisk::new(self.seed);
        let never = Blow { fault: self.fault, spared: usize::MAX, ending: self.ending };
        self.run_trial(&disk, &[never], &mut Rng::with_seed(self.seed), &mut String::new())?;
        Ok(disk.sync_sites())
    }

    fn blows(&self) -> impl Iterator<Item = Blow> {
        let first = Rng::with_seed(self.seed).usize(..self.stride);
        let blow = |spared| Blow { fault: self.fault, spared, ending: self.ending };
        (first..).step_by(self.stride).map(blow)
    }

    /// Runs one trial, and says whether every blow found an operation to strike.
    fn strike(&self, blows: &[Blow]) -> Verdict<bool> {
        let seed = blows.iter().fold(self.seed, |seed, blow| seed << 12 ^ blow.spared as u64);
        let mut rng = Rng::with_seed(seed);
        let disk = SimulatedDisk::new(rng.u64(..));
        self.ignored_site.inspect(|site| disk.ignore_syncs_from(site));
        let mut story = format!("{:?}, seed {}", self.settings, self.seed);
        self.run_trial(&disk, blows, &mut rng, &mut story)
            .map_err(|violation| Violation::At { point: story, violation: violation.into() })
    }

    fn run_trial(
        &self,
        disk: &SimulatedDisk,
        blows: &[Blow],
        rng: &mut Rng,
        story: &mut String,
    ) -> Verdict<bool> {
        let trial = Trial::new(disk, self.settings);
        let mut all_struck = true;
        for (blow, script) in blows.iter().zip([self.script, AFTERMATH]) {
            disk.inject(blow.fault, blow.spared, |_| true);
            let played = trial.play(script, rng.usize(..=MAX_OVERRUN)).and_then(|()| {
                let closed = if let Ending::Close = blow.ending { trial.close() } else { Ok(()) };
                trial.excusing_faults(closed)
            });
            trial.kill();
            write!(story, "; {blow:?} at {:?}", disk.struck()).unwrap();
            played?;
            all_struck &= disk.struck().is_some();
            match blow.ending {
                Ending::PowerFailure(survival) => disk.fail_power(survival),
                Ending::Close | Ending::Kill => disk.restart(),
            }
            // Memory may run short at any time.
            if rng.u8(..4) == 0 {
                disk.evict();
            }
        }
        trial.play(AFTERMATH, 0)?;
        trial.kill();
        disk.fail_power(if rng.bool() { Survival::Nothing } else { Survival::Random });
        trial.audit().map(|()| all_struck)
    }
}
