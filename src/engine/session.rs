//! The Begin and Abort rules: a pinned snapshot, and the memory that a transaction works in.
//!
//! A thread keeps its last few sessions for reuse. So a small transaction allocates nothing, and
//! touches no reference count that other threads touch.

use std::cell::RefCell;
use std::ops::{Deref, DerefMut};

use super::part::Part;
use super::shared::Core;
use super::table::{Table, TableState};
use crate::clock::{Pin, Role};
use crate::format::{TableId, TableInfo};
use crate::journal::FrameWriter;
use crate::sync::{Arc, block_on, thread_local};
use crate::time::{Moment, Time};
use crate::types::DataType;
use crate::{Error, Key, Limit, Result, Timestamp};

const SESSIONS_PER_THREAD: usize = 4;
const PARTS_PER_IDLE_SESSION: usize = 16;

thread_local! {
    #[allow(clippy::vec_box, reason = "a session is moved in and out, and is large")]
    static IDLE: RefCell<Vec<Box<Descriptor>>> = RefCell::default();
}

/// The paper's transaction descriptor. Its read set, write set and effect buffer are in `parts`.
#[allow(clippy::vec_box, reason = "a part is moved in and out, and is large")]
pub(crate) struct Descriptor {
    pub(super) core: Arc<Core>,
    pub(super) at: Moment,
    pub(super) pin: Pin,
    /// Ascending by table, which is the order of latching.
    pub(super) parts: Vec<Box<Part>>,
    /// Those of earlier transactions, for reuse.
    idle_parts: Vec<Box<Part>>,
    pub(super) footprint: Footprint,
    pub(super) frame: FrameWriter,
}

/// What the buffers hold.
#[derive(Default)]
pub(super) struct Footprint {
    /// Ranges count too.
    keys: usize,
    pub has_writes: bool,
}

impl Footprint {
    pub fn keys(&self) -> usize {
        self.keys
    }

    pub fn room(&self) -> usize {
        Limit::TransactionKeys.max() - self.keys
    }

    #[inline]
    pub fn spend(&mut self, table: &TableInfo) -> Result<()> {
        if self.keys == Limit::TransactionKeys.max() {
            return Err(table.too_large(Limit::TransactionKeys));
        }
        self.keys += 1;
        Ok(())
    }
}

/// A running transaction or snapshot. Dropping it is the Abort rule.
pub(crate) struct Session(Option<Box<Descriptor>>);

impl Session {
    /// Begins at the present.
    #[inline]
    pub fn begin(core: &Arc<Core>, role: Role) -> Self {
        let mut session = Self::idle(core);
        core.advance_time();
        // It goes round again only if this thread was held up while others committed and collected.
        loop {
            let st = core.now();
            if session.pin.hold(st, role).is_ok()
                && let Some(time) = core.snapshot_time(st)
            {
                session.at = Moment { st, time };
                return session;
            }
        }
    }

    /// Begins as far back as the retention setting reaches, with no key overdue.
    pub fn begin_oldest(core: &Arc<Core>) -> Self {
        let mut session = Self::idle(core);
        loop {
            session.at = Moment::timeless(core.window.oldest(core.now()));
            if session.pin.hold(session.at.st, Role::Reader).is_ok() {
                return session;
            }
        }
    }

    /// Begins at `st`, moving the clock there if it is ahead.
    pub fn begin_at(core: &Arc<Core>, role: Role, st: Timestamp) -> Result<Self> {
        let clock = core.sequencer.now();
        let is_ahead = st > clock;
        if is_ahead && core.link().is_some() {
            return core.check_open().and(Err(Error::FutureSnapshot { requested: st, clock }));
        }
        if is_ahead && st > Timestamp::MAX_CHOSEN {
            return Err(Error::TimestampTooLarge { requested: st });
        }
        // By the setting, not by how far collection has come, so that the answer is repeatable.
        let too_old = |oldest| Error::SnapshotTooOld { requested: st, oldest };
        let oldest = core.window.oldest(core.now());
        if st < oldest {
            return Err(too_old(oldest));
        }
        let mut session = Self::idle(core);
        core.advance_time();
        // Pin before raising the clock, or other commits could take the horizon past `st` at once.
        session.pin.hold(st, role).map_err(too_old)?;
        if is_ahead {
            let reservation = core.reserve_blocking()?;
            if let Some((span, mut reservation)) = core.sequencer.raise_to(st).zip(reservation) {
                reservation.cover(span);
            }
        }
        if core.now() < st {
            block_on(core.reach(st))?;
        }
        session.at = Moment { st, time: core.snapshot_time(st).unwrap_or(Time::ZERO) };
        Ok(session)
    }

    #[inline]
    fn idle(core: &Arc<Core>) -> Self {
        let reused = IDLE.try_with(|idle| {
            let mut idle = idle.borrow_mut();
            let place = idle.iter().rposition(|session| Arc::ptr_eq(&session.core, core))?;
            Some(idle.swap_remove(place))
        });
        Self(Some(reused.ok().flatten().unwrap_or_else(|| Descriptor::new(core))))
    }
}

impl Drop for Session {
    #[inline]
    fn drop(&mut self) {
        let Some(mut session) = self.0.take() else { return };
        session.pin.release();
        if !session.parts.is_empty() {
            session.clear();
        }
        // This fails only while the thread is ending, and then the session is simply freed.
        let _displaced = IDLE.try_with(|idle| {
            let mut idle = idle.borrow_mut();
            idle.push(session);
            (idle.len() > SESSIONS_PER_THREAD).then(|| idle.remove(0))
        });
    }
}

impl Deref for Session {
    type Target = Descriptor;

    #[inline]
    fn deref(&self) -> &Descriptor {
        self.0.as_ref().expect("only `drop` takes the descriptor")
    }
}

impl DerefMut for Session {
    #[inline]
    fn deref_mut(&mut self) -> &mut Descriptor {
        self.0.as_mut().expect("only `drop` takes the descriptor")
    }
}

impl Descriptor {
    #[cold]
    fn new(core: &Arc<Core>) -> Box<Self> {
        Box::new(Self {
            core: Arc::clone(core),
            at: Moment::default(),
            pin: Pin::new(Arc::clone(&core.registry)),
            parts: Vec::new(),
            idle_parts: Vec::new(),
            footprint: Footprint::default(),
            frame: FrameWriter::default(),
        })
    }

    pub fn timestamp(&self) -> Timestamp {
        self.at.st
    }

    /// The time by which the transaction's reads judge the deadlines that it gives.
    pub(super) fn time_for_deadlines(&self) -> Time {
        if self.at.time != Time::ZERO {
            return self.at.time;
        }
        self.core.timeline.start();
        self.core.advance_time();
        self.core.timeline.latest()
    }

    /// The table behind a handle, if it is this database's.
    #[inline]
    pub(super) fn own<'t, K, D: DataType>(
        &self,
        table: &'t Table<K, D>,
    ) -> Result<&'t Arc<TableState<K, D>>> {
        table.state_in(&self.core, self.at.st)
    }

    /// The part of one of this database's tables, if the transaction has put anything in it.
    #[inline]
    pub(super) fn find_part(&mut self, table: TableId) -> Option<&mut Part> {
        let place = self.place_of(table).ok()?;
        Some(&mut self.parts[place])
    }

    #[inline]
    pub(super) fn part<K: Key, D: DataType>(
        &mut self,
        table: &Arc<TableState<K, D>>,
    ) -> (&mut Part, &mut Footprint) {
        let place = self.place_of(table.info.id).unwrap_or_else(|place| {
            self.add_part(place, table.info.id, &|| Part::new(table));
            place
        });
        (&mut self.parts[place], &mut self.footprint)
    }

    fn add_part(&mut self, place: usize, table: TableId, new: &dyn Fn() -> Box<Part>) {
        let idle = self.idle_parts.iter().rposition(|part| part.info.id == table);
        let idle = idle.map(|idle| self.idle_parts.swap_remove(idle));
        // A renamed table keeps its id.
        let part = idle.filter(|part| !part.gate.is_shut()).unwrap_or_else(new);
        self.parts.insert(place, part);
    }

    #[inline]
    fn place_of(&self, table: TableId) -> Result<usize, usize> {
        self.parts.binary_search_by_key(&table, |part| part.info.id)
    }

    fn clear(&mut self) {
        while let Some(mut part) = self.parts.pop() {
            part.clear(self.core.has_journal_store());
            self.idle_parts.push(part);
        }
        if self.idle_parts.len() > PARTS_PER_IDLE_SESSION {
            (self.parts, self.idle_parts) = (Vec::new(), Vec::new());
        }
        self.frame.clear();
        self.footprint = Footprint::default();
    }
}
