//! What a database counts.

use std::time::Duration;

use crate::Error;
use crate::sync::{Ordering, Striped, Tally};

/// A database's figures at about one moment, from [`Database::stats`](crate::Database::stats).
///
/// Counts start from zero at each opening. It implements `Serialize`, for a metrics route.
#[derive(Clone, Debug, Default, PartialEq, serde::Serialize)]
#[non_exhaustive]
pub struct Stats {
    /// Commits that took a timestamp and were not refused, with those that removed overdue keys.
    pub commits: u64,
    /// Commits that were refused, by cause. Each attempt of `transact` counts.
    pub refusals: Refusals,
    /// Keys that are present, in the tables that have been opened.
    pub keys: u64,
    /// Versions that those tables hold, deletions included. It falls to `keys`
    /// when nothing needs the past.
    pub versions: u64,
    /// Snapshots and transactions that are open.
    pub open_snapshots: u64,
    /// How long the oldest of them has been open, to within about 0.1 s.
    pub oldest_snapshot_age: Option<Duration>,
    /// Bytes in the journal's segments.
    pub journal_bytes: u64,
    /// Bytes in the current checkpoint, with its increments.
    pub checkpoint_bytes: u64,
    /// Batches that the journal has synced.
    pub syncs: u64,
    /// The mean number of commits in one of those batches, or zero before the first.
    pub commits_per_sync: f64,
    /// Checkpoints written.
    pub checkpoints: u64,
    /// Checkpoints that failed. The journal keeps growing until one succeeds.
    pub failed_checkpoints: u64,
    /// Present on a replica. There `commits` counts those of every replica, and `checkpoints` the snapshots
    /// that this one has published or saved.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replica: Option<ReplicaStats>,
}

/// How a replica stands with its log.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct ReplicaStats {
    /// The number of the last message that it has applied.
    pub position: u64,
    /// Messages that it knows of and has yet to apply. It asks every second.
    pub lag: u64,
    /// How long it is since the log last gave it a message or answered it.
    pub silence: Duration,
    /// Its commits that wait to be sent, or for their verdict.
    pub in_flight: u64,
    /// Messages in the log.
    pub log_messages: u64,
    /// Their bytes.
    pub log_bytes: u64,
    /// The replicas that the log counts as live.
    pub members: u64,
    /// Whether it has stopped following the log, and so refuses writes.
    pub is_halted: bool,
}

/// Refused commits, by the [`Error`] that they returned.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Refusals {
    /// [`Error::Conflict`].
    pub conflict: u64,
    /// [`Error::Insufficient`].
    pub insufficient: u64,
    /// [`Error::Overflow`].
    pub overflow: u64,
    /// [`Error::Rejected`].
    pub rejected: u64,
    /// [`Error::Inversion`] and [`Error::BeforeSnapshot`].
    pub timestamp: u64,
    /// Any other error.
    pub other: u64,
    /// [`Error::Exceeded`].
    pub exceeded: u64,
}

/// A change in what a store holds.
#[derive(Clone, Copy, Default)]
pub(crate) struct Growth {
    pub keys: i64,
    pub versions: i64,
}

impl std::iter::Sum for Growth {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        let add = |sum: Self, part: Self| Self {
            keys: sum.keys + part.keys,
            versions: sum.versions + part.versions,
        };
        parts.fold(Self::default(), add)
    }
}

impl Growth {
    /// Counts a new version of a key.
    #[inline]
    pub fn add_version(&mut self, was_present: bool, is_present: bool) {
        self.keys += i64::from(is_present) - i64::from(was_present);
        self.versions += 1;
    }
}

/// The counts that every commit changes. Only one thread writes them, so it needs no locked
/// instruction. They wrap: one thread may take away what another added.
#[derive(Debug, Default)]
pub(crate) struct OwnCounts([Tally; 3]);

impl OwnCounts {
    #[inline]
    pub fn count_commit(&self, growth: Growth) {
        self.add([1, growth.keys.cast_unsigned(), growth.versions.cast_unsigned()]);
    }

    pub fn absorb(&self, other: &Self) {
        self.add(other.read());
    }

    #[inline]
    fn add(&self, changes: [u64; 3]) {
        for (tally, change) in self.0.iter().zip(changes) {
            tally.store(tally.load(Ordering::Relaxed).wrapping_add(change), Ordering::Relaxed);
        }
    }

    fn read(&self) -> [u64; 3] {
        self.0.each_ref().map(|tally| tally.load(Ordering::Relaxed))
    }
}

/// The rarer counts, striped so that threads do not contend for them.
#[derive(Default)]
pub(crate) struct Counters(Striped<Stripe>);

#[derive(Default)]
struct Stripe {
    keys: Tally,
    versions: Tally,
    conflict: Tally,
    insufficient: Tally,
    overflow: Tally,
    rejected: Tally,
    timestamp: Tally,
    other: Tally,
    exceeded: Tally,
}

impl Counters {
    /// Counts what loading or collection did.
    pub fn count_growth(&self, growth: Growth) {
        let stripe = self.0.local();
        stripe.keys.fetch_add(growth.keys.cast_unsigned(), Ordering::Relaxed);
        stripe.versions.fetch_add(growth.versions.cast_unsigned(), Ordering::Relaxed);
    }

    pub fn count_refusal(&self, error: &Error) {
        let stripe = self.0.local();
        let tally = match error {
            Error::Conflict { .. } => &stripe.conflict,
            Error::Insufficient { .. } => &stripe.insufficient,
            Error::Exceeded { .. } => &stripe.exceeded,
            Error::Overflow { .. } => &stripe.overflow,
            Error::Rejected { .. } => &stripe.rejected,
            Error::Inversion { .. } | Error::BeforeSnapshot { .. } => &stripe.timestamp,
            _ => &stripe.other,
        };
        tally.fetch_add(1, Ordering::Relaxed);
    }

    /// Statistics with these counts and `own`, and nothing else, filled in.
    pub fn read(&self, own: &OwnCounts) -> Stats {
        let sum = |tally: fn(&Stripe) -> &Tally| {
            let counts = self.0.iter().map(|stripe| tally(stripe).load(Ordering::Relaxed));
            counts.fold(0, u64::wrapping_add)
        };
        // The counts are not read at one instant, so a total can be briefly negative.
        let total =
            |own: u64, shared| own.wrapping_add(shared).cast_signed().max(0).cast_unsigned();
        let [commits, keys, versions] = own.read();
        Stats {
            commits,
            keys: total(keys, sum(|stripe| &stripe.keys)),
            versions: total(versions, sum(|stripe| &stripe.versions)),
            refusals: Refusals {
                conflict: sum(|stripe| &stripe.conflict),
                insufficient: sum(|stripe| &stripe.insufficient),
                overflow: sum(|stripe| &stripe.overflow),
                rejected: sum(|stripe| &stripe.rejected),
                timestamp: sum(|stripe| &stripe.timestamp),
                other: sum(|stripe| &stripe.other),
                exceeded: sum(|stripe| &stripe.exceeded),
            },
            ..Stats::default()
        }
    }
}
