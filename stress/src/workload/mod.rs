//! The workloads, each with invariants that hold exactly, whatever the scheduling.

mod bank;
mod client;
mod clock;
mod commit_times;
mod counters;
mod feed;
mod leases;
mod limiter;
mod overdraft;
mod page;
mod phantoms;
mod readers;
#[cfg(test)]
mod rig;
mod sets;
mod skew;
mod timestamps;

use std::collections::BTreeMap;

use anabranch::types::{Balance, DataType};
use anabranch::{Database, Snapshot, Table};
use clap::ValueEnum;
use serde::{Deserialize, Serialize};

pub use client::{Client, Meter};
pub use clock::Clock;

use crate::failure::Result;
use crate::settings::{Level, Tables, display_as_argument};

/// Workers repeat [`step`](Self::step) while one more thread repeats [`audit`](Self::audit).
pub trait Workload: Sync + Sized {
    /// What one worker remembers of its acknowledged commits.
    type Notes: Default + Send;
    /// What the auditing thread remembers.
    type Auditor: Default + Send;

    /// Opens the tables, and writes nothing.
    fn open(db: &Database, tables: Tables, workers: usize) -> Result<Self>;

    fn populate(&self, _db: &Database) -> Result<()> {
        Ok(())
    }

    fn step(&self, client: &mut Client, notes: &mut Self::Notes) -> Result<()>;

    /// Checks what must hold in every snapshot. Workers call it now and then too, because among many
    /// threads the auditor seldom gets a core.
    fn inspect(&self, _snapshot: &Snapshot) -> Result<()> {
        Ok(())
    }

    fn audit(&self, client: &mut Client, _auditor: &mut Self::Auditor) -> Result<()> {
        self.inspect(&client.db.snapshot())
    }

    /// The last audit, after the workers have stopped. It lets go of any snapshot.
    fn last_audit(&self, client: &mut Client, auditor: &mut Self::Auditor) -> Result<()> {
        self.audit(client, auditor)
    }

    /// Checks the final state, both before the database is closed and after it is reopened.
    fn settle(&self, end: &Snapshot, _: &[Self::Notes], _: &Self::Auditor) -> Result<()> {
        self.inspect(end)
    }
}

/// Something to do with a workload whose type is chosen at run time.
pub trait Driver {
    type Output;

    fn drive<W: Workload>(self) -> Self::Output;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    Bank,
    Counters,
    Overdraft,
    Timestamps,
    Chosen,
    Sets,
    Readers,
    Page,
    Feed,
    Limiter,
    Leases,
    Skew,
    Phantoms,
}
display_as_argument!(Kind);

impl Kind {
    /// The weakest level at which the invariants hold.
    pub fn needs(self) -> Level {
        match self {
            Self::Skew | Self::Phantoms => Level::Serializable,
            _ => Level::Causal,
        }
    }

    pub fn runs_on(self, tables: Tables) -> bool {
        self != Self::Phantoms || tables == Tables::Ordered
    }

    pub fn run_by<D: Driver>(self, driver: D) -> D::Output {
        match self {
            Self::Bank => driver.drive::<bank::Bank>(),
            Self::Counters => driver.drive::<counters::Counters>(),
            Self::Overdraft => driver.drive::<overdraft::Overdraft<Balance>>(),
            Self::Timestamps => driver.drive::<timestamps::Issued>(),
            Self::Chosen => driver.drive::<timestamps::Chosen>(),
            Self::Sets => driver.drive::<sets::Sets>(),
            Self::Readers => driver.drive::<readers::Readers>(),
            Self::Page => driver.drive::<page::Page>(),
            Self::Feed => driver.drive::<feed::Replication>(),
            Self::Limiter => driver.drive::<limiter::Limiter>(),
            Self::Leases => driver.drive::<leases::Leases>(),
            Self::Skew => driver.drive::<skew::Skew>(),
            Self::Phantoms => driver.drive::<phantoms::Phantoms>(),
        }
    }
}

/// All of `table` at `snapshot`.
pub fn contents<D: DataType>(
    snapshot: &Snapshot,
    table: &Table<u64, D>,
) -> Result<BTreeMap<u64, D::Value>> {
    Ok(snapshot.iter(table)?.collect::<Result<_, _>>()?)
}
