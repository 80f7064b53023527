//! Waiting, for threads and tasks alike: every wait is a future, and a thread runs it in `block_on`.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::mem;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::Instant;

use super::primitives::{Condvar, Mutex, SleepMutex};

/// Wakes one thread. A notification is remembered until that thread next waits.
#[derive(Default)]
pub(crate) struct Signal {
    is_set: SleepMutex<bool>,
    changed: Condvar,
}

impl Signal {
    pub fn notify(&self) {
        let was_set = mem::replace(&mut *self.is_set.lock(), true);
        if !was_set {
            self.changed.notify_one();
        }
    }

    pub fn wait(&self, deadline: Option<Instant>) {
        let mut is_set = self.is_set.lock();
        let mut timed_out = false;
        while !*is_set && !timed_out {
            (is_set, timed_out) = self.changed.wait(is_set, deadline);
        }
        *is_set = false;
    }
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.notify();
    }
}

/// Runs `future` on this thread until it ends or `deadline` passes.
pub(crate) fn block_until<T>(
    future: impl Future<Output = T>,
    deadline: Option<Instant>,
) -> Option<T> {
    let signal = Arc::new(Signal::default());
    let waker = Waker::from(Arc::clone(&signal));
    let mut future = pin!(future);
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return Some(output);
        }
        if deadline.is_some_and(|deadline| Instant::now() >= deadline) {
            return None;
        }
        signal.wait(deadline);
    }
}

pub(crate) fn block_on<T>(future: impl Future<Output = T>) -> T {
    block_until(future, None).expect("a wait with no deadline ends only with its future")
}

/// Lets the executor run its other tasks once.
pub(crate) async fn yield_to_executor() {
    let mut yielded = false;
    poll_fn(|context| {
        if mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

/// Those waiting for some state to change, each with a rank, so that a notifier can wake only the
/// ones that it has satisfied. The notifier changes the state first, and then wakes.
#[derive(Default)]
pub(crate) struct Waiters(Mutex<WaitList>);

#[derive(Default)]
struct WaitList {
    wakers: BTreeMap<Place, Waker>,
    arrivals: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    rank: u64,
    arrival: u64,
}

impl Waiters {
    /// Waits until `check` gives a value.
    pub async fn until<T>(&self, rank: u64, mut check: impl FnMut() -> Option<T>) -> T {
        let mut entry = WaitEntry { waiters: self, rank, place: None };
        poll_fn(|context| {
            let value = check().or_else(|| {
                entry.enlist(context.waker());
                // A change made before we enlisted has woken nobody, so look again.
                check()
            });
            value.map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }

    pub fn wake_up_to(&self, rank: u64) {
        let woken = {
            let wakers = &mut self.0.lock().wakers;
            let later = wakers.split_off(&Place { rank, arrival: u64::MAX });
            mem::replace(wakers, later)
        };
        woken.into_values().for_each(Waker::wake);
    }

    pub fn wake_rank(&self, rank: u64) {
        let woken: Vec<_> = {
            let wakers = &mut self.0.lock().wakers;
            let places = Place { rank, arrival: 0 }..=Place { rank, arrival: u64::MAX };
            let places: Vec<_> = wakers.range(places).map(|(place, _)| *place).collect();
            places.iter().filter_map(|place| wakers.remove(place)).collect()
        };
        woken.into_iter().for_each(Waker::wake);
    }

    pub fn wake_all(&self) {
        self.wake_up_to(u64::MAX);
    }
}

/// Takes a waiter off the list when its future is dropped, so abandoned waits use no memory.
struct WaitEntry<'a> {
    waiters: &'a Waiters,
    rank: u64,
    place: Option<Place>,
}

impl WaitEntry<'_> {
    fn enlist(&mut self, waker: &Waker) {
        let mut list = self.waiters.0.lock();
        list.arrivals += 1;
        let place = *self.place.get_or_insert(Place { rank: self.rank, arrival: list.arrivals });
        let replaced = list.wakers.insert(place, waker.clone());
        // Dropping a waker may drop a task, and with it another entry of this list.
        drop(list);
        drop(replaced);
    }
}

impl Drop for WaitEntry<'_> {
    fn drop(&mut self) {
        if let Some(place) = self.place {
            let removed = self.waiters.0.lock().wakers.remove(&place);
            drop(removed);
        }
    }
}
