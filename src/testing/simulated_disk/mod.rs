//! A disk in memory that keeps only the promises listed in `docs/format.md`.
//!
//! Every file and directory exists twice: as the page cache shows it, and as the device holds it.
//! Only a sync brings the device up to date. A [killed](SimulatedDisk::kill) process leaves the cache
//! as it was; a [power failure](SimulatedDisk::fail_power) settles each unsynced sector, length and
//! directory change on its own. Any operation can be made to [fail](SimulatedDisk::inject) or to
//! [wait](SimulatedDisk::stall).

mod calls;
mod contents;
mod fault;
mod survival;
mod tests;
mod tree;

use std::collections::{BTreeMap, BTreeSet};
use std::panic::Location;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use fastrand::Rng;

pub(crate) use fault::{Call, Fault, Operation};
pub(crate) use survival::Survival;

use crate::disk::Access;
use crate::sync::{Arc, Mutex, Waiters, block_until};
use fault::{Filter, Health, Trap};
use tree::Tree;

/// How long a test waits for what must happen, before it fails rather than hang.
pub(crate) const PATIENCE: Duration = Duration::from_secs(120);

/// A place in the source from which a file or directory is synced.
pub(crate) type SyncSite = &'static Location<'static>;

/// Clones are handles to the same disk.
#[derive(Clone)]
pub(crate) struct SimulatedDisk {
    state: Arc<Mutex<State>>,
    /// Those on either side of the gate.
    waiters: Arc<Waiters>,
}

struct State {
    tree: Tree,
    rng: Rng,
    health: Health,
    trap: Option<Trap>,
    /// The operation that sprang the last trap.
    struck: Option<Operation>,
    gate: Option<Gate>,
    locks: Vec<(PathBuf, Access)>,
    sync_sites: BTreeSet<SyncSite>,
    ignored_site: Option<SyncSite>,
}

struct Gate {
    filter: Filter,
    is_reached: bool,
}

impl SimulatedDisk {
    /// A disk that holds only the root directory. `seed` decides all that is left to chance.
    pub fn new(seed: u64) -> Self {
        Self::holding(Tree::default(), seed)
    }

    /// Another disk with the same cache and device, and no locks or faults.
    pub fn fork(&self, seed: u64) -> Self {
        Self::holding(self.state.lock().tree.clone(), seed)
    }

    fn holding(tree: Tree, seed: u64) -> Self {
        let state = State {
            tree,
            rng: Rng::with_seed(seed),
            health: Health::Sound,
            trap: None,
            struck: None,
            gate: None,
            locks: Vec::new(),
            sync_sites: BTreeSet::new(),
            ignored_site: None,
        };
        Self { state: Arc::new(Mutex::new(state)), waiters: Arc::default() }
    }

    /// Of the operations that `filter` picks and that can suffer `fault`, lets `spared` pass and
    /// strikes the next.
    pub fn inject(
        &self,
        fault: Fault,
        spared: usize,
        filter: impl Fn(&Operation) -> bool + Send + 'static,
    ) {
        let mut state = self.state.lock();
        state.trap = Some(Trap { fault, spared, filter: Box::new(filter) });
        state.struck = None;
    }

    /// The operation that the last injected fault struck, if it has come since the restart.
    pub fn struck(&self) -> Option<Operation> {
        self.state.lock().struck.clone()
    }

    /// Holds up every operation that `filter` picks, until the result is dropped. A fault injected
    /// meanwhile can still strike them.
    pub fn stall(&self, filter: impl Fn(&Operation) -> bool + Send + 'static) -> Stall {
        self.state.lock().gate = Some(Gate { filter: Box::new(filter), is_reached: false });
        Stall(self.clone())
    }

    /// Kills the process, as far as the disk can tell: from now on every operation fails and does
    /// nothing. Drop the database before [restarting](Self::restart).
    pub fn kill(&self) {
        self.state.lock().health = Health::Killed;
    }

    /// Lets a new process in, with the cache as the last one left it, room to write, and no fault
    /// to come.
    pub fn restart(&self) {
        let mut state = self.state.lock();
        assert!(state.locks.is_empty(), "the last process is still running");
        (state.health, state.trap, state.struck) = (Health::Sound, None, None);
    }

    /// Loses the cache, and [restarts](Self::restart).
    pub fn fail_power(&self, survival: Survival) {
        self.restart();
        let state = &mut *self.state.lock();
        state.tree.fail_power(survival, &mut state.rng);
    }

    /// Drops the clean pages from the cache. It shows only where a failed sync left one unwritten.
    pub fn evict(&self) {
        self.state.lock().tree.evict();
    }

    /// Every place from which a sync has been asked for.
    pub fn sync_sites(&self) -> BTreeSet<SyncSite> {
        self.state.lock().sync_sites.clone()
    }

    /// Makes the syncs from `site` succeed and do nothing, as if that line had been removed.
    pub fn ignore_syncs_from(&self, site: SyncSite) {
        self.state.lock().ignored_site = Some(site);
    }

    /// Every file, as a reader would find it.
    pub fn files(&self) -> BTreeMap<PathBuf, Vec<u8>> {
        self.state.lock().tree.files()
    }

    /// Durably replaces a file, or with `None` removes it, behind the database's back.
    pub fn tamper(&self, path: &Path, bytes: Option<&[u8]>) {
        self.state.lock().tree.tamper(path, bytes);
    }

    /// Whether `condition` came to hold within [`PATIENCE`].
    fn wait_until(&self, condition: impl Fn(&State) -> bool) -> bool {
        let holds = self.waiters.until(0, || condition(&self.state.lock()).then_some(()));
        block_until(holds, Some(Instant::now() + PATIENCE)).is_some()
    }
}

/// Operations are held up while this lives.
#[must_use = "dropping a stall releases it"]
pub(crate) struct Stall(SimulatedDisk);

impl Stall {
    /// Returns once an operation is being held up.
    pub fn await_arrival(&self) {
        let is_reached = |state: &State| state.gate.as_ref().is_some_and(|gate| gate.is_reached);
        assert!(self.0.wait_until(is_reached), "no operation reached the stall");
    }

    /// Whether one is now.
    pub fn is_reached(&self) -> bool {
        self.0.state.lock().gate.as_ref().is_some_and(|gate| gate.is_reached)
    }

    /// Releases the operation that is being held up, and holds up the next.
    pub fn let_one_pass(&self) {
        self.0.state.lock().gate.iter_mut().for_each(|gate| gate.is_reached = false);
        self.0.waiters.wake_all();
    }
}

impl Drop for Stall {
    fn drop(&mut self) {
        self.0.state.lock().gate = None;
        self.0.waiters.wake_all();
    }
}
