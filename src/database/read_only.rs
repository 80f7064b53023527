//! Looking at a directory that another process may have open.

use std::path::Path;

use super::{Builder, Database};
use crate::Result;
use crate::sync::Arc;

impl Database {
    /// Opens the database in the directory `path` for reading, with the default settings, whether or
    /// not it is open elsewhere.
    ///
    /// ```
    /// # use anabranch::{Database, Error, types::Counter};
    /// # let dir = tempfile::tempdir().unwrap();
    /// let db = Database::open(&dir)?;
    /// let hits = db.table::<String, Counter>("hits")?;
    /// db.write(|tx| tx.incr(&hits, "/", 1))?;
    ///
    /// let reader = Database::open_read_only(&dir)?;
    /// db.write(|tx| tx.incr(&hits, "/", 1))?;
    /// let seen = reader.table::<String, Counter>("hits")?;
    /// assert_eq!(reader.snapshot().get(&seen, "/")?, Some(1));
    /// assert!(matches!(reader.write(|tx| tx.incr(&seen, "/", 1)), Err(Error::ReadOnly)));
    /// # Ok::<(), anabranch::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As [`Builder::open_read_only`].
    pub fn open_read_only(path: impl AsRef<Path>) -> Result<Self> {
        Self::builder().open_read_only(path)
    }
}

impl Builder {
    /// Opens the database in the directory `path` for reading. It may be open elsewhere, have crashed, or
    /// be on a full or read-only disk. Nothing there is changed or locked.
    ///
    /// The handle shows a prefix of the durable commits, with all that were durable before the call, and
    /// never any later one: open it again to see more. Deadlines go on passing. It keeps the files open,
    /// so those that a checkpoint removes take up space until it is closed.
    ///
    /// Committing a write, moving the clock and [`checkpoint`](Database::checkpoint) give
    /// [`ReadOnly`](crate::Error::ReadOnly), and opening a table that does not exist gives
    /// [`NoSuchTable`](crate::Error::NoSuchTable). The store and the retention apply to this handle alone.
    ///
    /// # Errors
    ///
    /// As [`open`](Self::open), but never `Locked`. A directory with no database gives
    /// [`MissingFile`](crate::Error::MissingFile). If the writer replaces the files during each of many
    /// attempts, it is [`Io`](crate::Error::Io) of the kind `ResourceBusy`.
    pub fn open_read_only(self, path: impl AsRef<Path>) -> Result<Database> {
        let path = path.as_ref();
        let open = self.start_read_only(path).inspect_err(
            |cause| tracing::error!(directory = %path.display(), %cause, "cannot open"),
        )?;
        Ok(Database(Arc::new(open)))
    }
}
