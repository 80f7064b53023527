//! The states that a commit to the journal store builds on.
//!
//! Under the latches it *gathers* those that are in memory. If any is missing it lets go, loads
//! them, and tries again. So no file is read under a latch.

use std::collections::HashMap;

use foldhash::fast::FixedState;

use super::record::{Poststate, Record, RecordId};
use super::replayer::{Replayer, Route};
use crate::store::versions::Versions;
use crate::sync::{Arc, KeyHash};
use crate::time::Moment;
use crate::{Error, Timestamp};

/// An idle one keeps memory for this many states.
const KEPT_STATES: usize = 256;

#[derive(Default)]
pub(crate) struct Fetched {
    states: HashMap<RecordId, Option<Poststate>, FixedState>,
    missing: Vec<Missing>,
    /// The keys for which other commits are asked to hand over their states.
    interests: Vec<KeyHash>,
    /// Present once something has been missing.
    replayer: Option<Arc<Replayer>>,
    /// States that the cache gave up, or did not take, under the latches.
    pub(super) spare: Vec<Poststate>,
}

struct Missing {
    id: RecordId,
    route: Route,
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
        let Some(id) = versions.at(Moment::timeless(st)).map(Record::id) else { return };
        if self.states.contains_key(&id) || self.missing.last().is_some_and(|last| last.id == id) {
            return;
        }
        let route = replayer.route(versions, Moment::timeless(st));
        if route.records.is_empty() {
            self.states.insert(id, route.base);
        } else if let Some(handed_over) = replayer.source.handover.find(hash, id) {
            self.states.insert(id, Some(handed_over));
            self.spare.extend(route.base);
        } else {
            replayer.source.handover.register(hash);
            self.interests.push(hash);
            self.replayer.get_or_insert_with(|| Arc::clone(replayer));
            self.missing.push(Missing { id, route, write });
        }
    }

    #[inline]
    pub fn is_complete(&self) -> bool {
        self.missing.is_empty()
    }

    /// Reads what is missing. Call it with nothing held. An error comes with its write's number.
    pub fn load(&mut self) -> Result<(), (usize, Error)> {
        let Some(replayer) = &self.replayer else { return Ok(()) };
        for Missing { id, route, write } in self.missing.drain(..) {
            self.states.insert(id, replayer.follow(route).map_err(|error| (write, error))?);
        }
        Ok(())
    }

    /// A state that was gathered under the same latches.
    pub(super) fn state_at(
        &self,
        versions: &Versions<Record>,
        st: Timestamp,
    ) -> Option<&Poststate> {
        let state = self.states.get(&versions.at(Moment::timeless(st))?.id());
        state.expect("a commit gathers every state that it builds on").as_ref()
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
