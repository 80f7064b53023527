//! What the two kinds of scan have in common.

use std::ops::ControlFlow;

use super::buffer::Buffer;
use super::table::TableState;
use crate::store::VisitState;
use crate::types::{DataType, Lend};
use crate::{Result, Timestamp};

/// A table as one snapshot or transaction sees it.
pub(super) struct Reader<'a, K, D: DataType> {
    pub table: &'a TableState<K, D>,
    pub st: Timestamp,
    pub own: Option<&'a mut Buffer<K, D>>,
}

/// Runs a scan for one entry, and clones it.
pub(super) fn clone_next<K: Clone, D: DataType>(
    scan: impl FnOnce(&mut VisitState<'_, K, D>),
) -> Option<Result<(K, D::Value)>> {
    let mut next = None;
    scan(&mut |key, state| {
        next = Some(state.map(|state| (key.clone(), D::value(state))));
        ControlFlow::Break(())
    });
    next
}

/// Runs a scan until `visit` breaks or a read fails.
pub(super) fn lend_each<K, D: Lend>(
    scan: impl FnOnce(&mut VisitState<'_, K, D>),
    mut visit: impl FnMut(&K, &D::Value) -> ControlFlow<()>,
) -> Result<()> {
    let mut outcome = Ok(());
    scan(&mut |key, state| match state {
        Ok(state) => visit(key, D::lend(state)),
        Err(error) => {
            outcome = Err(error);
            ControlFlow::Break(())
        }
    });
    outcome
}
