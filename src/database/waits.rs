//! Waiting until a replica shows what the others have done.

use super::Database;
use crate::engine::Request;
use crate::sync::block_on;
use crate::{Result, Timestamp};

impl Database {
    /// Waits until this replica shows the commit or the snapshot that gave any replica `timestamp`. A
    /// database that is no replica returns at once.
    ///
    /// Pass the timestamp along with a client's requests, and it reads its own writes on any replica.
    ///
    /// # Errors
    ///
    /// [`Unavailable`](crate::Error::Unavailable) after the replica's timeout,
    /// [`Halted`](crate::Error::Halted) or [`Closed`](crate::Error::Closed).
    pub fn wait_for(&self, timestamp: impl Into<Timestamp>) -> Result<()> {
        block_on(self.wait_for_async(timestamp.into()))
    }

    /// As [`wait_for`](Self::wait_for), without blocking the thread.
    pub async fn wait_for_async(&self, timestamp: impl Into<Timestamp>) -> Result<()> {
        let Some(link) = self.core().link() else { return Ok(()) };
        self.core().check_owner()?;
        link.wait_for(timestamp.into()).await.map(drop)
    }

    /// Waits until this replica shows every commit that had returned on any, which takes as long as a
    /// commit. A database that is no replica returns at once.
    ///
    /// # Errors
    ///
    /// As [`wait_for`](Self::wait_for).
    pub fn catch_up(&self) -> Result<()> {
        block_on(self.catch_up_async())
    }

    /// As [`catch_up`](Self::catch_up), without blocking the thread.
    pub async fn catch_up_async(&self) -> Result<()> {
        let Some(link) = self.core().link() else { return Ok(()) };
        self.core().check_open()?;
        link.submit(Request::Barrier).await.map(drop)
    }
}
