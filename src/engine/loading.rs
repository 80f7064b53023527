//! Making a table out of its recovered records.

use super::shared::Core;
use super::status::Status;
use super::table::{Table, TableState};
use crate::format::TableInfo;
use crate::format::frame::Change;
use crate::store::{
    AnyVersions, NewKey, Progress, Schedule, Source, Spelling, Spellings, StoredRecords,
    StoredUpdate, Target,
};
use crate::sync::{Arc, KeyHash};
use crate::time::Moment;
use crate::types::DataType;
use crate::{Key, Result, codec};

impl<K: Key, D: DataType> Table<K, D> {
    /// A table that holds `stored`.
    pub(crate) fn load(core: &Arc<Core>, info: TableInfo, stored: &StoredRecords) -> Result<Self> {
        let mut state = TableState::empty(core, info);
        state.spellings = fill(core, stored, &state, &state.status)?.map(Arc::new);
        Ok(Self::new(state))
    }
}

fn fill(
    core: &Core,
    stored: &StoredRecords,
    table: &dyn Target,
    status: &Status,
) -> Result<Option<Spellings>> {
    let Some(files) = core.files().filter(|_| !stored.is_empty()) else { return Ok(None) };
    let source = Source::of(files);
    core.advance_time();
    let horizon = Moment { st: core.first_horizon, time: core.timeline.latest() };
    let (growth, spellings) = stored.load(source, table, core.opened_at, horizon)?;
    core.counters.count_growth(growth);
    status.count_keys(growth.keys);
    Ok(Some(spellings).filter(|spellings| !spellings.is_empty()))
}

impl<K: Key, D: DataType> Target for TableState<K, D> {
    fn any_versions(&self) -> &dyn AnyVersions {
        self.store().versions()
    }

    fn schedule(&self) -> &Schedule {
        &self.status.schedule
    }

    fn hash_of(&self, stored: &StoredUpdate<'_>) -> Result<Option<KeyHash>> {
        match stored.row(&self.info).decode_key::<K>(stored.update.key) {
            Ok(key) => Ok(Some(self.hash(&key))),
            // What it deleted is either gone, or is reported itself.
            Err(_) if stored.update.change == Change::Absent => Ok(None),
            Err(error) => Err(error),
        }
    }

    fn restore(
        &self,
        hash: KeyHash,
        stored: &StoredUpdate<'_>,
        progress: &mut Progress,
    ) -> Result<()> {
        let key: K = stored.row(&self.info).decode_key(stored.update.key)?;
        let spelling =
            Spelling::of(&codec::key(&key), stored.update.key, &mut progress.notes.scratch);
        let key = NewKey { hash, key, position: progress.restored };
        self.store().restore(key, stored, spelling, progress)
    }
}
