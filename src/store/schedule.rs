//! A table's deadlines in order, so that sweeping costs only as much as there are keys to remove.
//!
//! It has one entry for each key with a deadline. That names the key by its hash, and so holds no copy
//! of it. A commit changes its keys' entries once it cannot fail, and before it releases their latches.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use crate::sync::{CachePadded, KeyHash, Mutex, OnceLock, Ordering, ShardId, Tally};
use crate::time::Time;

const STRIPES: usize = if cfg!(anabranch_loom) { 1 } else { 32 };

/// A key's deadline, as it was and as it is.
#[derive(Clone, Copy)]
pub(crate) struct Rescheduled {
    pub hash: KeyHash,
    pub from: Time,
    pub to: Time,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Due {
    pub deadline: Time,
    pub hash: KeyHash,
}

/// With how many keys share the entry.
type Stripe = CachePadded<Mutex<BTreeMap<Due, u32>>>;

pub(crate) struct Schedule {
    /// Made at the table's first deadline.
    stripes: OnceLock<Box<[Stripe]>>,
    /// The stripe to begin with next, so that each has its turn however many keys are due.
    first_stripe: Tally,
}

impl Schedule {
    pub fn new() -> Self {
        Self { stripes: OnceLock::new(), first_stripe: Tally::new(0) }
    }

    /// Whether any key has had a deadline.
    #[inline]
    pub fn is_in_use(&self) -> bool {
        self.stripes.get().is_some()
    }

    /// Uses up `changes`.
    #[inline]
    pub fn apply(&self, changes: &mut Vec<Rescheduled>) {
        if !changes.is_empty() {
            changes.drain(..).for_each(|change| self.reschedule(change));
        }
    }

    /// Has commits mind the time, although no key here may have a deadline.
    pub fn start(&self) {
        self.stripes();
    }

    fn stripes(&self) -> &[Stripe] {
        self.stripes.get_or_init(|| (0..STRIPES).map(|_| Stripe::default()).collect())
    }

    fn reschedule(&self, Rescheduled { hash, from, to }: Rescheduled) {
        let stripes = self.stripes();
        let mut stripe = stripes[ShardId::of(hash).index() % stripes.len()].lock();
        if from != Time::NEVER
            && let Entry::Occupied(mut keys) = stripe.entry(Due { deadline: from, hash })
        {
            *keys.get_mut() -= 1;
            if *keys.get() == 0 {
                keys.remove();
            }
        }
        if to != Time::NEVER {
            *stripe.entry(Due { deadline: to, hash }).or_default() += 1;
        }
    }

    pub fn clear(&self) {
        self.stripes.get().into_iter().flatten().for_each(|stripe| stripe.lock().clear());
    }

    /// Up to `limit` of the keys that are overdue at `now`. They stay here until they are written.
    pub fn overdue(&self, now: Time, limit: usize) -> Vec<Due> {
        let (stripes, mut overdue) = (self.stripes.get().map_or(&[][..], |it| it), Vec::new());
        let first = self.first_stripe.fetch_add(1, Ordering::Relaxed) as usize;
        for stripe in stripes.iter().cycle().skip(first % stripes.len().max(1)).take(stripes.len())
        {
            let (stripe, room) = (stripe.lock(), limit - overdue.len());
            overdue.extend(stripe.keys().take_while(|due| due.deadline <= now).take(room));
        }
        overdue
    }
}
