//! What an old snapshot keeps in memory while later commits overwrite its keys.

use std::path::Path;

use anyhow::{Result, ensure};

use super::revision::{self, Anabranch, stored_key};
use crate::data::{self, Data};
use crate::engines::{Config, Engine, present};
use crate::harness::usage::resident_bytes;
use crate::suites::probe::UPDATED_KEYS;

/// In resident bytes.
pub fn growth(commits: u64) -> Result<f64> {
    let engine = Anabranch::open(Config::new(revision::MEMORY, Path::new("")))?;
    engine.load(Data::Values, 0..UPDATED_KEYS)?;
    let old = engine.db.snapshot();
    let before = resident_bytes()?;
    let passes = commits / UPDATED_KEYS;
    engine.rewrite(UPDATED_KEYS, passes)?;
    let growth = resident_bytes()? - before;
    engine.verify(UPDATED_KEYS, passes)?;
    for index in 0..UPDATED_KEYS {
        let value = present(old.get(&engine.values, &stored_key(index))?)?;
        ensure!(data::stamp_of(index, &value.0)? == 0, "the old snapshot shows a later write");
    }
    Ok(growth)
}
