//! Trying a lock.
//!
//! Loom's own attempts will not do. It blocks a thread that is about to try a lock when another takes
//! it, and it never looks for the order in which the attempt fails. So an attempt here consults a
//! count of the holders, and races with both taking and releasing through a [`Contact`].
//!
//! Those steps multiply the schedules, and most locks are never tried. So a lock has them only once
//! some execution has tried it, and the search then starts again.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicUsize, Ordering};

use super::schedule::{Contact, is_exploring, without_switching};

/// A lock is known by its place among those that its execution makes.
#[derive(Default)]
struct Search {
    locks_made: usize,
    tried: BTreeSet<usize>,
    /// Those that had been tried when this search began. Loom replays, so they may not change in it.
    known: BTreeSet<usize>,
}

impl Search {
    /// Returns whether there was anything to learn.
    fn learn(&mut self) -> bool {
        let before = self.known.len();
        self.known.append(&mut self.tried);
        self.known.len() > before
    }
}

std::thread_local! {
    /// All the threads of a model share it.
    static SEARCH: RefCell<Search> = RefCell::default();
}

/// Runs `search` with each of `depths`, and again for as long as it tries some lock for the first
/// time. Shallow ones go first, so that a costly one is seldom repeated.
pub fn until_all_attempts_are_known<D: Copy>(depths: &[D], mut search: impl FnMut(D)) {
    SEARCH.take();
    for &depth in depths {
        search(depth);
        while SEARCH.with_borrow_mut(Search::learn) {
            search(depth);
        }
    }
}

/// Call it first in each execution.
pub fn begin_execution() {
    SEARCH.with_borrow_mut(|search| search.locks_made = 0);
}

#[derive(Debug)]
pub(super) struct Holders {
    lock: usize,
    count: AtomicUsize,
    /// Present if the lock is known to be tried.
    contact: Option<Contact>,
}

impl Default for Holders {
    fn default() -> Self {
        let (lock, is_tried) = SEARCH.with_borrow_mut(|search| {
            search.locks_made += 1;
            (search.locks_made, search.known.contains(&search.locks_made))
        });
        Self { lock, count: AtomicUsize::new(0), contact: is_tried.then(Contact::default) }
    }
}

impl Holders {
    pub fn enter<G>(&self, inner: G) -> Guard<'_, G> {
        self.contact.iter().for_each(Contact::touch);
        self.count.fetch_add(1, Ordering::Relaxed);
        Guard { holder: Holder(self), inner }
    }

    /// Runs `lock` if nobody holds the lock.
    pub fn attempt<G>(&self, lock: impl FnOnce() -> G) -> Option<G> {
        if is_exploring() {
            SEARCH.with_borrow_mut(|search| search.tried.insert(self.lock));
        }
        self.contact.iter().for_each(Contact::step);
        (self.count.load(Ordering::Relaxed) == 0).then(|| without_switching(lock))
    }
}

struct Holder<'a>(&'a Holders);

impl Drop for Holder<'_> {
    fn drop(&mut self) {
        self.0.contact.iter().for_each(Contact::step);
        self.0.count.fetch_sub(1, Ordering::Relaxed);
    }
}

/// A guard of loom's, counted among the holders.
pub(crate) struct Guard<'a, G> {
    /// Declared first, so that the lock is still held during its step.
    holder: Holder<'a>,
    inner: G,
}

impl<G> Guard<'_, G> {
    /// Lets `wait` release the lock and take it again.
    pub(super) fn released_during(self, wait: impl FnOnce(G) -> G) -> Self {
        let Self { holder, inner } = self;
        let holders = holder.0;
        drop(holder);
        holders.enter(wait(inner))
    }
}

impl<G: Deref> Deref for Guard<'_, G> {
    type Target = G::Target;

    fn deref(&self) -> &G::Target {
        &self.inner
    }
}

impl<G: DerefMut> DerefMut for Guard<'_, G> {
    fn deref_mut(&mut self) -> &mut G::Target {
        &mut self.inner
    }
}
