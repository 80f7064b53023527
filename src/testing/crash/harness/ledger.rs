//! What the database has said, and so what it owes.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use super::job::{Contents, Job};
use super::{Verdict, Violation};
use crate::Timestamp;

#[derive(Default)]
pub struct Ledger {
    /// Every commit that returned, or whose outcome is unknown, and that no recovery has undone.
    commits: BTreeMap<Timestamp, Job>,
    /// Just past the last commit that returned.
    pub returned: Timestamp,
    /// No recovery may come back with a lower clock.
    safe: Timestamp,
    /// Those whose creation has returned.
    pub tables: BTreeSet<&'static str>,
    /// What snapshots showed. A commit may show before its writer has entered it here, so they are
    /// checked later.
    pub sightings: Vec<(Timestamp, Contents)>,
    pub backups: Vec<Backup>,
    jobs_begun: BTreeMap<u8, u32>,
}

#[derive(Clone)]
pub struct Backup {
    pub path: PathBuf,
    /// It must hold the commits below this.
    pub owed: Timestamp,
    pub is_finished: bool,
}

impl Ledger {
    pub fn next_job(&mut self, writer: u8) -> Job {
        let begun = self.jobs_begun.entry(writer).or_default();
        *begun += 1;
        Job { writer, number: *begun - 1 }
    }

    pub fn enter(&mut self, ct: Timestamp, job: Job) -> Verdict {
        self.commits.insert(ct, job).map_or(Ok(()), |_| Err(Violation::ReusedTimestamp(ct)))
    }

    /// Notes a promise that the commits below `clock` are durable.
    pub fn promise(&mut self, clock: Timestamp) {
        self.safe = self.safe.max(clock);
    }

    /// Takes in an opening that found the clock at `clock`. What it found must now stay.
    pub fn reopened_at(&mut self, clock: Timestamp) -> Verdict {
        self.check_sightings()?;
        if clock < self.safe {
            return Err(Violation::Lost { clock, safe: self.safe });
        }
        self.commits.split_off(&clock);
        (self.safe, self.returned) = (clock, clock);
        Ok(())
    }

    /// The timestamp of the commit in the middle of the history.
    pub fn midpoint(&self) -> Timestamp {
        self.commits.keys().nth(self.commits.len() / 2).copied().unwrap_or_default()
    }

    /// Call it while no commit is under way.
    pub fn check_sightings(&mut self) -> Verdict {
        self.sightings.drain(..).try_for_each(|(at, found)| {
            let expected = Contents::after(self.commits.range(..at).map(|(_, job)| *job));
            if found == expected {
                return Ok(());
            }
            Err(Violation::NotAPrefix { at, found: found.into(), expected: expected.into() })
        })
    }
}
