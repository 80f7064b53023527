//! What the suite and an engine's process say to each other.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::engines::Product;
use crate::harness::records::LARGE_VALUE_BYTES;

/// The first request, which an [`Opened`] answers.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Settings {
    pub product: Product,
    pub keys: u64,
    pub cache_bytes: usize,
    pub threads: u64,
}

impl Settings {
    pub fn live_bytes(&self) -> f64 {
        self.keys as f64 * LARGE_VALUE_BYTES as f64
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Opened {
    pub seconds: f64,
    pub peak_resident_bytes: f64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Request {
    /// Answered by a [`Turn`].
    Run(Job),
    /// Answered by the digest of what the store holds.
    Digest,
    /// Answered, once the store has closed, by the digest of what it must hold.
    Close,
}

/// What all the threads do together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Job {
    Load,
    CheckAll,
    Read(Duration),
    Overwrite(Duration),
    /// This many overwrites.
    Sustain(u64),
}

impl Job {
    pub fn writes(self) -> bool {
        !matches!(self, Self::CheckAll | Self::Read(_))
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Turn {
    /// Values read or written.
    pub operations: u64,
    pub seconds: f64,
    /// From the last operation until all was synced and background work had ended.
    pub deferred_seconds: f64,
    /// Processor time used since the previous turn, while other engines had theirs.
    pub stray_seconds: f64,
    pub written_bytes: f64,
    /// Since the process began.
    pub peak_resident_bytes: f64,
    pub latency_counts: Vec<(u64, u64)>,
}
