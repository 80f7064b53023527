//! What a database asks of the replica that it is.

use std::pin::Pin;

use serde::{Deserialize, Serialize};

use crate::time::Time;
use crate::{Result, Stats, Timestamp};

/// It ends within the replica's timeout.
pub(crate) type Verdict<'a> = Pin<Box<dyn Future<Output = Result<Timestamp>> + Send + 'a>>;

/// A table that a replica has the types for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Declared {
    pub name: String,
    pub data_type: String,
    pub is_ordered: bool,
}

#[cfg_attr(not(feature = "replica"), allow(dead_code, reason = "only a replica has a log"))]
pub(crate) enum Request {
    /// A whole record.
    Transaction(Vec<u8>),
    /// The same from the sweeper, which tries again anyway. So nobody waits long for it.
    Sweep(Vec<u8>),
    /// It creates the table, if there is none.
    Declare(Declared),
    Drop(String),
    /// It changes nothing.
    Barrier,
}

pub(crate) trait Link: Send + Sync {
    /// Appends to the log, and ends once this replica has applied that.
    fn submit(&self, request: Request) -> Verdict<'_>;

    /// Ends once the clock is at or past `timestamp`.
    fn wait_for(&self, timestamp: Timestamp) -> Verdict<'_>;

    /// Every version that a snapshot from here on would read must stay.
    fn history_start(&self) -> Timestamp;

    fn log_time(&self) -> Time;

    /// The deadlines up to this are ours to sweep. The others are left a while to another replica.
    fn sweep_time(&self, present: Time) -> Time;

    /// Publishes a snapshot, and trims the log.
    fn checkpoint(&self) -> Result<()>;

    fn check_health(&self) -> Result<()>;

    fn report(&self, stats: &mut Stats);

    fn runs_on_this_thread(&self) -> bool;

    /// Lets the commits in flight end, and then the replica's threads.
    fn leave(&self);
}
