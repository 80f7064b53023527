//! The Commit rule, from top to bottom.
//!
//! Encode what can be; reserve room in the journal; latch the shards of every key written; check the
//! keys; take the timestamp; check the reads, scans, deadlines and gates; install; send the frame;
//! release; and under `Sync` wait for the frontier. Taking the timestamp is the linearisation point.
//!
//! An attempt may let go and start again: to read from disk what the journal store builds on, or
//! because a task must not wait long for a latch. Whatever fails or panics on the way, dropping the
//! [`Attempt`] takes back the versions and frees the latches, and dropping the reservation tells the
//! journal of the wasted timestamp. Nothing here knows a table's types.
//!
//! A replica sends its transaction to the log instead, and every replica then runs the same rule on it.

use std::time::{Duration, Instant};

use super::access::Scanned;
use super::any_buffer::Times;
use super::part::Part;
use super::session::{Descriptor, Session};
use super::shared::Core;
use super::turns::{Turn, Waiting};
#[cfg(feature = "replica")]
use super::{link::Request, replicated::proposal::propose};
use crate::journal::{self, FrameWriter, Journal, Reservation};
use crate::stats::OwnCounts;
use crate::store::{Busy, Effort, Patience, Resize, Upkeep};
use crate::sync::{Arc, ShardId, block_on, block_until, surviving_panics};
use crate::time::{Moment, Time};
use crate::timestamp::Stamps;
use crate::{Error, Result, Timestamp};

/// From this many keys on, installing them in order saves more cache misses than sorting costs.
const SORTED_KEYS: usize = 4096;
/// With fewer keys, prefetching pays only if there is something to encode meanwhile.
const PREFETCHED_KEYS: usize = 5;
/// A task that has yielded this often has seen others take its latches again and again.
const YIELDS_BEFORE_QUEUEING: u32 = 4;

/// The database's own thread has other work, and tries again later.
const BACKGROUND_PATIENCE: Duration = Duration::from_millis(100);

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

/// `chosen` is the caller's timestamp.
pub(super) fn commit(
    mut session: Session,
    chosen: Option<Timestamp>,
    turn: &Turn,
) -> Result<Timestamp> {
    if !session.footprint.has_writes && chosen.is_none() {
        return session.core.check_open().map(|()| session.at.st);
    }
    #[cfg(feature = "replica")]
    if session.core.link().is_some() {
        chosen.map_or(Ok(()), |_| session.core.refuse_on_replica("commit_at"))?;
        return block_on(propose(session, turn, Waiting::Blocking, Request::Transaction));
    }
    let decision = decide(&mut session, chosen, turn);
    match end_transaction(session, &decision) {
        Some((journal, clock)) => block_on(acknowledge(journal, clock, decision)),
        None => decision,
    }
}

pub(super) async fn commit_async(mut session: Session, turn: &mut Turn) -> Result<Timestamp> {
    if !session.footprint.has_writes {
        return commit(session, None, turn);
    }
    #[cfg(feature = "replica")]
    if session.core.link().is_some() {
        return propose(session, turn, Waiting::Yielding, Request::Transaction).await;
    }
    let decision = decide_async(&mut session, turn).await;
    match end_transaction(session, &decision) {
        Some((journal, clock)) => acknowledge(journal, clock, decision).await,
        None => decision,
    }
}

/// Says whether it committed. It waits for no sync, and not long for anything else.
pub(super) fn commit_in_background(mut session: Session) -> bool {
    // Loom must not depend on the time.
    let deadline = (!cfg!(anabranch_loom)).then(|| Instant::now() + BACKGROUND_PATIENCE);
    #[cfg(feature = "replica")]
    if session.core.link().is_some() {
        let turn = Turn::default();
        let verdict =
            block_until(propose(session, &turn, Waiting::Yielding, Request::Sweep), deadline);
        return verdict.is_some_and(|verdict| verdict.is_ok());
    }
    let Some(decision) = block_until(decide_async(&mut session, &mut Turn::default()), deadline)
    else {
        return false;
    };
    end_transaction(session, &decision);
    decision.is_ok()
}

/// Decides a record of a replica's log, which gives it its timestamp and its time. It waits for no turn.
#[cfg(feature = "replica")]
pub(super) fn commit_logged(session: &mut Session, ct: Timestamp, time: Time) -> Result<()> {
    let mut commit = Commit { logged_time: Some(time), ..Commit::prepare(session, Some(ct))? };
    let decision = match commit.attempt(None, Patience::Thread) {
        Ok(_) => Ok(()),
        Err(Interruption::Refused(error)) => Err(error),
        Err(Interruption::Unfetched | Interruption::Busy(..)) => {
            unreachable!("a replica reads no file, and a thread never gives up on a latch")
        }
    };
    tidy(session, decision.is_ok());
    decision
}

fn decide(session: &mut Descriptor, chosen: Option<Timestamp>, turn: &Turn) -> Result<Timestamp> {
    let mut commit = Commit::prepare(session, chosen)?;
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
async fn decide_async(session: &mut Descriptor, turn: &mut Turn) -> Result<Timestamp> {
    let mut commit = Commit::prepare(session, None)?;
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
                    turn.wait(&commit.core.turns, &part.info.name).await;
                }
                part.latches.yield_for(busy).await;
            }
        }
    }
}

/// What stays the same from one attempt to the next.
struct Commit<'a> {
    core: &'a Core,
    at: Moment,
    chosen: Option<Timestamp>,
    logged_time: Option<Time>,
    /// Ascending by table, which is the order of latching.
    parts: &'a mut [Box<Part>],
    frame: &'a mut FrameWriter,
    counts: &'a OwnCounts,
}

impl<'a> Commit<'a> {
    /// Does all that needs no latch.
    #[inline]
    fn prepare(session: &'a mut Descriptor, chosen: Option<Timestamp>) -> Result<Self> {
        let Descriptor { core, at, parts, footprint, frame, pin, .. } = session;
        match chosen {
            Some(requested) if requested > Timestamp::MAX_CHOSEN => {
                return Err(Error::TimestampTooLarge { requested });
            }
            Some(requested) if requested < at.st => {
                return Err(Error::BeforeSnapshot { requested, snapshot: at.st });
            }
            _ => core.check_writable()?,
        }
        // Whoever wrote nothing is never refused for what they read.
        let parts = if footprint.has_writes { &mut parts[..] } else { &mut [] };
        let is_large = footprint.keys() >= SORTED_KEYS;
        for part in parts.iter_mut() {
            if is_large {
                part.buffer.sort();
            }
            if footprint.keys() >= PREFETCHED_KEYS
                || (core.journal().is_some() && part.buffer.assigns())
            {
                part.buffer.prefetch();
            }
            if core.journal().is_some() || part.log.is_watched() {
                part.buffer.prepare(frame)?;
            }
        }
        Ok(Self { core, at: *at, chosen, logged_time: None, parts, frame, counts: pin.counts() })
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
            if attempt.commit.chosen.is_some() {
                attempt.stamp()?;
            }
            return Err(conflict.into());
        }
        attempt.gather()?;
        let is_timed = attempt.read_wall_clock();
        let ct = attempt.stamp()?;
        let (now, later) = if is_timed { attempt.times(ct) } else { (Time::ZERO, Time::ZERO) };
        // Again after the stamp, so that whoever closes and then reads the clock is past the last commit.
        attempt.commit.core.check_open()?;
        attempt.check_reads(ct, patience)?;
        attempt.check_scans(ct, later, patience)?;
        if later > attempt.commit.at.time {
            attempt.check_deadlines(later)?;
        }
        attempt.commit.parts.iter().try_for_each(|part| part.check_gate())?;
        attempt.install(ct, now)?;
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

    fn check_keys(&mut self) -> Result<()> {
        let Commit { at, parts, frame, .. } = self.commit;
        for part in parts.iter_mut().filter(|part| part.latches.is_written_since(at.st)) {
            part.check(frame, |buffer, found| buffer.find_conflict(*at, Time::ZERO, found))?;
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
            part.buffer.gather(self.commit.at.st, &mut part.fetched);
            is_complete &= part.fetched.is_complete();
        }
        if is_complete { Ok(()) } else { Err(Interruption::Unfetched) }
    }

    /// Says whether the commit's time matters here. Under `Sync` it matters anyway to the snapshots that
    /// cannot see this commit yet.
    #[inline]
    fn read_wall_clock(&self) -> bool {
        let Commit { core, parts, .. } = &*self.commit;
        if !core.timeline.is_in_use() {
            return false;
        }
        let is_timed = parts.iter().any(|part| part.has_deadlines());
        if is_timed || core.synced_journal().is_some() {
            core.advance_time();
        }
        is_timed
    }

    /// The commit's time, and the end of the stretch in which a guarded deadline is a conflict. A replica's
    /// clock may be ahead of its log's, and then that stretch runs from the commit to the snapshot.
    fn times(&mut self, ct: Timestamp) -> (Time, Time) {
        let Commit { core, at, logged_time, .. } = self.commit;
        let Some(now) = *logged_time else {
            // If that has been forgotten already, a later one is safe too.
            let now = core.timeline.time_of(ct).unwrap_or_else(|later| later);
            return (now, now);
        };
        let later = now.max(at.time);
        at.time = now.min(at.time);
        (now, later)
    }

    fn stamp(&mut self) -> Result<Timestamp> {
        let Commit { core, chosen, parts, .. } = self.commit;
        // Announce first: a reader whose snapshot is past `ct` must find the version or the latch.
        parts.iter_mut().for_each(|part| part.latches.announce());
        let span = match *chosen {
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

    /// Checks again the keys that have no latch, once every lower commit to them has ended. That wait cannot
    /// deadlock: a stamped commit has all its latches, and waits only for lower ones.
    fn check_reads(&mut self, ct: Timestamp, patience: Patience) -> Result<(), Interruption> {
        let Commit { at, parts, frame, .. } = self.commit;
        for (place, part) in parts.iter_mut().enumerate() {
            let is_written = part.latches.await_read_shards(Stamps { st: at.st, ct }, patience);
            if is_written.map_err(|busy| Interruption::Busy(place, busy))? {
                part.check(frame, |buffer, found| buffer.find_conflict(*at, Time::ZERO, found))?;
            }
        }
        Ok(())
    }

    /// Likewise looks for phantoms, once every lower commit to the table has ended.
    fn check_scans(
        &mut self,
        ct: Timestamp,
        now: Time,
        patience: Patience,
    ) -> Result<(), Interruption> {
        let Commit { at, parts, frame, .. } = self.commit;
        for (place, part) in parts.iter_mut().enumerate() {
            let (latches, busy) = (part.latches.table(), |busy| Interruption::Busy(place, busy));
            match part.scanned {
                Scanned::Nothing => {}
                Scanned::Ranges => {
                    latches.await_in_flight(ct, patience).map_err(busy)?;
                    part.check(frame, |buffer, found| buffer.find_phantom(*at, now, found))?;
                }
                Scanned::WholeTable => {
                    latches.await_all(ct, patience).map_err(busy)?;
                    if ShardId::all().any(|shard| latches.is_written_since(shard, at.st)) {
                        return Err(part.conflict().into());
                    }
                }
            }
        }
        Ok(())
    }

    /// A guarded key that has expired since the snapshot has changed, as if it had been deleted.
    fn check_deadlines(&mut self, now: Time) -> Result<()> {
        let Commit { at, parts, frame, .. } = self.commit;
        for part in parts.iter_mut().filter(|part| part.has_deadlines()) {
            part.check(frame, |buffer, found| buffer.find_conflict(*at, now, found))?;
            if part.scanned == Scanned::WholeTable {
                part.check(frame, |buffer, found| buffer.find_expired(*at, now, found))?;
            }
        }
        Ok(())
    }

    fn install(&mut self, ct: Timestamp, now: Time) -> Result<()> {
        let Commit { at, parts, frame, .. } = self.commit;
        let (stamps, times) = (Stamps { st: at.st, ct }, Times { snapshot: at.time, commit: now });
        if self.reservation.is_some() {
            frame.begin(stamps);
        }
        let mut refusal = None;
        for part in parts.iter_mut() {
            match part.install(stamps, times, frame) {
                Ok(()) => {}
                Err(error) if error.is_final_refusal() => return Err(error),
                // An overflow in a later table is reported first.
                Err(error) => refusal = Some(error.or_earlier(refusal)),
            }
        }
        refusal.map_or(Ok(()), Err)
    }

    /// Gives the commit to the journal and the feeds. Nothing can fail here, and no user code runs.
    fn send(&mut self, ct: Timestamp) {
        let Commit { parts, frame, counts, .. } = self.commit;
        self.is_committed = true;
        if let Some(reservation) = &mut self.reservation
            && !parts.is_empty()
        {
            let (bytes, awaiting) = frame.commit();
            reservation.send(bytes, awaiting);
        }
        parts.iter_mut().for_each(|part| part.settle(ct));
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
    tidy(&session, decision.is_ok());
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
            if !error.is_verdict() {
                return None;
            }
            // It tells of another commit, which must not be one that a crash could take back.
            core.sequencer.now()
        }
    };
    core.synced_journal().map(|journal| (Arc::clone(journal), clock))
}

/// With nothing held: wakes the feeds, and does the share of collecting that falls to this commit.
fn tidy(session: &Descriptor, is_committed: bool) {
    // First, so that what this commit replaced can go while it is still in the cache.
    session.pin.release();
    session.parts.iter().for_each(|part| tidy_part(session, part, is_committed));
}

fn tidy_part(Descriptor { core, footprint, .. }: &Descriptor, part: &Part, is_committed: bool) {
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
    let fresh =
        core.registry.claim_refresh(core.now(), footprint.keys()).then(|| core.refresh_view());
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
