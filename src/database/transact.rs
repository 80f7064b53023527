//! Running a closure as a transaction, again if it conflicts.

use std::time::Duration;

use super::Database;
use crate::engine::Turn;
use crate::sync::{random, thread, yield_to_executor};
use crate::{Error, Isolation, Result, Timestamp, Transaction};

/// The winner of a conflict has already committed, so the first retries only yield the core.
const YIELDING_RETRIES: u32 = 2;
/// After those, the wait is random and below a ceiling that doubles between these two.
const FIRST_BACKOFF: Duration = Duration::from_micros(20);
const LONGEST_BACKOFF: Duration = Duration::from_millis(5);

/// After this many it queues for a turn. Queueing sooner would put threads to sleep for bad luck.
const RETRIES_BEFORE_QUEUEING: u32 = 6;

/// What [`Database::try_transact`] gives on success.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Committed<T> {
    /// What the closure returned.
    pub value: T,
    /// What [`Transaction::commit`] returned.
    pub timestamp: Timestamp,
}

impl Database {
    /// Runs `body` in a transaction and commits it. After a conflict it backs off and runs `body`
    /// again on a new snapshot, so `body` should have no other side effects. A caller that
    /// keeps losing is given a turn, for which other commits to those tables wait. So none starves,
    /// unless `body` takes longer than the longest turn, eight seconds.
    ///
    /// To abort with an error of your own, use [`try_transact`](Self::try_transact).
    ///
    /// ```
    /// # use anabranch::{Database, Isolation, types::Register};
    /// # let db = Database::in_memory();
    /// let sequences = db.table::<String, Register<u64>>("sequences")?;
    /// let invoice = db.transact(Isolation::Serializable, |tx| {
    ///     let next = tx.get(&sequences, "invoice")?.unwrap_or(0) + 1;
    ///     tx.put(&sequences, "invoice", next)?;
    ///     Ok(next)
    /// })?;
    /// assert_eq!(invoice, 1);
    /// # Ok::<(), anabranch::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// An error from `body`, which aborts; a conflict, after
    /// [`max_attempts`](crate::Builder::max_attempts); or any other error from
    /// [`commit`](Transaction::commit), none of which is retried.
    #[inline]
    pub fn transact<T>(
        &self,
        isolation: Isolation,
        body: impl FnMut(&mut Transaction) -> Result<T>,
    ) -> Result<T> {
        self.try_transact(isolation, body).map(|committed| committed.value)
    }

    /// As [`transact`](Self::transact), but `body` may abort with an error of your own, and the
    /// commit timestamp is returned too.
    ///
    /// ```
    /// # use anabranch::{Database, Isolation, types::Register};
    /// #[derive(Debug)]
    /// enum SignUpError {
    ///     NameTaken,
    ///     Store(anabranch::Error),
    /// }
    ///
    /// impl From<anabranch::Error> for SignUpError {
    ///     fn from(error: anabranch::Error) -> Self {
    ///         Self::Store(error)
    ///     }
    /// }
    ///
    /// # let db = Database::in_memory();
    /// let users = db.table::<String, Register<u64>>("users")?;
    /// let sign_up = |name: &str, id| {
    ///     db.try_transact(Isolation::Snapshot, |tx| match tx.get(&users, name)? {
    ///         Some(_) => Err(SignUpError::NameTaken),
    ///         None => Ok(tx.put(&users, name, id)?),
    ///     })
    /// };
    /// assert!(sign_up("ada", 1)?.timestamp < db.snapshot().timestamp());
    /// assert!(matches!(sign_up("ada", 2), Err(SignUpError::NameTaken)));
    /// # Ok::<(), SignUpError>(())
    /// ```
    #[inline]
    pub fn try_transact<T, E: From<Error>>(
        &self,
        isolation: Isolation,
        mut body: impl FnMut(&mut Transaction) -> Result<T, E>,
    ) -> Result<Committed<T>, E> {
        let mut retries = Retries::new(self);
        loop {
            let mut tx = self.begin_with(isolation);
            let value = retries.turn.run(|| body(&mut tx))?;
            match tx.commit_in_turn(&retries.turn) {
                Ok(timestamp) => return Ok(Committed { value, timestamp }),
                Err(error) => retries.back_off(error)?,
            }
        }
    }

    /// As [`transact`](Self::transact), committing with [`commit_async`](Transaction::commit_async),
    /// whose notes on dropping the future apply.
    ///
    /// `body` is not async: a transaction that waits for something else invites conflicts. Having no
    /// timer, this backs off by yielding to the executor; under `Sync`, each conflict also waits for a sync.
    ///
    /// ```
    /// # use anabranch::{Database, Isolation, types::Counter};
    /// # pollster::block_on(async {
    /// # let db = Database::in_memory();
    /// let hits = db.table::<String, Counter>("hits")?;
    /// db.transact_async(Isolation::Causal, |tx| tx.incr(&hits, "/", 1)).await?;
    /// assert_eq!(db.snapshot().get(&hits, "/")?, Some(1));
    /// # Ok::<(), anabranch::Error>(())
    /// # }).unwrap();
    /// ```
    pub async fn transact_async<T>(
        &self,
        isolation: Isolation,
        body: impl FnMut(&mut Transaction) -> Result<T>,
    ) -> Result<T> {
        self.try_transact_async(isolation, body).await.map(|committed| committed.value)
    }

    /// As [`try_transact`](Self::try_transact), in the manner of
    /// [`transact_async`](Self::transact_async).
    pub async fn try_transact_async<T, E: From<Error>>(
        &self,
        isolation: Isolation,
        mut body: impl FnMut(&mut Transaction) -> Result<T, E>,
    ) -> Result<Committed<T>, E> {
        let mut retries = Retries::new(self);
        loop {
            let mut tx = self.begin_with(isolation);
            let value = retries.turn.run(|| body(&mut tx))?;
            match tx.commit_in_turn_async(&mut retries.turn).await {
                Ok(timestamp) => return Ok(Committed { value, timestamp }),
                Err(error) => retries.back_off_async(error).await?,
            }
        }
    }

    /// Runs `body` in a serializable transaction, and commits it: [`transact`](Self::transact) at the
    /// level that is always safe. Blind updates such as `incr` still conflict with nothing.
    ///
    /// ```
    /// # use anabranch::{Database, types::Lww};
    /// # let db = Database::in_memory();
    /// let owners = db.table::<String, Lww<String>>("owners")?;
    /// let owner = db.write(|tx| match tx.get(&owners, "kettle")? {
    ///     Some(owner) => Ok(owner),
    ///     None => tx.put(&owners, "kettle", "ada".into()).map(|()| "ada".into()),
    /// })?;
    /// assert_eq!(owner, "ada");
    /// # Ok::<(), anabranch::Error>(())
    /// ```
    #[inline]
    pub fn write<T>(&self, body: impl FnMut(&mut Transaction) -> Result<T>) -> Result<T> {
        self.transact(Isolation::Serializable, body)
    }

    /// As [`write`](Self::write), in the manner of [`transact_async`](Self::transact_async).
    pub async fn write_async<T>(
        &self,
        body: impl FnMut(&mut Transaction) -> Result<T>,
    ) -> Result<T> {
        self.transact_async(Isolation::Serializable, body).await
    }
}

/// One call's conflicts so far.
struct Retries<'a> {
    db: &'a Database,
    count: u32,
    turn: Turn,
}

impl<'a> Retries<'a> {
    #[inline]
    fn new(db: &'a Database) -> Self {
        Self { db, count: 0, turn: Turn::default() }
    }

    /// A forked child must wait for nobody.
    fn is_due_a_turn(&self) -> bool {
        self.count >= RETRIES_BEFORE_QUEUEING && !self.db.core().opener.has_forked()
    }

    /// Gives the table of a conflict that may be retried, and any other error back.
    fn count(&mut self, error: Error) -> Result<String> {
        self.count += 1;
        match error {
            Error::Conflict { table, .. } if self.count < self.db.0.max_attempts => Ok(table),
            error => Err(error),
        }
    }

    #[cold]
    fn back_off(&mut self, error: Error) -> Result<()> {
        let table = self.count(error)?;
        if self.is_due_a_turn() {
            let turns = &self.db.core().turns;
            turns.block_on(self.turn.wait(turns, &table));
        }
        match self.retries_at_this_rank().checked_sub(YIELDING_RETRIES) {
            None => thread::yield_now(),
            Some(doublings) => {
                let ceiling = FIRST_BACKOFF.saturating_mul(2_u32.saturating_pow(doublings));
                let ceiling = ceiling.min(LONGEST_BACKOFF).as_nanos() as u64;
                thread::sleep(Duration::from_nanos(random() % ceiling));
            }
        }
        Ok(())
    }

    async fn back_off_async(&mut self, error: Error) -> Result<()> {
        let table = self.count(error)?;
        if self.is_due_a_turn() {
            self.turn.wait(&self.db.core().turns, &table).await;
        }
        // A random number of times, or tasks that conflict would always wake in the same order.
        for _ in 0..=random() % u64::from(self.retries_at_this_rank().min(7) + 1) {
            yield_to_executor().await;
        }
        Ok(())
    }

    /// Others wait for whoever has a turn, so its backing off starts afresh.
    fn retries_at_this_rank(&self) -> u32 {
        self.count.checked_sub(RETRIES_BEFORE_QUEUEING).unwrap_or(self.count - 1)
    }
}
