//! Keeps a commit that had to read the disk from having to do so again and again.
//!
//! It reads with no latch held, so another commit may write the key meanwhile, and the cache may not
//! keep what that one left. So while a commit is interested in a key, writers leave their state here.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use super::poststate::Poststate;
use super::record::{Address, Record, RecordId};
use crate::sync::{KeyHash, Mutex, Ordering, Tally};

#[derive(Default)]
pub(super) struct Handover {
    keys: Mutex<HashMap<KeyHash, Interest>>,
    /// How many there are. A key's latch orders its registration before the next write.
    count: Tally,
}

#[derive(Default)]
struct Interest {
    commits: usize,
    /// The last two, since the last may be taken back.
    states: [Option<(RecordId, Poststate)>; 2],
}

impl Handover {
    pub fn register(&self, hash: KeyHash) {
        let mut keys = self.keys.lock();
        keys.entry(hash).or_default().commits += 1;
        self.count.store(keys.len() as u64, Ordering::Relaxed);
    }

    pub fn withdraw(&self, hash: KeyHash) {
        let mut keys = self.keys.lock();
        let Entry::Occupied(mut interest) = keys.entry(hash) else { return };
        interest.get_mut().commits -= 1;
        let removed = (interest.get().commits == 0).then(|| interest.remove());
        self.count.store(keys.len() as u64, Ordering::Relaxed);
        drop(keys);
        drop(removed);
    }

    /// Leaves the state that a write built on `previous`, and gives back one that this displaces.
    pub fn offer(
        &self,
        hash: KeyHash,
        previous: Option<Address>,
        record: &Record,
        poststate: &Poststate,
    ) -> Option<Poststate> {
        if self.count.load(Ordering::Relaxed) == 0 {
            return None;
        }
        let mut keys = self.keys.lock();
        let states = &mut keys.get_mut(&hash)?.states;
        let is_first_needed =
            states[0].as_ref().is_some_and(|(id, _)| Some(id.address()) == previous);
        let displaced =
            states[usize::from(is_first_needed)].replace((record.id(), poststate.clone()));
        displaced.map(|(_, poststate)| poststate)
    }

    pub fn find(&self, hash: KeyHash, wanted: Address) -> Option<Poststate> {
        if self.count.load(Ordering::Relaxed) == 0 {
            return None;
        }
        let keys = self.keys.lock();
        let found = keys.get(&hash)?.states.iter().flatten().find(|(id, _)| id.address() == wanted);
        found.map(|(_, poststate)| poststate.clone())
    }
}
