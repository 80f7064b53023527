//! The choices that a user makes for a database or a transaction.

use std::time::Duration;

/// Which concurrent commits make a transaction's own commit fail with
/// [`Error::Conflict`](crate::Error::Conflict).
///
/// At every level a transaction reads one snapshot and commits atomically, and one that wrote
/// nothing is never refused. Two transactions are *concurrent* if neither's snapshot shows the other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Isolation {
    /// Concurrent updates merge. Only a write to the same [`Register`](crate::types::Register) key
    /// conflicts. A decision made on what was read may be out of date by the commit.
    #[default]
    Causal,
    /// A write to any key that this transaction wrote conflicts, so no update is lost. Two
    /// transactions may still each write what the other only read (write skew).
    Snapshot,
    /// A write to any key or range that this transaction read conflicts, as does one to a key that
    /// it wrote other than by commuting effects. Blind `incr` and `add` still never conflict.
    Serializable,
}

/// When a commit reaches the disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Durability {
    /// A commit returns, and shows in snapshots, only once it is synced. A crash loses nothing that
    /// was acknowledged or seen. Concurrent commits share one sync.
    #[default]
    Sync,
    /// A commit returns at once and is synced within about this interval. A crash, of the process
    /// or the machine, loses the commits of about the last interval, each of them whole.
    /// [`sync`](crate::Database::sync) and a clean close lose nothing.
    Periodic(Duration),
}

/// How far back [`snapshot_at`](crate::Database::snapshot_at) and
/// [`begin_at`](crate::Database::begin_at) reach.
///
/// A snapshot that is already open keeps what it needs whatever the setting. The map store holds
/// all retained versions in memory, and the journal store the position of each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Retention {
    /// Only the present.
    #[default]
    Latest,
    /// This many timestamps behind the present. A commit uses one.
    Timestamps(u64),
    /// Any timestamp that was the present within at least this long.
    For(Duration),
    /// The whole history, from when this was chosen. Nothing is collected or checkpointed away.
    Everything,
}

/// Where lookups find their values. Both stores write the same files and obey the same rules.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum StoreKind {
    /// All values in memory, with the journal read only on opening.
    #[default]
    Map,
    /// Values on disk: memory holds the keys, the position of each version and a bounded cache.
    /// Unless a retention is named too, it keeps [`Retention::Everything`].
    Journal,
}
