//! The states that a commit to the journal store builds on.
//!
//! Under the latches it *gathers* those that are in memory. If any is missing it lets go, loads
//! them, and tries again. So no file is read under a latch.

use std::collections::HashMap;

use foldhash::fast::FixedState;

use super::poststate::Poststate;
use super::record::{Address, Record, RecordId};
use super::replayer::{Replayer, Route};
use crate::store::versions::Versions;
use crate::sync::{Arc, KeyHash};
use crate::time::Moment;
use crate::{Error, Timestamp};

/// An idle one keeps memory for this many states.
const KEPT_STATES: usize = 256;

#[derive(Default)]
pub(crate) struct Fetched {
    states: HashMap<Address, (RecordId, Option<Poststate>), FixedState>,
    missing: Vec<Missing>,
    /// The keys for which other commits are asked to hand over their states.
    interests: Vec<KeyHash>,
    /// Present once something has been missing.
    replayer: Option<Arc<Replayer>>,
    /// States that the cache gave up, or did not take, under the latches.
    pub(super) spare: Vec<Poststate>,
}

struct Missing {
    record: Record,
    write: usize,
}

impl Fetched {
    /// Finds the key's state at `st` for the commit's write number `write`, or notes that it is missing.
    pub(super) fn gather(
        &mut self,
        replayer: &Arc<Replayer>,
        (write, hash): (usize, KeyHash),
        versions: &Versions<Record>,
        st: Timestamp,
    ) {
        let Some(record) = versions.at(Moment::timeless(st)) else { return };
        let address = record.address();
        if self.states.contains_key(&address)
            || self.missing.last().is_some_and(|last| last.record.address() == address)
        {
            return;
        }
        let (cache, handover) = (&replayer.source.cache, &replayer.source.handover);
        if let Some(found) = cache.get(address).or_else(|| handover.find(hash, address)) {
            self.states.insert(address, (record.id(), Some(found)));
        } else {
            handover.register(hash);
            self.interests.push(hash);
            self.replayer.get_or_insert_with(|| Arc::clone(replayer));
            self.missing.push(Missing { record: record.clone(), write });
        }
    }

    #[inline]
    pub fn is_complete(&self) -> bool {
        self.missing.is_empty()
    }

    /// Reads what is missing. Call it with nothing held. An error comes with its write's number.
    pub fn load(&mut self) -> Result<(), (usize, Error)> {
        let Some(replayer) = &self.replayer else { return Ok(()) };
        for Missing { record, write } in self.missing.drain(..) {
            let id = record.id();
            let state = replayer.follow(Route::Through(record)).map_err(|error| (write, error))?;
            self.states.insert(id.address(), (id, state));
        }
        Ok(())
    }

    /// A state that was gathered under the same latches.
    pub(super) fn state_at(
        &self,
        versions: &Versions<Record>,
        st: Timestamp,
    ) -> Option<&Poststate> {
        let state = self.states.get(&versions.at(Moment::timeless(st))?.address());
        state.expect("a commit gathers every state that it builds on").1.as_ref()
    }

    pub fn clear(&mut self) {
        if self.replayer.is_some()
            || self.states.capacity().max(self.spare.capacity()) > KEPT_STATES
        {
            *self = Self::default();
        }
        self.states.clear();
        self.spare.clear();
    }
}

impl Drop for Fetched {
    fn drop(&mut self) {
        if let Some(replayer) = &self.replayer {
            self.interests.iter().for_each(|hash| replayer.source.handover.withdraw(*hash));
        }
    }
}
