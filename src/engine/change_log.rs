//! A table's recent commits, which all its feeds read through cursors.
//!
//! It holds a commit until every cursor has passed it. When it is too full, the cursors that are
//! furthest behind are taken away, and their feeds have lagged.

use std::any::Any;
use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::Timestamp;
use crate::store::Discarded;
use crate::sync::{Arc, AtomicBool, Mutex, Ordering, Waiters};

/// A feed takes no more than these at once, since the log's limits do not cover what it has taken.
const BATCH_COMMITS: usize = 64;
const BATCH_BYTES: usize = 64 << 10;

/// One commit's changes. Their type is erased, so that tables that are never watched compile no feed.
#[derive(Clone)]
pub(super) struct Published {
    pub changes: Arc<dyn Any + Send + Sync>,
    pub count: usize,
    pub bytes: usize,
}

pub(super) type Batch = VecDeque<(Timestamp, Published)>;

/// How much may wait for a feed. One commit that is larger by itself may wait besides.
#[derive(Clone, Copy, Default)]
pub(crate) struct FeedLimits {
    pub changes: usize,
    pub bytes: usize,
}

/// A feed's place in the log. It has read the commits below `next`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct FeedCursor {
    next: Timestamp,
    feed: u64,
}

/// The cursor has been taken away.
pub(super) struct Lagged;

#[derive(Default)]
pub(super) struct ChangeLog {
    is_watched: AtomicBool,
    contents: Mutex<Contents>,
    pub waiters: Waiters,
}

#[derive(Default)]
struct Contents {
    /// Those on different shards may arrive out of order.
    commits: BTreeMap<Timestamp, Published>,
    cursors: BTreeSet<FeedCursor>,
    feeds_opened: u64,
    limits: FeedLimits,
    load: Load,
}

#[derive(Default)]
struct Load {
    changes: usize,
    bytes: usize,
    oversized_commits: usize,
}

impl ChangeLog {
    /// Relaxed: a new feed moves the clock's word after this is set, and a commit asks after its stamp.
    #[inline]
    pub fn is_watched(&self) -> bool {
        self.is_watched.load(Ordering::Relaxed)
    }

    /// Call it before releasing the latches, so that whoever has waited at them finds every commit.
    /// Wake the waiters afterwards: a waker is the user's code.
    pub fn publish(&self, ct: Timestamp, commit: Published, discarded: &mut Discarded) {
        let (mut contents, mut removed) = (self.contents.lock(), Vec::new());
        contents.add(ct, commit);
        contents.trim(&mut removed);
        while contents.is_overfull() && contents.cursors.pop_first().is_some() {
            contents.trim(&mut removed);
        }
        self.is_watched.store(!contents.cursors.is_empty(), Ordering::Relaxed);
        if !removed.is_empty() {
            discarded.push(removed);
        }
    }

    pub fn open(&self, next: Timestamp, limits: FeedLimits) -> FeedCursor {
        let mut contents = self.contents.lock();
        contents.feeds_opened += 1;
        let cursor = FeedCursor { next, feed: contents.feeds_opened };
        // They are the database's, and so never change.
        contents.limits = limits;
        contents.cursors.insert(cursor);
        self.is_watched.store(true, Ordering::Relaxed);
        cursor
    }

    pub fn close(&self, cursor: FeedCursor) {
        let mut removed = Vec::new();
        let mut contents = self.contents.lock();
        contents.cursors.remove(&cursor);
        contents.trim(&mut removed);
        self.is_watched.store(!contents.cursors.is_empty(), Ordering::Relaxed);
    }

    /// Has every feed lag, because some commits will never be published. It drops the user's values.
    #[cfg(feature = "replica")]
    pub fn drop_cursors(&self) {
        let mut removed = Vec::new();
        let mut contents = self.contents.lock();
        contents.cursors.clear();
        contents.trim(&mut removed);
        self.is_watched.store(false, Ordering::Relaxed);
        drop(contents);
        self.waiters.wake_all();
    }

    /// The lowest timestamp that is waiting for the cursor.
    pub fn first(&self, cursor: FeedCursor) -> Result<Option<Timestamp>, Lagged> {
        let contents = self.contents.lock();
        if !contents.cursors.contains(&cursor) {
            return Err(Lagged);
        }
        Ok(contents.commits.range(cursor.next..).next().map(|(ct, _)| *ct))
    }

    /// The next few commits below `end`, all of which have been published.
    pub fn take(&self, cursor: &mut FeedCursor, end: Timestamp) -> Result<Batch, Lagged> {
        let (mut batch, mut bytes, mut next) = (Batch::new(), 0, end.max(cursor.next));
        for (&ct, commit) in self.contents.lock().commits.range(cursor.next..next) {
            bytes += commit.bytes;
            // The first is delivered at once, whatever its size.
            if batch.len() == BATCH_COMMITS || (bytes > BATCH_BYTES && !batch.is_empty()) {
                next = ct;
                break;
            }
            batch.push_back((ct, commit.clone()));
        }
        self.advance(cursor, next).map(|()| batch)
    }

    pub fn advance(&self, cursor: &mut FeedCursor, next: Timestamp) -> Result<(), Lagged> {
        // Declared first, so that the user's values are dropped after the lock.
        let mut removed = Vec::new();
        let mut contents = self.contents.lock();
        if !contents.cursors.remove(cursor) {
            return Err(Lagged);
        }
        cursor.next = next;
        contents.cursors.insert(*cursor);
        contents.trim(&mut removed);
        Ok(())
    }
}

impl Contents {
    fn is_oversized(&self, commit: &Published) -> bool {
        commit.count > self.limits.changes || commit.bytes > self.limits.bytes
    }

    fn is_overfull(&self) -> bool {
        let Load { changes, bytes, oversized_commits } = self.load;
        changes > self.limits.changes || bytes > self.limits.bytes || oversized_commits > 1
    }

    fn add(&mut self, ct: Timestamp, commit: Published) {
        if self.is_oversized(&commit) {
            self.load.oversized_commits += 1;
        } else {
            self.load.changes += commit.count;
            self.load.bytes += commit.bytes;
        }
        self.commits.insert(ct, commit);
    }

    /// Takes out the commits that every cursor has passed.
    fn trim(&mut self, removed: &mut Vec<Published>) {
        let needed_from = self.cursors.first().map(|cursor| cursor.next);
        while let Some(first) = self.commits.first_entry()
            && needed_from.is_none_or(|next| *first.key() < next)
        {
            let commit = first.remove();
            if self.is_oversized(&commit) {
                self.load.oversized_commits -= 1;
            } else {
                self.load.changes -= commit.count;
                self.load.bytes -= commit.bytes;
            }
            removed.push(commit);
        }
    }
}
