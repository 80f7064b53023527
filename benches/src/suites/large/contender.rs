//! An engine's process and directory, as the suite drives them.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use super::protocol::{Job, Opened, Request, Settings, Turn};
use crate::cli::Options;
use crate::engines::Product;
use crate::harness::child::{Child, Role};
use crate::harness::usage::{disk_bytes, with_peak_disk_bytes};
use crate::suites::sweep::flush_files;

pub const DISK_PERIOD: Duration = Duration::from_millis(100);

/// All that was measured of one engine.
pub struct Outcome {
    pub product: Product,
    pub turns: Vec<(Job, Turn)>,
    pub peak_disk_bytes: f64,
    pub final_disk_bytes: f64,
    /// One for each round, of anabranch only.
    pub reopenings: Vec<Opened>,
}

pub struct Contender<'a> {
    options: &'a Options,
    settings: Settings,
    outcome: Outcome,
    child: Child,
    /// Last, so that it is removed after the process has ended.
    dir: TempDir,
}

impl<'a> Contender<'a> {
    pub fn start(options: &'a Options, settings: Settings) -> Result<Self> {
        let (product, dir) = (settings.product, options.scratch()?);
        let mut child = Child::spawn(Role::Large, dir.path())?;
        let _: Opened =
            child.ask(&settings).with_context(|| format!("cannot open {}", product.label()))?;
        let outcome = Outcome {
            product,
            turns: Vec::new(),
            peak_disk_bytes: 0.0,
            final_disk_bytes: 0.0,
            reopenings: Vec::new(),
        };
        Ok(Self { options, settings, outcome, child, dir })
    }

    pub fn take_turn(&mut self, job: Job) -> Result<()> {
        let name = self.settings.product.label();
        // Or the kernel would write the previous engine's pages back during this turn.
        flush_files(self.options)?;
        let (process, dir) = (self.child.id(), self.dir.path());
        let ask = || self.child.ask::<Turn>(&Request::Run(job));
        let (turn, peak) = with_peak_disk_bytes(process, dir, DISK_PERIOD, ask)
            .with_context(|| format!("{name} failed at {job:?}"))?;
        eprintln!(
            "large: {name}, {job:?}: {} in {:.2} s, idle after {:.2} more",
            turn.operations, turn.seconds, turn.deferred_seconds
        );
        self.outcome.turns.push((job, turn));
        self.outcome.peak_disk_bytes = self.outcome.peak_disk_bytes.max(peak);
        self.outcome.final_disk_bytes = disk_bytes(process, dir);
        Ok(())
    }

    /// Ends the process and removes the directory, after reopening it if it is anabranch's.
    pub fn finish(mut self) -> Result<Outcome> {
        if self.settings.product == Product::Anabranch {
            let digest = self.child.ask(&Request::Close).context("cannot close anabranch")?;
            let reopen = || self.reopen(digest).context("cannot reopen anabranch");
            self.outcome.reopenings = self.options.each_round(reopen)?;
        }
        Ok(self.outcome)
    }

    fn reopen(&self, digest: u64) -> Result<Opened> {
        let mut child = Child::spawn(Role::Large, self.dir.path())?;
        let opened = child.ask(&self.settings)?;
        ensure!(child.ask::<u64>(&Request::Digest)? == digest, "some keys are out of date");
        Ok(opened)
    }
}
