//! One table's part in a commit, from latching to release.

use std::ops::ControlFlow;

use smallvec::SmallVec;

use super::buffer::{Access, Accesses, Scans};
use super::commit::{Attempt, Setback};
use super::table::TableState;
use super::watchers::Published;
use crate::journal::FrameWriter;
use crate::stats::Growth;
use crate::store::{Changes, Chore, Install, Latches, Slot, Store, Write};
use crate::sync::{Arc, KeyHash, thread};
use crate::timestamp::Stamps;
use crate::types::DataType;
use crate::{Error, Isolation, Key, Result, Timestamp};

/// The steps of a commit, in order. Dropping it before the last takes back the others.
pub(super) trait AnyLatched {
    /// Latches the keys or, if `scanned_too`, the whole of a table in which a range was scanned.
    fn latch(&mut self, scanned_too: bool);

    /// Before the stamp: checks the keys for conflicts, and announces new ones to scanners.
    fn check_keys(&mut self) -> Result<()>;

    /// After the stamp, so that every key with a lower one has been announced: checks for phantoms.
    fn check_ranges(&mut self) -> Result<(), Setback>;

    /// Installs the new versions. An overdraft is only noted, since an overflow is reported first.
    fn install(
        &mut self,
        stamps: Stamps,
        frame: Option<&mut FrameWriter>,
        growth: &mut Growth,
        overdraft: &mut Option<Error>,
    ) -> Result<()>;

    /// Tells the watchers, and releases the latches. It runs no user code that can fail.
    fn commit(&mut self);
}

pub(super) struct Latched<'a, K: Key, D: DataType, S: Store<K, D>> {
    table: &'a TableState<K, D>,
    store: &'a S,
    keys: &'a mut Accesses<K, D>,
    scans: &'a Scans<K>,
    chore: &'a mut Chore,
    isolation: Isolation,
    st: Timestamp,
    latches: Latches<'a, K, S::Slot>,
    /// The commit timestamp, once versions are being installed.
    installing: Option<Timestamp>,
    installed: SmallVec<[KeyHash; 4]>,
    /// The keys that this commit added to the table's order.
    announced: Vec<K>,
    changes: Option<Changes<K, D>>,
    /// Kept so that no key or value is dropped, which could panic, before every table has committed.
    published: Option<Published>,
    is_committed: bool,
}

impl<'a, K: Key, D: DataType, S: Store<K, D>> Latched<'a, K, D, S> {
    #[inline(always)]
    pub fn new(
        table: &'a TableState<K, D>,
        store: &'a S,
        keys: &'a mut Accesses<K, D>,
        scans: &'a Scans<K>,
        chore: &'a mut Chore,
        attempt: &Attempt<'_>,
    ) -> Self {
        Self {
            table,
            store,
            keys,
            scans,
            chore,
            isolation: attempt.terms.isolation,
            st: attempt.st,
            latches: store.latches(),
            installing: None,
            installed: SmallVec::new(),
            announced: Vec::new(),
            changes: None,
            published: None,
            is_committed: false,
        }
    }

    #[cold]
    fn conflict(&self) -> Error {
        Error::Conflict { table: self.table.info.name.clone() }
    }

    #[cold]
    fn take_back(&mut self) {
        if let Some(ct) = self.installing {
            for &hash in &self.installed {
                self.store.do_abort(self.latches.shard(hash), hash, ct);
            }
        }
        // The rest only frees memory. It runs the user's `Hash` and `Ord`, and a second panic would
        // abort the process. A key that is in the order and not in the map is just skipped.
        if thread::panicking() {
            return;
        }
        self.installed.iter().for_each(|&hash| self.latches.shard(hash).shrink_if_sparse());
        if let Some(order) = self.store.index().order() {
            self.announced.iter().for_each(|key| order.remove(key));
        }
    }
}

impl<K: Key, D: DataType, S: Store<K, D>> AnyLatched for Latched<'_, K, D, S> {
    #[inline]
    fn latch(&mut self, scanned_too: bool) {
        if self.scans.whole_table || (scanned_too && !self.scans.ranges.is_empty()) {
            self.latches.take_all();
        } else {
            self.latches.take(self.keys.list.iter().map(|access| access.hash));
        }
    }

    #[inline]
    fn check_keys(&mut self) -> Result<()> {
        let order = self.store.index().order();
        for access in &self.keys.list {
            let must_be_unwritten = match self.isolation {
                Isolation::Causal => !D::MERGES,
                Isolation::Snapshot => true,
                Isolation::Serializable => !D::MERGES || !access.is_blind,
            };
            if must_be_unwritten || order.is_some() {
                match (self.latches.last_write(access.hash, &access.key), order) {
                    (Some(ct), _) if must_be_unwritten && ct >= self.st => {
                        return Err(self.conflict());
                    }
                    (None, Some(order)) if access.effect.is_some() => {
                        self.announced.push(access.key.clone());
                        order.insert(access.key.clone());
                    }
                    _ => {}
                }
            }
        }
        let mut is_written = false;
        if self.scans.whole_table {
            self.latches.for_each(|_, slot| is_written |= slot.last_write() >= Some(self.st));
        }
        if is_written { Err(self.conflict()) } else { Ok(()) }
    }

    #[inline]
    fn check_ranges(&mut self) -> Result<(), Setback> {
        let index = self.store.index();
        let Some(order) = index.order() else { return Ok(()) };
        for part in self.scans.ranges.iter().flat_map(|range| range.parts()) {
            let (mut is_latched, mut is_written) = (false, false);
            order.walk(part, false, &mut |key| {
                let hash = index.hash(key);
                let is_key = |stored: &K, _: &S::Slot| stored == key;
                let last_write = match self.latches.try_shard(hash) {
                    Some(ours) => Some(ours.find(hash, is_key).and_then(|slot| slot.last_write())),
                    None => (index.shards.try_read(index.shards.shard_of(hash)))
                        .map(|free| free.find(hash, is_key).and_then(Slot::last_write)),
                };
                (is_latched, is_written) =
                    (last_write.is_none(), last_write.flatten() >= Some(self.st));
                if is_latched || is_written {
                    ControlFlow::Break(())
                } else {
                    ControlFlow::Continue(())
                }
            });
            if is_written {
                return Err(self.conflict().into());
            } else if is_latched {
                return Err(Setback::RangeLatched);
            }
        }
        Ok(())
    }

    #[inline]
    fn install(
        &mut self,
        stamps: Stamps,
        frame: Option<&mut FrameWriter>,
        growth: &mut Growth,
        overdraft: &mut Option<Error>,
    ) -> Result<()> {
        self.installing = Some(stamps.ct);
        self.changes = self.table.watchers.exist().then(Vec::new);
        let (table, changes) = (&self.table.info, self.changes.as_mut());
        let spellings = self.table.spellings.as_ref();
        let mut install =
            Install { table, stamps, frame, spellings, changes, growth, chore: self.chore };
        for (Access { hash, key, effect, .. }, position) in self.keys.list.drain(..).zip(0..) {
            let Some(effect) = effect else { continue };
            // Noted first: a key's `Drop` could still panic after its version is in.
            self.installed.push(hash);
            let write = Write { hash, key, effect, position };
            match self.store.do_update(self.latches.shard(hash), write, &mut install) {
                Err(error @ Error::Insufficient { .. }) => drop(overdraft.get_or_insert(error)),
                other => other?,
            }
        }
        Ok(())
    }

    #[inline]
    fn commit(&mut self) {
        self.is_committed = true;
        if let Some(ct) = self.installing
            && let Some(changes) = self.changes.take_if(|changes| !changes.is_empty())
        {
            let published = Published { count: changes.len(), changes: Arc::new(changes) };
            self.table.watchers.publish(ct, self.published.insert(published));
        }
        self.store.do_commit(&mut self.latches);
    }
}

impl<K: Key, D: DataType, S: Store<K, D>> Drop for Latched<'_, K, D, S> {
    #[inline]
    fn drop(&mut self) {
        if !self.is_committed {
            self.take_back();
        }
    }
}
