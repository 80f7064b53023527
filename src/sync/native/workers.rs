//! A rayon pool that lives for one job, so that the host's global pool is never used.

use std::{panic, thread};

use parking_lot::Mutex;
use rayon::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};

pub(crate) struct Workers(Option<ThreadPool>);

impl Workers {
    /// With one thread, or if no thread can be started, the work runs on the caller's.
    pub fn new(threads: usize) -> Self {
        let builder = ThreadPoolBuilder::new()
            .num_threads(threads)
            .thread_name(|number| format!("anabranch-work-{number}"));
        Self((threads > 1).then(|| builder.build().ok()).flatten())
    }

    /// The results, in the order of `items`.
    pub fn map<T: Send, R: Send>(&self, items: Vec<T>, work: impl Fn(T) -> R + Sync) -> Vec<R> {
        let jobs: Vec<_> = items.into_iter().map(|item| Mutex::new((Some(item), None))).collect();
        self.run(jobs.len(), &|number| {
            let (item, result) = &mut *jobs[number].lock();
            *result = item.take().map(&work);
        });
        jobs.into_iter().filter_map(|job| job.into_inner().1).collect()
    }

    /// Not generic, or rayon would be compiled again for each of the user's table types.
    fn run(&self, jobs: usize, work: &(dyn Fn(usize) + Sync)) {
        let Some(pool) = &self.0 else { return (0..jobs).for_each(work) };
        let in_pool = || pool.install(|| (0..jobs).into_par_iter().for_each(work));
        if rayon::current_thread_index().is_none() {
            return in_pool();
        }
        // A thread of the host's pool would run the host's other jobs while it waited, under our
        // caller's locks. So a thread of no pool waits in its place.
        thread::scope(|scope| match thread::Builder::new().spawn_scoped(scope, in_pool) {
            Ok(waiter) => waiter.join().unwrap_or_else(|cause| panic::resume_unwind(cause)),
            Err(_) => (0..jobs).for_each(work),
        });
    }
}
