//! Runs one workload on one engine, times it and checks what it left behind.

pub mod child;
mod contender;
mod latency;
pub mod records;
mod timing;
pub mod usage;
mod worker;
mod workload;

pub use self::contender::{Contender, Sample, enter};
pub use self::latency::{Latencies, PERCENTILES, Sampler};
pub use self::timing::{Run, process_cpu_time, run_together, settle};
pub use self::workload::Workload;
