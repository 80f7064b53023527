//! One table's part in a transaction, as a commit sees it: without the table's types.

use std::any::Any;

use super::access::Scanned;
use super::any_buffer::{AnyBuffer, Found, Installing, Times};
use super::buffer::Buffer;
use super::change_log::{ChangeLog, Published};
use super::gate::Gate;
use super::status::Status;
use super::table::TableState;
use crate::error::HiddenKey;
use crate::format::TableInfo;
use crate::journal::FrameWriter;
use crate::stats::Growth;
use crate::store::{Fetched, LatchSet, Latches, Ledger, Upkeep};
use crate::sync::{Arc, KeyHash, ShardId};
use crate::timestamp::Stamps;
use crate::types::DataType;
use crate::{Error, Key, Result, Timestamp};

/// An idle part keeps memory for this many keys.
const KEPT_KEYS: usize = 256;

pub(super) struct Part {
    pub info: TableInfo,
    pub buffer: Box<dyn AnyBuffer>,
    pub latches: LatchSet,
    pub gate: Arc<Gate>,
    pub scanned: Scanned,
    pub sets_deadlines: bool,
    pub fetched: Fetched,
    /// The keys that may have a new version.
    pub installed: Vec<KeyHash>,
    pub ledger: Ledger,
    pub status: Arc<Status>,
    pub log: Arc<ChangeLog>,
    /// For the log, if the table is watched.
    pub changes: Option<Published>,
    pub has_published: bool,
}

impl Part {
    #[cold]
    pub fn new<K: Key, D: DataType>(table: &Arc<TableState<K, D>>) -> Box<Self> {
        let buffer = Box::new(Buffer::new(Arc::clone(table)));
        Self::around(buffer, &table.info, &table.latches, &table.gate, &table.log, &table.status)
    }

    fn around(
        buffer: Box<dyn AnyBuffer>,
        info: &TableInfo,
        latches: &Arc<Latches>,
        gate: &Arc<Gate>,
        log: &Arc<ChangeLog>,
        status: &Arc<Status>,
    ) -> Box<Self> {
        Box::new(Self {
            info: info.clone(),
            buffer,
            latches: LatchSet::new(Arc::clone(latches)),
            gate: Arc::clone(gate),
            scanned: Scanned::Nothing,
            sets_deadlines: false,
            status: Arc::clone(status),
            fetched: Fetched::default(),
            installed: Vec::new(),
            ledger: Ledger::default(),
            log: Arc::clone(log),
            changes: None,
            has_published: false,
        })
    }

    #[inline]
    pub fn typed<K: Key, D: DataType>(&mut self) -> (&mut Buffer<K, D>, &mut LatchSet) {
        let buffer = <dyn Any>::downcast_mut(&mut *self.buffer);
        (buffer.expect("a database opens each table with one pair of types"), &mut self.latches)
    }

    pub fn has_written_to(&self, table: &str) -> bool {
        self.info.name == table && self.latches.written().next().is_some()
    }

    /// Call it with the latches held, and after every check that reads the table.
    #[inline]
    pub fn check_gate(&self) -> Result<()> {
        if self.gate.is_writable() {
            return Ok(());
        }
        self.gate.check_commit(&self.info, self.latches.written().next().is_some())
    }

    /// Whether the commit's time can matter here.
    #[inline]
    pub fn has_deadlines(&self) -> bool {
        self.sets_deadlines || self.status.schedule.is_in_use()
    }

    #[cold]
    pub fn conflict(&self) -> Error {
        conflict_in(&self.info)
    }

    /// Fails with a conflict on whichever key `find` finds.
    pub fn check(
        &mut self,
        frame: &mut FrameWriter,
        find: impl FnOnce(&mut dyn AnyBuffer, &mut Found<'_>),
    ) -> Result<()> {
        let (info, mut conflict) = (&self.info, None);
        find(&mut *self.buffer, &mut |key| conflict = Some(frame.name_key(conflict_in(info), key)));
        conflict.map_or(Ok(()), Err)
    }

    #[inline]
    pub fn install(&mut self, stamps: Stamps, times: Times, frame: &mut FrameWriter) -> Result<()> {
        let Self { buffer, fetched, installed, ledger, changes, .. } = self;
        buffer.install(&mut Installing {
            stamps,
            times,
            frame,
            fetched,
            installed,
            ledger,
            changes,
        })
    }

    /// Call it once the commit cannot fail, and before it releases its latches.
    #[inline]
    pub fn settle(&mut self, ct: Timestamp) {
        if self.sets_deadlines || !self.ledger.rescheduled.is_empty() {
            self.settle_deadlines();
        }
        self.status.count_keys(self.ledger.growth.keys);
        if let Some(changes) = self.changes.take() {
            self.log.publish(ct, changes, &mut self.ledger.discarded);
            self.has_published = true;
        }
    }

    fn settle_deadlines(&mut self) {
        // Not only the rescheduled: a deadline that has passed removes a key that never had one.
        for &hash in &self.installed {
            self.latches.want_write(ShardId::of(hash));
        }
        self.status.schedule.apply(&mut self.ledger.rescheduled);
    }

    #[cold]
    pub fn take_back(&mut self, ct: Timestamp) {
        let versions = self.buffer.versions();
        for &hash in &self.installed {
            versions.do_abort(hash, ct, &mut self.ledger.discarded);
        }
    }

    /// Makes it ready for another transaction. The user's keys and values are dropped here.
    pub fn clear(&mut self, has_journal_store: bool) {
        self.latches.clear();
        (self.scanned, self.sets_deadlines, self.has_published) = (Scanned::Nothing, false, false);
        if self.ledger.rescheduled.capacity() > 0 {
            self.ledger.rescheduled.clear();
            self.ledger.rescheduled.shrink_to(KEPT_KEYS);
        }
        (self.ledger.growth, self.ledger.upkeep) = (Growth::default(), Upkeep::Nothing);
        self.installed.clear();
        self.installed.shrink_to(KEPT_KEYS);
        if has_journal_store {
            self.fetched.clear();
        }
        self.changes = None;
        self.ledger.discarded.clear();
        self.buffer.clear(KEPT_KEYS);
    }
}

#[cold]
fn conflict_in(table: &TableInfo) -> Error {
    Error::Conflict { table: table.name.clone(), key: HiddenKey::default() }
}
