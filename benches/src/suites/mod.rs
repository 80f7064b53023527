//! The measurements, one module for each subcommand or family of them.
//!
//! Those that call anabranch's own interface reach it only as `super::revision`, so that they can
//! also be compiled for an earlier one.

#[cfg(feature = "baseline")]
pub mod baseline;
pub mod expiry;
pub mod growth;
pub mod large;
pub mod memory;
mod old_snapshot;
pub mod ordered;
pub mod probe;
pub mod recovery;
mod sweep;
pub mod tables;
pub mod tail;
pub mod tasks;
pub mod throughput;
mod throughput_targets;
pub mod truncation;
pub mod values;

use anyhow::Result;

use crate::cli::Options;
use crate::engines::anabranch as revision;
use crate::report::Report;

pub type Suite = fn(&Options) -> Result<Report>;

const MIB: f64 = (1 << 20) as f64;
