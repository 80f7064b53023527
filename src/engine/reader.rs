//! What the two kinds of scan have in common.

use std::ops::ControlFlow;

use super::buffer::Buffer;
use super::table::TableState;
use crate::store::VisitState;
use crate::sync::KeyHash;
use crate::time::Moment;
use crate::types::{DataType, Lend};
use crate::{Key, Result};

/// A table as one snapshot or transaction sees it.
pub(super) struct Reader<'a, K, D: DataType> {
    pub table: &'a TableState<K, D>,
    pub at: Moment,
    pub own: Option<&'a mut Buffer<K, D>>,
}

impl<K: Key, D: DataType> Reader<'_, K, D> {
    pub fn has_written(&self, hash: KeyHash, key: &K) -> bool {
        self.own.as_ref().is_some_and(|own| own.place_of_write(hash, key).is_some())
    }

    /// Goes through the keys in no order, until `visit` breaks. It clones none, and reads no stored value.
    pub fn for_each_key(mut self, visit: &mut dyn FnMut(&K) -> ControlFlow<()>) -> Result<()> {
        if let Some(own) = &mut self.own {
            for place in own.iter_start.place..own.accesses.len() {
                if own.accesses[place].is_written()
                    && let (key, Ok(Some(_)) | Err(_)) = own.own_state(place, self.at)
                    && visit(key).is_break()
                {
                    return self.table.check_live();
                }
            }
        }
        self.table.latches.await_table(self.at.st);
        let _ = self.table.store().versions().for_each_key(self.at, &mut |key, _| {
            if self.own.is_some() && self.has_written(self.table.hash(key), key) {
                return ControlFlow::Continue(());
            }
            visit(key)
        });
        self.table.check_live()
    }

    pub fn count(self) -> Result<u64> {
        let mut count = 0;
        self.for_each_key(&mut |_| {
            count += 1;
            ControlFlow::Continue(())
        })?;
        Ok(count)
    }
}

/// Runs a scan for one entry, and clones it.
pub(super) fn clone_next<K: Clone, D: DataType>(
    scan: impl FnOnce(&mut VisitState<'_, K, D>) -> Result<()>,
) -> Option<Result<(K, D::Value)>> {
    let mut next = None;
    let scanned = scan(&mut |key, state| {
        next = Some(state.map(|state| (key.clone(), D::value(state))));
        ControlFlow::Break(())
    });
    scanned.err().map(Err).or(next)
}

/// Runs a scan until `visit` breaks or a read fails.
pub(super) fn lend_each<K, D: Lend>(
    scan: impl FnOnce(&mut VisitState<'_, K, D>) -> Result<()>,
    mut visit: impl FnMut(&K, &D::Value) -> ControlFlow<()>,
) -> Result<()> {
    let mut outcome = Ok(());
    scan(&mut |key, state| match state {
        Ok(state) => visit(key, D::lend(state)),
        Err(error) => {
            outcome = Err(error);
            ControlFlow::Break(())
        }
    })?;
    outcome
}
