//! One table's part in a transaction, as a commit sees it: without the table's types.

use std::any::Any;

use super::buffer::{AnyBuffer, Buffer, Installing};
use super::change_log::{ChangeLog, Published};
use super::table::TableState;
use crate::format::TableId;
use crate::journal::FrameWriter;
use crate::stats::Growth;
use crate::store::{Fetched, LatchSet, Latches, Ledger, Upkeep};
use crate::sync::{Arc, KeyHash};
use crate::timestamp::Stamps;
use crate::types::DataType;
use crate::{Error, Key, Result, Timestamp};

/// An idle part keeps memory for this many keys.
const KEPT_KEYS: usize = 256;

pub(super) struct Part {
    pub table: TableId,
    pub buffer: Box<dyn AnyBuffer>,
    pub latches: LatchSet,
    pub scanned: Scanned,
    pub fetched: Fetched,
    /// The keys that may have a new version.
    pub installed: Vec<KeyHash>,
    pub ledger: Ledger,
    pub log: Arc<ChangeLog>,
    /// For the log, if the table is watched.
    pub changes: Option<Published>,
    pub has_published: bool,
}

/// How much a serializable transaction has scanned, from least to most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Scanned {
    Nothing,
    Ranges,
    WholeTable,
}

impl Part {
    #[cold]
    pub fn new<K: Key, D: DataType>(table: &Arc<TableState<K, D>>) -> Box<Self> {
        let buffer = Box::new(Buffer::new(Arc::clone(table)));
        Self::around(buffer, &table.latches, &table.log)
    }

    fn around(
        buffer: Box<dyn AnyBuffer>,
        latches: &Arc<Latches>,
        log: &Arc<ChangeLog>,
    ) -> Box<Self> {
        Box::new(Self {
            table: buffer.info().id,
            buffer,
            latches: LatchSet::new(Arc::clone(latches)),
            scanned: Scanned::Nothing,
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
        self.buffer.info().name == table && self.latches.written().next().is_some()
    }

    #[cold]
    pub fn conflict(&self) -> Error {
        Error::Conflict { table: self.buffer.info().name.clone() }
    }

    #[inline]
    pub fn install(&mut self, stamps: Stamps, frame: &mut FrameWriter) -> Result<()> {
        let Self { buffer, fetched, installed, ledger, changes, .. } = self;
        buffer.install(&mut Installing { stamps, frame, fetched, installed, ledger, changes })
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
        (self.scanned, self.has_published) = (Scanned::Nothing, false);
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
