//! Measurements that run in a fresh process, where no earlier one has warmed or fragmented the
//! heap. Each prints one number.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Result, bail, ensure};
use serde::{Deserialize, Serialize};

use crate::data::Data;
use crate::engines::{Config, Engine, Setup, WithEngine};
use crate::harness::usage::resident_bytes;

/// Keys that the commits under an old snapshot update.
pub const UPDATED_KEYS: u64 = 1_000;

#[derive(Debug, Serialize, Deserialize)]
pub enum Probe {
    /// Resident bytes that an engine in memory takes for this many entries.
    Footprint { engine: String, entries: u64, ordered: bool },
    /// Resident bytes that this many commits add while one old snapshot stays open.
    OldSnapshot { engine: String, commits: u64 },
    /// Seconds to open a directory and read from it. All entries must then carry `stamp`.
    Reopen { engine: String, dir: OsString, entries: u64, stamp: u64 },
}

impl Probe {
    /// Runs in a child process.
    pub fn ask(&self) -> Result<f64> {
        let child = Command::new(std::env::current_exe()?)
            .args(["probe", &serde_json::to_string(self)?])
            .stderr(Stdio::inherit())
            .output()?;
        ensure!(child.status.success(), "{self:?} ended with {}", child.status);
        Ok(std::str::from_utf8(&child.stdout)?.trim().parse()?)
    }

    /// The child's side of [`Self::ask`].
    pub fn answer(request: &str) -> Result<()> {
        let figure = match serde_json::from_str(request)? {
            Self::Footprint { engine, entries, ordered } => {
                let config =
                    Config { ordered, ..Config::new(Setup::named(&engine)?, Path::new("")) };
                config.open_for(Footprint { before: resident_bytes()?, entries })?
            }
            Self::OldSnapshot { engine, commits } => match Setup::named(&engine)? {
                Setup::MEMORY => super::old_snapshot::growth(commits)?,
                #[cfg(feature = "baseline")]
                crate::engines::baseline::MEMORY => super::baseline::old_snapshot::growth(commits)?,
                _ => bail!("{engine} is not anabranch in memory"),
            },
            Self::Reopen { engine, dir, entries, stamp } => {
                let dir = PathBuf::from(dir);
                let config = Config::new(Setup::named(&engine)?, &dir);
                config.open_for(Reopen { start: Instant::now(), entries, stamp })?
            }
        };
        println!("{figure}");
        Ok(())
    }
}

struct Footprint {
    before: f64,
    entries: u64,
}

impl WithEngine for Footprint {
    type Output = f64;

    fn call<E: Engine>(self, engine: E) -> Result<f64> {
        // Small transactions, so that their freed buffers are not mistaken for data.
        engine.preload(Data::Values, self.entries, 100)?;
        engine.verify(self.entries, 0)?;
        let bytes = resident_bytes()? - self.before;
        exit_without_dropping(engine);
        Ok(bytes)
    }
}

struct Reopen {
    start: Instant,
    entries: u64,
    stamp: u64,
}

impl WithEngine for Reopen {
    type Output = f64;

    fn call<E: Engine>(self, engine: E) -> Result<f64> {
        engine.read_stamp(0)?;
        let seconds = self.start.elapsed().as_secs_f64();
        engine.verify(self.entries, self.stamp)?;
        exit_without_dropping(engine);
        Ok(seconds)
    }
}

/// Freeing millions of entries takes seconds, and closing could change the files between rounds.
fn exit_without_dropping(engine: impl Engine) {
    std::mem::forget(engine);
}
