//! What the database asks of a table without knowing its Rust types.

use std::any::Any;
use std::ops::ControlFlow;

use super::iter::Iter;
use super::reader::Reader;
use super::retirement::Controls;
use super::sweep::sweep;
use super::table::{Table, TableState};
use crate::clock::View;
use crate::codec::{self, Encoded, Encoding, Subject};
use crate::format::TableInfo;
use crate::format::frame::{Change, Update};
use crate::store::{AnyKey, Effort, Irregularity, Records};
use crate::sync::Arc;
use crate::time::{Moment, Time};
use crate::types::DataType;
use crate::{Key, Result, Timestamp};

pub(crate) trait AnyTable: Any + Send + Sync {
    fn rust_type(&self) -> &'static str;

    fn collect_all(&self, view: &View);

    /// Removes a batch of overdue keys, and says whether there were any that it could.
    fn sweep(&self) -> bool;

    fn rows(&self) -> &dyn Rows;

    fn wake_feeds(&self);

    fn controls(&self) -> Controls<'_>;

    fn under_name(&self, info: TableInfo) -> Arc<dyn AnyTable>;

    #[cfg(feature = "replica")]
    fn replicated(&self) -> &dyn super::replicated::Replicated;
}

impl<K: Key, D: DataType> AnyTable for Table<K, D> {
    fn rust_type(&self) -> &'static str {
        std::any::type_name::<Self>()
    }

    fn collect_all(&self, view: &View) {
        self.state().store().versions().collect(view, Effort::All);
    }

    fn sweep(&self) -> bool {
        sweep(self.state())
    }

    fn rows(&self) -> &dyn Rows {
        &**self.state()
    }

    fn wake_feeds(&self) {
        self.state().log.waiters.wake_all();
    }

    fn controls(&self) -> Controls<'_> {
        let state = &**self.state();
        let TableState { core, info, latches, gate, status, .. } = state;
        Controls { core, id: info.id, latches, gate, status, versions: state.store().versions() }
    }

    fn under_name(&self, info: TableInfo) -> Arc<dyn AnyTable> {
        Arc::new(self.renamed(info))
    }

    #[cfg(feature = "replica")]
    fn replicated(&self) -> &dyn super::replicated::Replicated {
        self
    }
}

/// For checkpoints and backups. Keys are given as they are stored, and each `at` has been pinned.
pub(crate) trait Rows: Send + Sync {
    /// Present if the table's values are in the files.
    fn records(&self) -> Option<&dyn Records>;

    /// Present if this key's records may rest on, or hide, those that are stored under other bytes.
    fn irregularity(&self, key: Encoded<'_>) -> Option<&Irregularity>;

    /// Whether the table's types have a place for all that is in `update`.
    fn is_lossless(&self, update: Update<'_>) -> bool;

    /// The newest commit that wrote the key, unless it is absent and forgotten.
    fn last_write(&self, key: Encoded<'_>) -> Option<Timestamp>;

    /// Appends the key's state at `at`, if it has one that reads back.
    fn encode_state(
        &self,
        key: Encoded<'_>,
        at: Timestamp,
        out: &mut Vec<u8>,
    ) -> Result<Option<Encoding>>;

    /// Gives `write` each key of the snapshot at `at` with its state and deadline, while nothing is held.
    fn export(&self, at: Timestamp, write: &mut ExportRow<'_>) -> Result<()>;
}

type ExportRow<'a> = dyn FnMut(&TableInfo, &dyn Subject, &dyn Subject, Time) -> Result<()> + 'a;

impl<K: Key, D: DataType> Rows for TableState<K, D> {
    fn records(&self) -> Option<&dyn Records> {
        TableState::records(self)
    }

    fn irregularity(&self, key: Encoded<'_>) -> Option<&Irregularity> {
        let spellings =
            self.spellings.as_ref().filter(|spellings| spellings.has_irregular_keys())?;
        let key: K = codec::decode(key).ok()?;
        spellings.irregularity(AnyKey { hash: self.hash(&key), key: &codec::key(&key) })
    }

    fn is_lossless(&self, update: Update<'_>) -> bool {
        match update.change {
            Change::Absent | Change::Deadline => true,
            Change::State => codec::is_lossless::<D::State>(update.payload),
            Change::Effect => codec::is_lossless::<D::Effect>(update.payload),
        }
    }

    fn last_write(&self, key: Encoded<'_>) -> Option<Timestamp> {
        let key: K = codec::decode(key).ok()?;
        self.store()
            .versions()
            .inspect(self.hash(&key), &|held| *held == key, Moment::default())
            .last_write
    }

    fn encode_state(
        &self,
        key: Encoded<'_>,
        at: Timestamp,
        out: &mut Vec<u8>,
    ) -> Result<Option<Encoding>> {
        let Ok(key) = codec::decode::<K>(key) else { return Ok(None) };
        // Cloned, here and below, so that no lock is held while a large value is encoded.
        let mut cloned = None;
        self.lookup_key(self.hash(&key), &key, Moment::timeless(at), &mut |state| {
            cloned = Some(state.clone())
        })?;
        Ok(cloned.and_then(|state| codec::encode(out, &codec::payload(&state), None).ok()))
    }

    fn export(&self, at: Timestamp, write: &mut ExportRow<'_>) -> Result<()> {
        self.for_each_row(Moment::timeless(at), &mut |key, state, deadline| {
            write(&self.info, &codec::key(&key), &codec::payload(&state), deadline)
        })
    }
}

impl<K: Key, D: DataType> Table<K, D> {
    /// As [`Rows::export`], with the table's types.
    pub(crate) fn for_each_row(&self, at: Timestamp, visit: &mut VisitRow<'_, K, D>) -> Result<()> {
        self.state().for_each_row(Moment::timeless(at), visit)
    }
}

type VisitRow<'a, K, D> = dyn FnMut(K, <D as DataType>::State, Time) -> Result<()> + 'a;

impl<K: Key, D: DataType> TableState<K, D> {
    fn for_each_row(&self, at: Moment, visit: &mut VisitRow<'_, K, D>) -> Result<()> {
        let mut rows = Iter::new(Reader { table: self, at, own: None });
        loop {
            let mut next = None;
            rows.walk(&mut |key, state| {
                next = Some((key.clone(), state.cloned()));
                ControlFlow::Break(())
            })?;
            let Some((key, state)) = next else { return Ok(()) };
            let mut deadline = Time::NEVER;
            if self.status.schedule.is_in_use() {
                deadline =
                    self.deadline(self.hash(&key), &|held| *held == key, at).unwrap_or(deadline);
            }
            visit(key, state?, deadline)?;
        }
    }
}
