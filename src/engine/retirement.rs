//! Taking a table out of use, for a while or for good. The [gate](super::gate) has the protocol.

use super::gate::Gate;
use super::shared::Core;
use super::status::Status;
use crate::Timestamp;
use crate::format::TableId;
use crate::stats::Growth;
use crate::store::{AllLatched, AnyVersions, Latches};
use crate::sync::{Arc, surviving_panics};

/// What that needs of an open table, without its types.
pub(crate) struct Controls<'a> {
    pub(super) core: &'a Core,
    pub(super) id: TableId,
    pub(super) latches: &'a Arc<Latches>,
    pub(super) gate: &'a Gate,
    pub(super) status: &'a Status,
    pub(super) versions: &'a dyn AnyVersions,
}

impl Controls<'_> {
    /// Refuses writes, and returns once the last has ended.
    pub fn freeze(&self) {
        self.gate.freeze();
        drop(AllLatched::new(self.latches));
    }

    pub fn thaw(&self) {
        self.gate.thaw();
    }

    /// Refuses earlier snapshots.
    pub fn admit_from(&self, oldest: Timestamp) {
        self.gate.admit_from(oldest);
    }

    /// Makes every handle stale.
    pub fn retire(&self) {
        self.gate.shut();
    }

    pub fn is_retired(&self) -> bool {
        self.gate.is_shut()
    }

    /// Frees a retired table's contents, once its last commit has ended. It drops the user's values,
    /// so hold no lock.
    pub fn discard(&self) {
        drop(AllLatched::new(self.latches));
        let (keys, versions) = (self.status.keys().cast_signed(), self.versions.final_count());
        self.core.counters.count_growth(Growth { keys: -keys, versions: -(versions as i64) });
        self.status.schedule.clear();
        // The table is gone, and the caller must hear so whatever its values do.
        surviving_panics("dropping a table", || {
            self.versions.clear();
            if let Some(records) = self.core.records() {
                records.forget(self.id);
            }
        });
    }
}
