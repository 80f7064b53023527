//! Runs a workload on one thread, so that a test can then doctor its state.

use std::slice;

use anabranch::{Isolation, Transaction};

use super::{Client, Clock, Workload};
use crate::failure::Result;
use crate::settings::{Level, Tables};

pub struct Rig<W: Workload> {
    pub workload: W,
    pub client: Client,
    pub notes: W::Notes,
    pub auditor: W::Auditor,
}

impl<W: Workload> Rig<W> {
    /// A workload that has taken no step yet.
    pub fn populated() -> Self {
        let clock = Clock::default();
        let db = clock.builder().in_memory();
        let workload = W::open(&db, Tables::Plain, 1).unwrap();
        workload.populate(&db).unwrap();
        let client = Client::new(&db, &clock, Level::Causal, 1, 0);
        Self { workload, client, notes: Default::default(), auditor: Default::default() }
    }

    /// A workload that has run for a while, and passes every check.
    pub fn healthy() -> Self {
        let mut rig = Self::populated();
        for _ in 0..10 {
            (0..20).try_for_each(|_| rig.step()).unwrap();
            rig.audit().unwrap();
        }
        rig.settle().unwrap();
        rig
    }

    /// Commits something that the workload knows nothing of.
    pub fn doctor(&self, edit: impl Fn(&W, &mut Transaction) -> anabranch::Result<()>) {
        self.client.db.transact(Isolation::Causal, |tx| edit(&self.workload, tx)).unwrap();
    }

    pub fn step(&mut self) -> Result<()> {
        self.workload.step(&mut self.client, &mut self.notes)
    }

    pub fn audit(&mut self) -> Result<()> {
        self.workload.audit(&mut self.client, &mut self.auditor)
    }

    pub fn settle(&self) -> Result<()> {
        let end = self.client.db.snapshot();
        self.workload.settle(&end, slice::from_ref(&self.notes), &self.auditor)
    }
}
