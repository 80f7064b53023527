//! Runs one workload on one engine, times it and checks what it left behind.

mod contender;
mod latency;
mod timing;
mod worker;
mod workload;

pub use self::contender::{Sample, enter};
pub use self::latency::{Latencies, PERCENTILES, Sampler};
pub use self::timing::{Run, run_together, settle};
pub use self::workload::Workload;
