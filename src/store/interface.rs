//! What the transaction rules ask of a store.

use std::ops::ControlFlow;

use super::index::{Cursor, Span};
use super::install::{Install, Write};
use super::journal::Fetched;
use super::key_versions::KeyVersions;
use super::load::Progress;
use super::spellings::Spelling;
use super::stored::StoredUpdate;
use super::version_map::NewKey;
use crate::sync::KeyHash;
use crate::time::Moment;
use crate::types::DataType;
use crate::{Result, Timestamp};

/// Takes each key of a scan with its state, or the failure to read that.
pub(crate) type VisitState<'a, K, D> =
    dyn FnMut(&K, Result<&<D as DataType>::State>) -> ControlFlow<()> + 'a;

/// The paper's interface.
///
/// The paper calls `do_begin` and `do_update` while a transaction runs, but nothing that they record
/// counts until it commits. So here a running transaction changes no store: `do_begin` is the
/// snapshot's registration, which covers every table, and updates arrive composed, under the latches.
/// `do_commit` is the release of those, and `do_abort` is among the [`versions`](Self::versions).
///
/// Whoever reads has pinned the snapshot, and has waited at the latches for the commits below it.
pub(crate) trait Store<K, D: DataType>: Send + Sync {
    fn versions(&self) -> &dyn KeyVersions<K>;

    /// Gives `read` the key's state at the snapshot, unless it is absent.
    fn lookup(
        &self,
        hash: KeyHash,
        is_key: &dyn Fn(&K) -> bool,
        at: Moment,
        read: &mut dyn FnMut(&D::State),
    ) -> Result<()>;

    /// Looks up a span of an ordered table, until `visit` breaks.
    fn scan(
        &self,
        span: &Span<'_, K>,
        cursor: &mut Cursor,
        visit: &mut VisitState<'_, K, D>,
    ) -> ControlFlow<()>;

    /// Under the latches, finds in memory what the commit's numbered `write` will build on.
    fn gather(
        &self,
        write: (usize, KeyHash),
        key: &K,
        effect: Option<&D::Effect>,
        st: Timestamp,
        fetched: &mut Fetched,
    ) {
        let _ = (write, key, effect, st, fetched);
    }

    /// Installs one key's new version, and says whether the write made one. If this fails, it has not.
    fn do_update(&self, write: Write<'_, K, D>, install: &mut Install<'_, K, D>) -> Result<bool>;

    /// Adds a recovered update. A key's updates come in commit order.
    fn restore(
        &self,
        key: NewKey<K>,
        stored: &StoredUpdate<'_>,
        spelling: Spelling,
        progress: &mut Progress,
    ) -> Result<()>;
}
