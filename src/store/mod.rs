//! The paper's store interface, and its two implementations. Each table has a store of its own.
//!
//! A commit goes: latch, stamp, install, release.
//!
//! ```text
//! latch(shards) ── take ct ── do_update(key) … ──┬── do_commit: release, and all see it at once
//!                                                └── do_abort: take the versions back, release
//! ```
//!
//! A shard's lock is the latch of all its keys, and a lookup takes it for reading. So nobody sees a
//! version between `do_update` and the release, and each key's versions are installed in `ct` order,
//! which lets a version hold the already merged state.

mod index;
pub(crate) mod install;
mod journal;
mod load;
mod map;
mod spellings;
mod stored;

use std::borrow::Borrow;

pub(crate) use index::{Index, KeyOrder, KeyRange, Latches, Slot};
pub(crate) use install::{Changes, Install, Write};
pub(crate) use journal::{JournalStore, RecordSource};
pub(crate) use map::{MapStore, MapSurroundings};
pub(crate) use spellings::{Irregularity, Spellings};
pub(crate) use stored::{Source, StoredRecords};

use crate::clock::View;
use crate::format::Position;
use crate::format::frame::Update;
use crate::stats::Growth;
use crate::sync::{KeyHash, WriteShard};
use crate::timestamp::Stamps;
use crate::types::DataType;
use crate::{Key, Result, Timestamp};

/// The paper's interface, with a step that latches keys before a commit.
///
/// The paper calls `do_begin` and `do_update` while a transaction runs, but nothing that they record
/// counts until it commits. So here a running transaction touches no store: `do_begin` is the
/// snapshot's registration, which covers every table, and updates arrive composed, under the latches.
pub(crate) trait Store<K: Key, D: DataType>: Send + Sync + 'static {
    /// What a new store is given by its database.
    type Surroundings;
    /// What the store keeps for each key.
    type Slot: Slot;
    /// A recovered update, decoded as far as this store needs.
    type Recovered: Send;

    fn empty(hash_seed: u64, surroundings: Self::Surroundings) -> Self;

    fn index(&self) -> &Index<K, Self::Slot>;

    /// Gives `read` the key's state at `st`, which the caller has pinned.
    fn lookup<Q: Eq + ?Sized, R>(
        &self,
        hash: KeyHash,
        key: &Q,
        st: Timestamp,
        read: impl FnOnce(Option<&D::State>) -> R,
    ) -> Result<R>
    where
        K: Borrow<Q>;

    /// A guard with which to latch keys. Dropping it releases them.
    #[inline]
    fn latches(&self) -> Latches<'_, K, Self::Slot> {
        self.index().latches()
    }

    /// Installs one key's new version in its latched shard. If this fails or panics, it has not.
    fn do_update(
        &self,
        shard: &mut WriteShard<'_, K, Self::Slot>,
        write: Write<K, D>,
        install: &mut Install<'_, K, D>,
    ) -> Result<()>;

    /// Makes the installed versions visible.
    #[inline]
    fn do_commit(&self, latches: &mut Latches<'_, K, Self::Slot>) {
        latches.release();
    }

    /// Takes back the versions installed at `ct` for keys with this hash. It finds them by
    /// timestamp and not by key, because it must not run user code that may panic again.
    fn do_abort(&self, shard: &mut WriteShard<'_, K, Self::Slot>, hash: KeyHash, ct: Timestamp) {
        let is_installed = |_: &K, slot: &Self::Slot| slot.last_write() == Some(ct);
        while let Some(slot) = shard.find(hash, is_installed) {
            slot.revoke();
            if slot.last_write().is_none() {
                shard.remove(hash, |_, slot| slot.last_write().is_none());
            }
        }
    }

    /// Decodes a recovered update, whose payload is at `position`.
    fn decode(&self, update: Update<'_>, position: Position) -> Result<Self::Recovered>;

    /// Adds a recovered update. A key's updates come in commit order.
    fn restore(
        &self,
        shard: &mut WriteShard<'_, K, Self::Slot>,
        restored: Restored<K, Self::Recovered>,
        growth: &mut Growth,
    ) -> Result<()>;

    /// Drops versions that no snapshot in `view` can read. It never waits for a latch.
    fn collect(&self, view: &View, effort: Effort);

    /// Frees the contents.
    fn clear(&self) {
        self.index().clear();
    }
}

/// An update on its way from the files into a store.
pub(crate) struct Restored<K, R> {
    pub hash: KeyHash,
    pub key: K,
    pub stamps: Stamps,
    /// Tells it from the other updates of its commit.
    pub position: u32,
    pub update: R,
}

/// How much garbage to collect.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Effort {
    /// A bounded amount of what this thread made.
    Own,
    /// That, and a bounded amount of what ended snapshots were holding.
    OwnAndReleased,
    All,
}

/// What a commit asks its thread to do once its latches are released, from least to most. Committers
/// do the collecting, so that it keeps pace with them however many they are.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Chore {
    #[default]
    Nothing,
    /// Publish a fresh view, with which a hot key can prune itself.
    Refresh,
    Collect,
}
