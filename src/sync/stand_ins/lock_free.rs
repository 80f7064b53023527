//! arc-swap, crossbeam's queue and `OnceLock`. A change is a Release and a look is an Acquire,
//! which may miss any change that does not happen before it.

use std::collections::VecDeque;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};

use super::schedule::is_exploring;
use super::{AtomicBool, AtomicU64, unseen};

#[derive(Debug)]
pub(crate) struct ArcSwap<T> {
    /// One for each store, oldest first.
    values: Mutex<Vec<Arc<T>>>,
    newest: AtomicU64,
}

impl<T> ArcSwap<T> {
    pub fn from_pointee(value: T) -> Self {
        Self { values: Mutex::new(vec![Arc::new(value)]), newest: AtomicU64::new(0) }
    }

    #[expect(clippy::redundant_allocation, reason = "the original's guard derefs to an `Arc`")]
    pub fn load(&self) -> Box<Arc<T>> {
        Box::new(self.load_full())
    }

    pub fn load_full(&self) -> Arc<T> {
        let seen = self.newest.load(Ordering::Acquire) as usize;
        let value = Arc::clone(&unseen(&self.values)[seen]);
        self.free_replaced();
        value
    }

    pub fn store(&self, value: Arc<T>) {
        self.newest.fetch_add(1, Ordering::Release);
        unseen(&self.values).push(value);
        self.free_replaced();
    }

    /// Only a race needs them, for stale loads. Kept longer, they would hold files that the original frees.
    fn free_replaced(&self) {
        if !is_exploring() {
            let mut values = unseen(&self.values);
            let newest = vec![Arc::clone(&values[values.len() - 1]); values.len()];
            let replaced = std::mem::replace(&mut *values, newest);
            // Dropping a value may take a step.
            drop(values);
            drop(replaced);
        }
    }
}

impl<T: Default> Default for ArcSwap<T> {
    fn default() -> Self {
        Self::from_pointee(T::default())
    }
}

/// For one consumer.
pub(crate) struct SegQueue<T> {
    pushed: AtomicU64,
    contents: Mutex<Contents<T>>,
}

struct Contents<T> {
    items: VecDeque<T>,
    popped: u64,
}

impl<T> SegQueue<T> {
    pub fn new() -> Self {
        let contents = Mutex::new(Contents { items: VecDeque::new(), popped: 0 });
        Self { pushed: AtomicU64::new(0), contents }
    }

    pub fn push(&self, item: T) {
        self.pushed.fetch_add(1, Ordering::Release);
        unseen(&self.contents).items.push_back(item);
    }

    pub fn pop(&self) -> Option<T> {
        if self.is_empty() {
            return None;
        }
        let mut contents = unseen(&self.contents);
        contents.popped += 1;
        contents.items.pop_front()
    }

    pub fn is_empty(&self) -> bool {
        let pushed = self.pushed.load(Ordering::Acquire);
        pushed == unseen(&self.contents).popped
    }
}

pub(crate) struct OnceLock<T> {
    value: std::sync::OnceLock<T>,
    is_set: AtomicBool,
    /// Set before the race, which every racer is ordered after. Loom need not see such a look.
    is_settled: std::sync::atomic::AtomicBool,
}

impl<T> OnceLock<T> {
    pub fn new() -> Self {
        let (value, is_settled) = Default::default();
        Self { value, is_set: AtomicBool::new(false), is_settled }
    }

    pub fn get(&self) -> Option<&T> {
        let is_set = self.is_settled.load(Ordering::Relaxed) || self.is_set.load(Ordering::Acquire);
        self.value.get().filter(|_| is_set)
    }

    /// Callers must exclude each other, unless `init` takes no step that loom sees.
    pub fn get_or_init(&self, init: impl FnOnce() -> T) -> &T {
        let value = self.value.get_or_init(init);
        if !self.is_settled.load(Ordering::Relaxed) {
            self.is_set.store(true, Ordering::Release);
            self.is_settled.store(!is_exploring(), Ordering::Relaxed);
        }
        value
    }
}
