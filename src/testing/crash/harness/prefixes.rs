//! A sweep for a short script of any kind of step, after each of which all the contents are known.

use std::fmt::Debug;

use super::Ending;
use crate::testing::crash::fixture::{DIR, builder, cut_power};
use crate::testing::simulated_disk::{Fault, SimulatedDisk};
use crate::{Builder, Database, Error, Result};

/// It must be durable when it returns.
pub type Step<'a> = &'a dyn Fn(&Database) -> Result<()>;

pub struct Prefixes<'a, T> {
    pub settings: &'a dyn Fn(Builder) -> Builder,
    /// In an earlier run, which no fault strikes.
    pub prepare: Step<'a>,
    /// Each with what [`observe`](Self::observe) gives after it.
    pub steps: &'a [(Step<'a>, T)],
    pub at_first: T,
    pub observe: &'a dyn Fn(&Database) -> T,
}

impl<T: PartialEq + Debug> Prefixes<'_, T> {
    /// Strikes each operation with each fault, and requires every step that returned to be recovered,
    /// and the one that failed to be whole or absent.
    pub fn sweep(&self) {
        let prepared = SimulatedDisk::new(0);
        (self.prepare)(&self.open(&prepared).unwrap()).unwrap();
        for fault in Fault::ALL {
            let strike =
                |&spared: &usize| self.strike(&prepared.fork(spared as u64), fault, spared);
            let points = (0..).take_while(strike).count();
            assert!(points > 2, "{fault:?} struck {points} times");
        }
    }

    fn open(&self, disk: &SimulatedDisk) -> Result<Database> {
        (self.settings)(builder(disk)).open(DIR)
    }

    /// Returns whether the fault found an operation to strike.
    fn strike(&self, disk: &SimulatedDisk, fault: Fault, spared: usize) -> bool {
        let db = self.open(disk).unwrap();
        disk.inject(fault, spared, |_| true);
        let (mut before, mut failed) = (&self.at_first, None);
        for (step, after) in self.steps {
            match step(&db) {
                Ok(()) => before = after,
                Err(error) => {
                    failed = Some((error, after));
                    break;
                }
            }
        }
        let was_struck = disk.struck().is_some();
        disk.kill();
        drop(db);
        match Ending::ALL[spared % Ending::ALL.len()] {
            Ending::PowerFailure(survival) => disk.fail_power(survival),
            Ending::Close | Ending::Kill => disk.restart(),
        }
        let or_else = match &failed {
            Some((Error::OutcomeUnknown { .. }, after)) if was_struck => after,
            Some((Error::Io { .. } | Error::Halted { .. }, _)) if was_struck => before,
            Some((error, _)) => panic!("{fault:?} after {spared}: {error}"),
            None => before,
        };

        // No table is open for this checkpoint, which must therefore go by the bytes.
        let db = self.open(disk).unwrap();
        db.checkpoint().unwrap();
        let found = (self.observe)(&db);
        assert!(
            [before, or_else].contains(&&found),
            "{fault:?} after {spared}: {found:?}, {failed:?}"
        );
        cut_power(disk, db);
        assert_eq!((self.observe)(&self.open(disk).unwrap()), found, "{fault:?} after {spared}");
        was_struck
    }
}
