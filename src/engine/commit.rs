//! The Commit rule, from top to bottom.
//!
//! Encode what can be; reserve room in the journal; latch the shards of every key written or
//! serializably read; check the keys; take the timestamp; check the scans; install; send the frame;
//! release; and under `Sync` wait for the frontier. Taking the timestamp is the linearisation point.
//!
//! An attempt may let go and start again: to read from disk what the journal store builds on, or
//! because a task must not wait long for a latch. Whatever fails or panics on the way, dropping the
//! [`Attempt`] takes back the versions and frees the latches, and dropping the reservation tells the
//! journal of the wasted timestamp. Nothing here knows a table's types.

use super::part::{Part, Scanned};
use super::session::{Descriptor, Session};
use super::shared::Core;
use super::turns::{Turn, Waiting};
use crate::journal::{self, FrameWriter, Journal, Reservation};
use crate::stats::OwnCounts;
use crate::store::{Busy, Effort, Patience, Resize, Upkeep};
use crate::sync::{Arc, ShardId, block_on, surviving_panics};
use crate::timestamp::Stamps;
use crate::{Error, Isolation, Result, Timestamp};

/// From this many keys on, installing them in order saves more cache misses than sorting costs.
const SORTED_KEYS: usize = 4096;
/// A task that has yielded this often has seen others take its latches again and again.
const YIELDS_BEFORE_QUEUEING: u32 = 4;

#[derive(Clone, Copy)]
pub(super) struct CommitOptions {
    pub isolation: Isolation,
    /// The caller's timestamp.
    pub chosen: Option<Timestamp>,
}

/// Why an attempt ended without committing. Only a refusal has used up the updates.
enum Interruption {
    Refused(Error),
    /// The journal store must read the disk first.
    Unfetched,
    /// A task would have had to wait too long, in the part at this place.
    Busy(usize, Busy),
}

impl From<Error> for Interruption {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

pub(super) fn commit(
    mut session: Session,
    options: CommitOptions,
    turn: &Turn,
) -> Result<Timestamp> {
    if !session.has_writes && options.chosen.is_none() {
        return session.core.check_open().map(|()| session.st);
    }
    let decision = decide(&mut session, options, turn);
    match end_transaction(session, &decision) {
        Some((journal, clock)) => block_on(acknowledge(journal, clock, decision)),
        None => decision,
    }
}

pub(super) async fn commit_async(
    mut session: Session,
    options: CommitOptions,
    turn: &mut Turn,
) -> Result<Timestamp> {
    if !session.has_writes {
        return commit(session, options, turn);
    }
    let decision = decide_async(&mut session, options, turn).await;
    match end_transaction(session, &decision) {
        Some((journal, clock)) => acknowledge(journal, clock, decision).await,
        None => decision,
    }
}

fn decide(session: &mut Descriptor, options: CommitOptions, turn: &Turn) -> Result<Timestamp> {
    let mut commit = Commit::prepare(session, options)?;
    if commit.must_give_way() {
        commit.give_way_blocking(turn);
    }
    loop {
        let outcome = match commit.core.journal() {
            Some(journal) => {
                commit.attempt(Some(&mut journal.reserve_blocking()?), Patience::Thread)
            }
            None => commit.attempt(None, Patience::Thread),
        };
        match outcome {
            Ok(ct) => return Ok(ct),
            Err(Interruption::Refused(error)) => return Err(error),
            Err(Interruption::Unfetched) => commit.fetch()?,
            Err(Interruption::Busy(..)) => unreachable!("a thread never gives up on a latch"),
        }
    }
}

/// It holds no latch and no room when it yields.
async fn decide_async(
    session: &mut Descriptor,
    options: CommitOptions,
    turn: &mut Turn,
) -> Result<Timestamp> {
    let mut commit = Commit::prepare(session, options)?;
    let (mut patience, mut yields) = (Patience::Task, 0);
    loop {
        if commit.must_give_way() {
            commit.give_way(turn, Waiting::Yielding).await;
        }
        let outcome = match commit.core.journal() {
            Some(journal) => {
                let mut reservation = journal.reserve().await?;
                commit.attempt(Some(&mut reservation), patience)
            }
            None => commit.attempt(None, patience),
        };
        match outcome {
            Ok(ct) => return Ok(ct),
            Err(Interruption::Refused(error)) => return Err(error),
            Err(Interruption::Unfetched) => commit.fetch()?,
            Err(Interruption::Busy(place, busy)) => {
                (patience, yields) = (Patience::YieldedTask, yields + 1);
                let part = &mut commit.parts[place];
                if yields >= YIELDS_BEFORE_QUEUEING {
                    turn.wait(&commit.core.turns, &part.buffer.info().name).await;
                }
                part.latches.yield_for(busy).await;
            }
        }
    }
}

/// What stays the same from one attempt to the next.
struct Commit<'a> {
    core: &'a Core,
    st: Timestamp,
    options: CommitOptions,
    /// Ascending by table, which is the order of latching.
    parts: &'a mut [Box<Part>],
    frame: &'a mut FrameWriter,
    counts: &'a OwnCounts,
}

impl<'a> Commit<'a> {
    /// Does all that needs no latch.
    #[inline]
    fn prepare(session: &'a mut Descriptor, options: CommitOptions) -> Result<Self> {
        let Descriptor { core, st, parts, budget, has_writes, frame, pin, .. } = session;
        match options.chosen {
            Some(requested) if requested > Timestamp::MAX_CHOSEN => {
                return Err(Error::TimestampTooLarge { requested });
            }
            Some(requested) if requested < *st => {
                return Err(Error::BeforeSnapshot { requested, snapshot: *st });
            }
            _ => core.check_open()?,
        }
        // Whoever wrote nothing is never refused for what they read.
        let parts = if *has_writes { &mut parts[..] } else { &mut [] };
        let is_large = budget.keys() >= SORTED_KEYS;
        for part in parts.iter_mut() {
            if is_large {
                part.buffer.sort();
            }
            if core.journal().is_some() || part.log.is_watched() {
                part.buffer.prepare(frame)?;
            }
        }
        Ok(Self { core, st: *st, options, parts, frame, counts: pin.counts() })
    }

    /// A forked child must wait for nobody.
    #[inline]
    fn must_give_way(&self) -> bool {
        self.core.turns.is_anyone_queued() && !self.core.opener.has_forked()
    }

    #[cold]
    fn give_way_blocking(&self, turn: &Turn) {
        self.core.turns.block_on(self.give_way(turn, Waiting::Blocking));
    }

    async fn give_way(&self, turn: &Turn, waiting: Waiting) {
        let parts = &*self.parts;
        let is_written = |table: &str| parts.iter().any(|part| part.has_written_to(table));
        self.core.turns.give_way(turn, waiting, &is_written).await;
    }

    /// With nothing held: reads the states that [`Attempt::gather`] did not find in memory.
    fn fetch(&mut self) -> Result<()> {
        self.parts.iter_mut().try_for_each(|part| part.buffer.fetch(&mut part.fetched))
    }

    fn attempt(
        &mut self,
        reservation: Option<&mut Reservation<'a>>,
        patience: Patience,
    ) -> Result<Timestamp, Interruption> {
        let mut attempt = Attempt { commit: self, reservation, ct: None, is_committed: false };
        attempt.latch(patience)?;
        if let Err(conflict) = attempt.check_keys() {
            // For a chosen timestamp an inversion is reported before a conflict.
            if attempt.commit.options.chosen.is_some() {
                attempt.stamp()?;
            }
            return Err(conflict.into());
        }
        attempt.gather()?;
        let ct = attempt.stamp()?;
        // Again after the stamp, so that whoever closes and then reads the clock is past the last commit.
        attempt.commit.core.check_open()?;
        attempt.check_scans(ct, patience)?;
        attempt.install(ct)?;
        attempt.send(ct);
        // This releases the latches.
        drop(attempt);
        Ok(ct)
    }
}

/// A commit from its first latch to its release.
struct Attempt<'c, 'a> {
    commit: &'c mut Commit<'a>,
    reservation: Option<&'c mut Reservation<'a>>,
    ct: Option<Timestamp>,
    is_committed: bool,
}

impl Attempt<'_, '_> {
    fn latch(&mut self, patience: Patience) -> Result<(), Interruption> {
        for (place, part) in self.commit.parts.iter_mut().enumerate() {
            part.latches.acquire(patience).map_err(|busy| Interruption::Busy(place, busy))?;
        }
        Ok(())
    }

    fn check_keys(&self) -> Result<()> {
        let Commit { st, options, .. } = *self.commit;
        for part in self.commit.parts.iter() {
            if part.latches.is_written_since(st) && part.buffer.has_conflict(options.isolation, st)
            {
                return Err(part.conflict());
            }
        }
        Ok(())
    }

    /// Finds in memory the states that the journal store builds on, so that installing reads no file.
    fn gather(&mut self) -> Result<(), Interruption> {
        if !self.commit.core.has_journal_store() {
            return Ok(());
        }
        let mut is_complete = true;
        for part in self.commit.parts.iter_mut() {
            part.buffer.gather(self.commit.st, &mut part.fetched);
            is_complete &= part.fetched.is_complete();
        }
        if is_complete { Ok(()) } else { Err(Interruption::Unfetched) }
    }

    fn stamp(&mut self) -> Result<Timestamp> {
        let Commit { core, options, parts, .. } = self.commit;
        // Announce first: a reader whose snapshot is past `ct` must find the version or the latch.
        parts.iter_mut().for_each(|part| part.latches.announce());
        let span = match options.chosen {
            None => core.sequencer.issue(),
            Some(requested) => core
                .sequencer
                .claim(requested)
                .map_err(|clock| Error::Inversion { requested, clock })?,
        };
        let ct = span.end.back(1);
        parts.iter().for_each(|part| part.latches.publish(ct));
        if let Some(reservation) = &mut self.reservation {
            reservation.cover(span);
        }
        self.ct = Some(ct);
        Ok(ct)
    }

    /// Looks for phantoms, once every lower commit to the table has ended. That wait cannot deadlock:
    /// a stamped commit has all its latches, and waits only for lower ones.
    fn check_scans(&self, ct: Timestamp, patience: Patience) -> Result<(), Interruption> {
        let st = self.commit.st;
        for (place, part) in self.commit.parts.iter().enumerate() {
            let (latches, busy) = (part.latches.table(), |busy| Interruption::Busy(place, busy));
            let has_phantom = match part.scanned {
                Scanned::Nothing => false,
                Scanned::Ranges => {
                    latches.await_in_flight(ct, patience).map_err(busy)?;
                    part.buffer.has_phantom(st)
                }
                Scanned::WholeTable => {
                    latches.await_all(ct, patience).map_err(busy)?;
                    ShardId::all().any(|shard| latches.is_written_since(shard, st))
                }
            };
            if has_phantom {
                return Err(part.conflict().into());
            }
        }
        Ok(())
    }

    fn install(&mut self, ct: Timestamp) -> Result<()> {
        let Commit { st, parts, frame, .. } = self.commit;
        let (stamps, mut overdraft) = (Stamps { st: *st, ct }, None);
        if self.reservation.is_some() {
            frame.begin(stamps);
        }
        for part in parts.iter_mut() {
            match part.install(stamps, frame) {
                // An overflow in a later table is reported first.
                Err(error @ Error::Insufficient { .. }) => overdraft = overdraft.or(Some(error)),
                other => other?,
            }
        }
        overdraft.map_or(Ok(()), Err)
    }

    /// Gives the commit to the journal and the feeds. Nothing can fail here, and no user code runs.
    fn send(&mut self, ct: Timestamp) {
        let Commit { parts, frame, counts, .. } = self.commit;
        self.is_committed = true;
        if let Some(reservation) = &mut self.reservation
            && !parts.is_empty()
        {
            let (bytes, location) = frame.commit();
            reservation.send(bytes, location);
        }
        for part in parts.iter_mut() {
            if let Some(changes) = part.changes.take() {
                part.log.publish(ct, changes, &mut part.ledger.discarded);
                part.has_published = true;
            }
        }
        counts.count_commit(parts.iter().map(|part| part.ledger.growth).sum());
    }
}

impl Drop for Attempt<'_, '_> {
    fn drop(&mut self) {
        let parts = &mut *self.commit.parts;
        if let Some(ct) = self.ct.filter(|_| !self.is_committed) {
            parts.iter_mut().for_each(|part| part.take_back(ct));
        }
        let committed = self.ct.filter(|_| self.is_committed);
        parts.iter_mut().for_each(|part| part.latches.release(committed));
        parts.iter_mut().for_each(|part| part.latches.wake_waiters());
    }
}

/// Ends the transaction, and says how far the journal must be durable before the caller is told.
fn end_transaction(
    session: Session,
    decision: &Result<Timestamp>,
) -> Option<(Arc<Journal>, Timestamp)> {
    session.parts.iter().for_each(|part| tidy(&session.core, part, decision.is_ok()));
    let awaited = frontier_for(&session.core, decision);
    // This drops the user's values, and the caller must hear of the decision whatever they do.
    surviving_panics("a commit's end", || drop(session));
    awaited
}

fn frontier_for(core: &Core, decision: &Result<Timestamp>) -> Option<(Arc<Journal>, Timestamp)> {
    let clock = match decision {
        Ok(ct) => ct.next(),
        Err(error) => {
            core.counters.count_refusal(error);
            // These tell of another commit, which must not be one that a crash could take back.
            use Error::{Conflict, Insufficient, Inversion, Overflow, Rejected};
            let (Conflict { .. }
            | Insufficient { .. }
            | Overflow { .. }
            | Rejected { .. }
            | Inversion { .. }) = error
            else {
                return None;
            };
            core.sequencer.now()
        }
    };
    core.synced_journal().map(|journal| (Arc::clone(journal), clock))
}

/// With nothing held: wakes the feeds, and does the share of collecting that falls to this commit.
fn tidy(core: &Core, part: &Part, is_committed: bool) {
    if part.has_published {
        part.log.waiters.wake_all();
    }
    if !is_committed && !part.installed.is_empty() {
        let shrink = |shard| part.buffer.versions().resize(shard, Resize::IfSparse);
        surviving_panics("collection", || part.latches.written().for_each(shrink));
    }
    if part.ledger.upkeep == Upkeep::Nothing {
        return;
    }
    let fresh = core.registry.claim_refresh(core.now()).then(|| core.refresh_view());
    if part.ledger.upkeep == Upkeep::Collect {
        // Looking for ended snapshots costs as much as a refresh, so it is as rare.
        let effort = if fresh.is_some() { Effort::OwnAndReleased } else { Effort::Own };
        let view = fresh.unwrap_or_else(|| Arc::clone(&core.registry.view()));
        part.buffer.versions().collect(&view, effort);
    }
}

async fn acknowledge(
    journal: Arc<Journal>,
    clock: Timestamp,
    decision: Result<Timestamp>,
) -> Result<Timestamp> {
    match (journal.durable(clock).await, decision) {
        (Ok(()), decision) => decision,
        (Err(cause), Ok(_)) => Err(Error::OutcomeUnknown { cause: Box::new(cause) }),
        (Err(cause), Err(_)) => Err(journal::halted(cause)),
    }
}
