//! The steps of a commit that need the table's types.

use std::any::Any;
use std::mem;
use std::ops::{Bound, ControlFlow};
use std::vec::Drain;

use super::access::Access;
use super::buffer::Buffer;
use super::change_log::Published;
use crate::codec::Subject;
use crate::journal::FrameWriter;
use crate::prefetch::prefetch_pointees;
use crate::store::{
    AnyVersions, Changes, Fetched, Install, Ledger, NewKey, Prepared, Recorder, Write,
};
use crate::sync::{Arc, KeyHash, PREFETCH_GROUP, ShardId};
use crate::time::{Moment, Time};
use crate::timestamp::Stamps;
use crate::types::DataType;
use crate::{Error, Key, Result, Timestamp, codec};

/// How far ahead of itself a large commit asks for the memory that its values own.
const PREFETCH_DISTANCE: usize = 8;

/// What a buffer installs into, besides its table.
pub(super) struct Installing<'a> {
    pub stamps: Stamps,
    pub times: Times,
    pub frame: &'a mut FrameWriter,
    pub fetched: &'a mut Fetched,
    pub installed: &'a mut Vec<KeyHash>,
    pub ledger: &'a mut Ledger,
    pub changes: &'a mut Option<Published>,
}

/// That of a transaction's snapshot, and that of its commit.
#[derive(Clone, Copy)]
pub(super) struct Times {
    pub snapshot: Time,
    pub commit: Time,
}

/// Is told of the key that is a conflict.
pub(super) type Found<'a> = dyn FnMut(&dyn Subject) + 'a;

/// In their order.
pub(super) trait AnyBuffer: Any + Send + Sync {
    fn versions(&self) -> &dyn AnyVersions;

    /// In an ordered table, puts the keys in order. They can then no longer be looked up here.
    fn sort(&mut self);

    /// Asks for the places of the first keys, so that they arrive together, and not under the latches.
    fn prefetch(&self);

    /// Whether its type's updates are whole values, which [`prepare`](Self::prepare) takes a while over.
    fn assigns(&self) -> bool;

    /// Encodes what does not depend on the table's contents.
    fn prepare(&mut self, frame: &mut FrameWriter) -> Result<()>;

    /// Finds a guarded key that has been written since the snapshot, or has expired by `now`.
    fn find_conflict(&self, at: Moment, now: Time, found: &mut Found<'_>);

    fn gather(&self, st: Timestamp, fetched: &mut Fetched);

    /// Reads what gathering missed.
    fn fetch(&self, fetched: &mut Fetched) -> Result<()>;

    /// As [`find_conflict`](Self::find_conflict), in the scanned ranges.
    fn find_phantom(&mut self, at: Moment, now: Time, found: &mut Found<'_>);

    /// Finds any key that the snapshot shows, and that has expired by `now`.
    fn find_expired(&self, at: Moment, now: Time, found: &mut Found<'_>);

    /// Uses up the updates. It goes on after an overdraft or an excess, since an overflow comes first.
    fn install(&mut self, installing: &mut Installing<'_>) -> Result<()>;

    fn clear(&mut self, kept_keys: usize);

    /// On a replica this takes the place of all the above. It says whether the part needs history.
    #[cfg(feature = "replica")]
    fn write_logged(&self, out: &mut Vec<u8>, scanned: &mut super::access::Scanned)
    -> Result<bool>;
}

impl<K: Key, D: DataType> AnyBuffer for Buffer<K, D> {
    fn versions(&self) -> &dyn AnyVersions {
        self.table.store().versions()
    }

    fn sort(&mut self) {
        let key_at = |place: usize| &self.accesses[place].key;
        if let Some(order) = self.table.store().versions().sort(self.accesses.len(), &key_at) {
            permute(order, &mut |left, right| self.accesses.swap(left, right));
        }
    }

    fn prefetch(&self) {
        let groups = self.accesses.chunks(PREFETCH_GROUP).take(2);
        groups.for_each(|group| prefetch_written(self.table.store().versions(), group));
    }

    fn assigns(&self) -> bool {
        D::ASSIGNING.is_some()
    }

    fn prepare(&mut self, frame: &mut FrameWriter) -> Result<()> {
        for place in 0..self.accesses.len() {
            if let Some(later) = self.accesses.get(place + PREFETCH_DISTANCE) {
                prefetch_pointees(&later.effect);
            }
            let access = &mut self.accesses[place];
            let Some(effect) = &access.effect else { continue };
            access.prepared = match self.table.core.journal() {
                Some(_) => Prepared::encode::<D>(&self.table.info, effect, frame)?,
                None => Prepared::measure::<D>(effect, frame),
            };
        }
        Ok(())
    }

    fn find_conflict(&self, at: Moment, now: Time, found: &mut Found<'_>) {
        let (versions, latches) = (self.table.store().versions(), &self.table.latches);
        for Access { hash, key, .. } in self.accesses.iter().filter(|access| access.is_guarded) {
            let may_have = now > at.time || latches.is_written_since(ShardId::of(*hash), at.st);
            if may_have && versions.has_changed(*hash, key, at, now) {
                return found(&codec::key(key));
            }
        }
    }

    fn gather(&self, st: Timestamp, fetched: &mut Fetched) {
        for (place, access) in self.accesses.iter().enumerate() {
            if access.effect.is_some() || access.expiry().is_some_and(|expiry| !expiry.sweeps) {
                let Access { hash, key, effect, .. } = access;
                self.table.store().gather((place, *hash), key, effect.as_ref(), st, fetched);
            }
        }
    }

    fn fetch(&self, fetched: &mut Fetched) -> Result<()> {
        fetched
            .load()
            .map_err(|(place, error)| error.with_key(&codec::key(&self.accesses[place].key)))
    }

    fn find_phantom(&mut self, at: Moment, now: Time, found: &mut Found<'_>) {
        let (versions, mut parts) = (self.table.store().versions(), Vec::new());
        for range in &mut self.ranges {
            if let Some(prefix) = &range.prefix {
                let Some((first, last)) = versions.extent(&|key| prefix.locate(key), at.st) else {
                    continue;
                };
                range.bounds = (Bound::Included(first), Bound::Included(last));
            }
            range.push_parts(&mut parts);
        }
        versions.find_change_in(parts, at, now, &mut |key| found(&codec::key(key)));
    }

    fn find_expired(&self, at: Moment, now: Time, found: &mut Found<'_>) {
        let _ = self.table.store().versions().for_each_key(at, &mut |key, deadline| {
            if deadline > now {
                return ControlFlow::Continue(());
            }
            found(&codec::key(key));
            ControlFlow::Break(())
        });
    }

    fn install(&mut self, installing: &mut Installing<'_>) -> Result<()> {
        let Installing { stamps, times, frame, fetched, installed, ledger, changes } = installing;
        let table = &*self.table;
        // After the stamp, so that a feed whose snapshot does not show this commit is known.
        if table.log.is_watched() {
            self.changes = Some(Changes { list: Vec::new(), bytes: 0, failure: None });
        }
        let recorder = Recorder {
            table: &table.info,
            stamps: *stamps,
            seen_time: times.snapshot,
            now: times.commit,
            frame,
            is_journaled: table.core.journal().is_some(),
            opened_at: table.core.opened_at,
            spellings: table.spellings.as_deref(),
            changes: self.changes.as_mut(),
        };
        let mut install = Install { recorder, fetched, ledger, spare_keys: &mut self.spare_keys };
        let mut failure: Option<Box<Error>> = None;
        let mut accesses = Drained { items: self.accesses.drain(..), rest: &mut self.uninstalled };
        while let Some(access) = accesses.items.next() {
            let Access { hash, key, effect, clears_deadline, mut extras, prepared, .. } = access;
            let rest = accesses.items.as_slice();
            if rest.len() > PREFETCH_GROUP && rest.len().is_multiple_of(PREFETCH_GROUP) {
                prefetch_written(
                    table.store().versions(),
                    &rest[PREFETCH_GROUP..][..PREFETCH_GROUP],
                );
            }
            if let Some(view) = extras.as_mut().and_then(|extras| extras.view.take()) {
                install.ledger.discarded.push(view);
            }
            let conditions = extras.as_ref().map(|extras| &extras.conditions);
            if effect.is_none() && conditions.is_none_or(|it| it.expiry.is_none()) {
                install.spare_keys.push(key);
                continue;
            }
            let key = NewKey { hash, key, position: installed.len() as u32 };
            // Noted first: the user's code could still panic after the version is in.
            installed.push(hash);
            let write = Write { key, effect, prepared, clears_deadline, conditions };
            match table.do_update(write, &mut install) {
                Ok(true) => {}
                Ok(false) => _ = installed.pop(),
                Err(error) => {
                    let is_final = error.is_final_refusal();
                    failure = Some(Box::new(error.or_earlier(failure.map(|it| *it))));
                    if is_final {
                        break;
                    }
                }
            }
        }
        if let Some(list) = self.changes.take_if(|changes| !changes.list.is_empty()) {
            let (count, bytes) = (list.list.len(), list.bytes);
            **changes = Some(Published { changes: Arc::new(list), count, bytes });
        }
        failure.map_or(Ok(()), |error| Err(*error))
    }

    fn clear(&mut self, kept_keys: usize) {
        self.reset(kept_keys);
    }

    #[cfg(feature = "replica")]
    fn write_logged(
        &self,
        out: &mut Vec<u8>,
        scanned: &mut super::access::Scanned,
    ) -> Result<bool> {
        super::replicated::accesses::write(self, out, scanned)
    }
}

fn prefetch_written<K, D: DataType>(versions: &dyn AnyVersions, group: &[Access<K, D>]) {
    let written = group.iter().filter(|access| access.is_written());
    versions.prefetch(&mut written.map(|access| access.hash));
}

impl Error {
    /// Whether the Commit rule gave it, because of what others have committed.
    pub(super) fn is_verdict(&self) -> bool {
        use Error::{Conflict, Exceeded, Insufficient, Inversion, Overflow, Rejected};
        matches!(
            self,
            Conflict { .. }
                | Insufficient { .. }
                | Exceeded { .. }
                | Overflow { .. }
                | Rejected { .. }
                | Inversion { .. }
        )
    }

    /// Whether no other key's refusal would be reported before this one.
    pub(super) fn is_final_refusal(&self) -> bool {
        !matches!(self, Self::Insufficient { .. } | Self::Exceeded { .. })
    }

    /// The one of two refusals to report, which must not depend on the order of the keys.
    #[cold]
    pub(super) fn or_earlier(self, earlier: Option<Self>) -> Self {
        match earlier {
            Some(overdraft @ Self::Insufficient { .. }) if !self.is_final_refusal() => overdraft,
            _ => self,
        }
    }
}

/// Moves the items that were not taken to `rest`, even on a panic.
struct Drained<'a, T> {
    items: Drain<'a, T>,
    rest: &'a mut Vec<T>,
}

impl<T> Drop for Drained<'_, T> {
    fn drop(&mut self) {
        if self.items.len() > 0 {
            self.rest.extend(self.items.by_ref());
        }
    }
}

/// Swaps items until each place has the one that was at its entry of `sources`.
fn permute(mut sources: Vec<usize>, swap: &mut dyn FnMut(usize, usize)) {
    for first in 0..sources.len() {
        let mut place = first;
        while sources[place] != first {
            let source = mem::replace(&mut sources[place], place);
            swap(place, source);
            place = source;
        }
        sources[place] = place;
    }
}
