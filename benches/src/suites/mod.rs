//! The measurements, one module for each subcommand or family of them.

pub mod growth;
pub mod memory;
pub mod ordered;
pub mod probe;
pub mod recovery;
mod sweep;
pub mod tables;
pub mod tail;
pub mod tasks;
pub mod throughput;
mod throughput_targets;
pub mod values;

const MIB: f64 = (1 << 20) as f64;
