//! The one error type.

use std::path::{Path, PathBuf};
use std::{fmt, io};

use crate::codec::{self, Copies, Encoded, EncodedBuf, Subject};
use crate::sync::{Arc, surviving_panics};
use crate::{Limit, Retention, Timestamp};

/// The result of a database operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation failed.
///
/// A commit that returns any error but [`OutcomeUnknown`](Self::OutcomeUnknown) has changed nothing.
/// [`is_retryable`](Self::is_retryable) says whether running the transaction again can help.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A concurrent transaction committed a write that this one's isolation level does not allow, or a key
    /// that this one guards has expired.
    #[error(
        "table `{table}`: a concurrent transaction committed first, or a key expired; run this one again"
    )]
    #[non_exhaustive]
    Conflict {
        /// Where the two met.
        table: String,
        #[doc(hidden)]
        key: HiddenKey,
    },

    /// The commit would have left a [`Balance`](crate::types::Balance) below zero.
    #[error("table `{table}`: the commit would leave a balance below zero")]
    #[non_exhaustive]
    Insufficient {
        /// The balance's table.
        table: String,
        #[doc(hidden)]
        key: HiddenKey,
    },

    /// A counter or balance would have left the range of `i64`.
    #[error("table `{table}`: the value would overflow")]
    #[non_exhaustive]
    Overflow {
        /// The counter's table.
        table: String,
        #[doc(hidden)]
        key: HiddenKey,
    },

    /// A user-defined data type refused the new state.
    #[error("table `{table}`: the update was rejected: {reason}")]
    #[non_exhaustive]
    Rejected {
        /// The table of that type.
        table: String,
        /// What the type gave as its reason.
        reason: &'static str,
        #[doc(hidden)]
        key: HiddenKey,
    },

    /// The chosen commit timestamp is already taken, or lies inside a snapshot that may be in use.
    #[error("cannot commit at {requested}: the clock has already reached {clock}")]
    #[non_exhaustive]
    Inversion {
        /// The timestamp asked for.
        requested: Timestamp,
        /// The lowest that would have been granted.
        clock: Timestamp,
    },

    /// The chosen commit timestamp is below the transaction's own snapshot.
    #[error("cannot commit at {requested}, before the transaction's own snapshot at {snapshot}")]
    #[non_exhaustive]
    BeforeSnapshot {
        /// The timestamp asked for.
        requested: Timestamp,
        /// The transaction's snapshot.
        snapshot: Timestamp,
    },

    /// The chosen timestamp would move the clock past [`Timestamp::MAX_CHOSEN`].
    #[error("timestamp {requested} is above the highest that a caller may choose, 2^62")]
    #[non_exhaustive]
    TimestampTooLarge {
        /// The timestamp asked for.
        requested: Timestamp,
    },

    /// A snapshot was asked for at a timestamp that the clock has not reached.
    #[error("timestamp {requested} is in the future: the clock is at {clock}")]
    #[non_exhaustive]
    FutureSnapshot {
        /// The timestamp asked for.
        requested: Timestamp,
        /// The present.
        clock: Timestamp,
    },

    /// A snapshot was asked for further back than the [`Retention`] setting reaches, or is
    /// older than the migration of the table that it was to read.
    #[error(
        "timestamp {requested} is no longer retained: the oldest is {oldest}; \
         `Builder::retention` keeps more"
    )]
    #[non_exhaustive]
    SnapshotTooOld {
        /// The timestamp asked for.
        requested: Timestamp,
        /// The oldest that could be read.
        oldest: Timestamp,
    },

    /// Something exceeds one of the stated limits.
    #[error("table `{table}`: over the limit of {limit}")]
    #[non_exhaustive]
    TooLarge {
        /// The table being written or opened.
        table: String,
        /// Which limit.
        limit: Limit,
    },

    /// The table exists with another data type.
    #[error("table `{table}` holds `{stored}`, but was opened as `{requested}`")]
    #[non_exhaustive]
    TypeMismatch {
        /// The table's name.
        table: String,
        /// The type that it has.
        stored: String,
        /// The type asked for.
        requested: &'static str,
    },

    /// The table has the right data type, but this `Database` already has it open with another key
    /// or payload type.
    #[error(
        "table `{table}` is already open as `{open_as}`, so cannot also be `{requested}` until the database is reopened"
    )]
    #[non_exhaustive]
    AlreadyOpen {
        /// The table's name.
        table: String,
        /// The Rust types that it has, for people to read.
        open_as: String,
        /// Those asked for.
        requested: String,
    },

    /// A table handle was used with a database other than the one that opened it.
    #[error("table `{table}` belongs to another database, or to an earlier opening of this one")]
    #[non_exhaustive]
    ForeignTable {
        /// The table's name.
        table: String,
    },

    /// The `Serialize` code of a key or value failed, or what it wrote would not read back.
    #[error("table `{table}`: cannot encode a key or value: {cause}")]
    #[non_exhaustive]
    Encode {
        /// The table being written.
        table: String,
        /// What went wrong.
        cause: CodecError,
    },

    /// A stored key or value does not decode as the table's Rust types. The data is untouched.
    ///
    /// The message says where the row is stored, and [`key`](Self::key) gives its key.
    #[error(
        "table `{table}`: what is stored does not fit the table's Rust types, and is untouched: \
         {cause}"
    )]
    #[non_exhaustive]
    Decode {
        /// The table being read.
        table: String,
        /// What went wrong.
        cause: CodecError,
    },

    /// The operating system reported a failure.
    #[error("cannot {action} {path}: {cause}")]
    #[non_exhaustive]
    Io {
        /// A verb for what was being done, for people to read.
        action: &'static str,
        /// The file or directory.
        path: PathBuf,
        /// What the system said.
        cause: Arc<io::Error>,
    },

    /// The journal failed while this commit was on its way to the disk, or a replica sent it and did not
    /// hear back. In the end it is either wholly there or wholly absent. Running it again may apply it twice.
    #[error("the commit may or may not be durable: {cause}")]
    #[non_exhaustive]
    OutcomeUnknown {
        /// What failed.
        cause: Box<Error>,
    },

    /// The journal has failed, or a replica cannot follow its log, so this `Database` refuses writes.
    /// Reads go on.
    #[error("{}: {cause}", halt_and_remedy(cause))]
    #[non_exhaustive]
    Halted {
        /// What failed.
        cause: Box<Error>,
    },

    /// Data that is known to have been synced is damaged. Nothing was changed.
    #[error("{path} {}", damage_and_remedy(path, *offset))]
    #[non_exhaustive]
    Corrupt {
        /// The damaged file.
        path: PathBuf,
        /// Where the damaged batch or record starts.
        offset: u64,
    },

    /// A file that the database needs is not in its directory.
    #[error("{path} is missing")]
    #[non_exhaustive]
    MissingFile {
        /// The file.
        path: PathBuf,
    },

    /// The directory holds a file that has no place there. Nothing was written.
    #[error("{path} is in the way: {}", why_in_the_way(path))]
    #[non_exhaustive]
    ForeignFile {
        /// The first such file.
        path: PathBuf,
    },

    /// The directory was written in a format that this release does not know. Nothing was written.
    #[error("{path} is in format {found}, and this release reads up to format {supported}")]
    #[non_exhaustive]
    UnsupportedFormat {
        /// The file that says so.
        path: PathBuf,
        /// The directory's format version.
        found: u32,
        /// The newest that this release reads.
        supported: u32,
    },

    /// The directory is open in this process or another.
    #[error("{path} is already open, in this process or another")]
    #[non_exhaustive]
    Locked {
        /// The directory.
        path: PathBuf,
    },

    /// No longer returned: the journal store takes every retention.
    #[error("the journal store keeps the whole history, so its retention cannot be {retention:?}")]
    #[non_exhaustive]
    UnsupportedRetention {
        /// The retention asked for.
        retention: Retention,
    },

    /// A [`Feed`](crate::Feed) fell too far behind and has ended. Watch again from a new snapshot.
    #[error("table `{table}`: the feed fell behind and has ended; watch the table again")]
    #[non_exhaustive]
    Lagged {
        /// The watched table.
        table: String,
    },

    /// The database has been closed or dropped.
    #[error("the database is closed")]
    Closed,

    /// The handle was inherited through `fork`. Its directory still belongs to the parent.
    #[error("the database belongs to the parent of this forked process; open it after the fork")]
    Forked,

    /// [`insert`](crate::Transaction::insert) found the key present.
    #[error("table `{table}`: the key is already there")]
    #[non_exhaustive]
    Exists {
        /// The key's table.
        table: String,
        #[doc(hidden)]
        key: HiddenKey,
    },

    /// The commit would have raised a key above the limit of [`incr_up_to`](crate::Transaction::incr_up_to).
    #[error("table `{table}`: the commit would raise a key above its limit of {limit}")]
    #[non_exhaustive]
    Exceeded {
        /// The key's table.
        table: String,
        /// The lowest limit that the transaction gave.
        limit: i64,
        #[doc(hidden)]
        key: HiddenKey,
    },

    /// The handle's table has been dropped, renamed or migrated since it was opened.
    #[error("table `{table}` has been dropped, renamed or migrated; open it again")]
    #[non_exhaustive]
    StaleTable {
        /// The name under which it was opened.
        table: String,
    },

    /// There is no table with this name.
    #[error("there is no table `{table}`")]
    #[non_exhaustive]
    NoSuchTable {
        /// The name.
        table: String,
    },

    /// A table cannot be renamed to the name of another.
    #[error("there is already a table `{table}`")]
    #[non_exhaustive]
    NameTaken {
        /// The name.
        table: String,
    },

    /// The table is being [migrated](crate::Database::migrate), and until that ends can only be read.
    #[error("table `{table}` is being migrated")]
    #[non_exhaustive]
    Migrating {
        /// The table's name.
        table: String,
    },

    /// A [migration](crate::Database::migrate) gave two old rows one new key.
    #[error("table `{table}`: the migration gives two rows the same key")]
    #[non_exhaustive]
    KeyCollision {
        /// The table's name.
        table: String,
        #[doc(hidden)]
        key: HiddenKey,
    },

    /// The database was opened only for reading.
    #[error("the database is open only for reading")]
    ReadOnly,

    /// A replica did not hear from its log in time. Nothing was sent, so it is safe to try again.
    #[error("the replica's log is unavailable: {cause}")]
    #[non_exhaustive]
    Unavailable {
        /// The last failure, or else the timeout.
        cause: Box<Error>,
    },

    /// A replica's log failed, or refused a request.
    #[error("cannot {action}: {cause}")]
    #[non_exhaustive]
    Log {
        /// What was being done, for people to read.
        action: &'static str,
        /// What the client or the server said.
        cause: Arc<dyn std::error::Error + Send + Sync>,
    },

    /// This replica has not declared the table as it needs to, or a write was refused because another
    /// has not.
    #[error("table `{table}` is not declared{}", who_lacks_it(*elsewhere))]
    #[non_exhaustive]
    Undeclared {
        /// The table's name.
        table: String,
        /// Whether it is another replica that lacks it. The write then succeeds once that one has
        /// declared it or left.
        elsewhere: bool,
    },

    /// A replica does not offer this.
    #[error("a replica does not offer `{operation}`")]
    #[non_exhaustive]
    Unsupported {
        /// The method's name.
        operation: &'static str,
    },

    /// A replica and its log do not agree.
    #[cfg(feature = "replica")]
    #[error("at position {position} of the log: {cause}")]
    #[non_exhaustive]
    Diverged {
        /// The number of the message at which that showed.
        position: u64,
        /// How they differ.
        cause: Divergence,
    },
}

/// The file that marks a directory as a replica's.
pub(crate) const REPLICA_FILE: &str = "anabranch.replica";

fn damage_and_remedy(file: &Path, offset: u64) -> String {
    if file.ends_with(REPLICA_FILE) {
        "holds no intact snapshot; use another replica's directory, or a backup".to_owned()
    } else {
        format!("is corrupt at byte {offset}; restore a backup, or try `anabranch salvage`")
    }
}

fn halt_and_remedy(cause: &Error) -> &'static str {
    match cause {
        #[cfg(feature = "replica")]
        Error::Diverged { .. } => {
            "the replica refuses writes; back it up before you stop it, as it may have the only copy of some commits"
        }
        _ => "writes are refused until the database is reopened",
    }
}

fn who_lacks_it(elsewhere: bool) -> &'static str {
    if elsewhere {
        " by another replica, which is running or has only just been killed"
    } else {
        ", or not as ordered, by this replica"
    }
}

fn why_in_the_way(file: &Path) -> &'static str {
    if file.ends_with(REPLICA_FILE) {
        "this is a replica's directory, which only a replica can use"
    } else {
        "a new database needs an empty directory"
    }
}

/// How a replica and its log disagree.
#[cfg(feature = "replica")]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum Divergence {
    /// Messages are missing, and no snapshot covers them.
    #[error(
        "messages are missing, and no intact snapshot covers them; call `checkpoint` on a healthy replica"
    )]
    Gap,
    /// The log is that of another cluster, or has been made anew.
    #[error("the log belongs to another cluster, or has been made anew")]
    OtherCluster,
    /// The log has lost or changed a message that a replica had applied.
    #[error("the log has lost or changed a message that a replica had applied")]
    Rewritten,
    /// Another replica has applied other messages, or reached other results.
    #[error("another replica has applied other messages, or reached other results")]
    Hash,
    /// A message is damaged, or from a later release.
    #[error("the message is damaged, or from a later release")]
    Unreadable,
    /// The log is empty, but a snapshot or the replica's directory has data.
    #[error(
        "the log is empty, but a snapshot or the directory has data; seed a new cluster, whose replicas need new directories"
    )]
    LostLog,
    /// A seed was given for a log that has a cluster already.
    #[error(
        "the log has a cluster already, so it cannot be seeded; if that one lacks the data, seed a new log"
    )]
    AlreadyFounded,
}

impl Error {
    /// Whether running the same transaction again, from a new snapshot, is safe and may succeed.
    ///
    /// This is what [`transact`](crate::Database::transact) retries.
    pub fn is_retryable(&self) -> bool {
        matches!(self, Self::Conflict { .. })
    }

    /// The key that it is about, if its kind has one.
    pub(crate) fn hidden_key(&self) -> Option<&HiddenKey> {
        match self {
            Self::Conflict { key, .. }
            | Self::Insufficient { key, .. }
            | Self::Overflow { key, .. }
            | Self::Rejected { key, .. }
            | Self::Exists { key, .. }
            | Self::KeyCollision { key, .. }
            | Self::Exceeded { key, .. }
            | Self::Decode { cause: CodecError(_, key), .. } => Some(key),
            _ => None,
        }
    }

    /// Says which key it is about, if its kind has one. Call it with nothing held.
    #[cold]
    pub(crate) fn with_key(self, key: &dyn Subject) -> Self {
        self.with_key_keeping(key, &mut Copies::new())
    }

    /// The same, for a caller that may not drop a user's value yet.
    #[cold]
    pub(crate) fn with_key_keeping(mut self, subject: &dyn Subject, copies: &mut Copies) -> Self {
        if let Self::Conflict { key, .. }
        | Self::Insufficient { key, .. }
        | Self::Overflow { key, .. }
        | Self::Rejected { key, .. }
        | Self::Exists { key, .. }
        | Self::KeyCollision { key, .. }
        | Self::Exceeded { key, .. }
        | Self::Decode { cause: CodecError(_, key), .. } = &mut self
        {
            // A database with no files has never asked that its keys encode.
            let mut bytes = Vec::new();
            let encode = || codec::encode_keeping(&mut bytes, subject, false, None, copies).ok();
            let encoding = surviving_panics("a refusal", encode).flatten();
            *key = HiddenKey(encoding.map(|encoding| Encoded { encoding, bytes: &bytes }.to_buf()));
        }
        self
    }

    pub(crate) fn is_damage(&self) -> bool {
        matches!(self, Self::Corrupt { .. } | Self::MissingFile { .. })
    }

    /// Whether the disk, or this user's share of it, is full.
    pub(crate) fn is_lack_of_room(&self) -> bool {
        use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        matches!(self, Self::Io { cause, .. } if matches!(cause.kind(), StorageFull | QuotaExceeded | FileTooLarge))
    }

    /// A wait for a replica's log that ran out.
    #[cfg(feature = "replica")]
    pub(crate) fn timed_out() -> Self {
        Self::timed_out_trying("hear from the log")
    }

    #[cfg(feature = "replica")]
    pub(crate) fn timed_out_trying(action: &'static str) -> Self {
        Self::Log { action, cause: Arc::new(io::Error::from(io::ErrorKind::TimedOut)) }
    }

    /// For `map_err` on a call to the disk.
    pub(crate) fn io<'a>(action: &'static str, path: &'a Path) -> impl Fn(io::Error) -> Self + 'a {
        move |cause| Self::Io { action, path: path.to_owned(), cause: Arc::new(cause) }
    }
}

/// A key as it is stored. It is never shown, because keys can be secrets.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct HiddenKey(pub(crate) Option<EncodedBuf>);

impl fmt::Debug for HiddenKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("..")
    }
}

/// What serde said of a key or value that it could not encode or decode.
#[derive(Clone, PartialEq, Eq)]
pub struct CodecError(Box<str>, HiddenKey);

impl CodecError {
    pub(crate) fn new(cause: impl fmt::Display) -> Self {
        Self(cause.to_string().into(), HiddenKey(None))
    }

    /// Says which row it was.
    pub(crate) fn set_key(&mut self, key: Option<Encoded<'_>>) {
        self.1 = HiddenKey(key.map(Encoded::to_buf));
    }
}

impl fmt::Debug for CodecError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("CodecError").field(&self.0).finish()
    }
}

impl fmt::Display for CodecError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for CodecError {}
