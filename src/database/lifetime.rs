//! Starting a database's threads, and stopping everything in the right order.

use std::io;
use std::mem::{self, ManuallyDrop};

use super::instance::Instance;
use super::maintenance::{Checkpointer, run_collector};
use crate::Result;
use crate::disk::Lock;
use crate::engine::{Core, FeedLimits};
use crate::sync::{Arc, Mutex, thread};

/// What the handles of a database share. Its threads hold only the [`Instance`], so this is dropped
/// with the last handle.
pub(super) struct Open {
    /// The instance's, one step nearer for `begin`.
    pub core: Arc<Core>,
    pub instance: Arc<Instance>,
    pub feed_limits: FeedLimits,
    pub max_attempts: u32,
    running: Mutex<Running>,
}

#[derive(Default)]
struct Running {
    maintainers: Vec<thread::JoinHandle<()>>,
    appender: Option<thread::JoinHandle<()>>,
    lock: Option<Box<dyn Lock>>,
}

impl Open {
    pub fn new(
        instance: Instance,
        lock: Option<Box<dyn Lock>>,
        feed_limits: FeedLimits,
        max_attempts: u32,
    ) -> Self {
        Self {
            core: Arc::clone(&instance.core),
            instance: Arc::new(instance),
            feed_limits,
            max_attempts,
            running: Mutex::new(Running { lock, ..Running::default() }),
        }
    }

    pub fn start_threads(&self, is_maintained: bool) -> io::Result<()> {
        let mut running = self.running.lock();
        if let Some(journal) = self.core.journal().cloned() {
            let instance = Arc::clone(&self.instance);
            running.appender = Some(spawn("anabranch-append", move || {
                journal.run_appender();
                if journal.check_health().is_err() {
                    instance.wake_feeds();
                }
            })?);
        }
        if is_maintained {
            let instance = Arc::clone(&self.instance);
            running.maintainers.push(spawn("anabranch-collect", move || run_collector(&instance))?);
            if let Some(journal) = self.core.journal().cloned() {
                let instance = Arc::clone(&self.instance);
                running.maintainers.push(spawn("anabranch-checkpoint", move || {
                    Checkpointer::new(&instance, &journal).run();
                })?);
            }
        }
        Ok(())
    }

    /// A second call waits for the first, and gives the same answer.
    pub fn close(&self) -> Result<()> {
        if self.core.opener.has_forked() {
            self.abandon();
            return Ok(());
        }
        let mut running = self.running.lock();
        let link = self.core.link();
        // A replica must go on applying commits until it has heard of its own.
        if link.is_none() {
            self.core.close();
        }
        if running.includes_this_thread() || link.is_some_and(|it| it.runs_on_this_thread()) {
            // The last handle was inside a value or a woken task that one of our threads dropped.
            // That thread must end before the directory is freed, so another has to wait for it.
            // If none can be started, the lock is leaked rather than given up too soon.
            let (instance, mut handed_over) =
                (Arc::clone(&self.instance), ManuallyDrop::new(mem::take(&mut *running)));
            let _detached =
                spawn("anabranch-close", move || mem::take(&mut *handed_over).stop(&instance));
        } else {
            mem::take(&mut *running).stop(&self.instance);
        }
        self.core.check_health()
    }

    /// Closes a forked child's copy, touching nothing that is the parent's. The threads do not exist
    /// here, and what they refer to is never dropped, so no lock that they held is waited for.
    fn abandon(&self) {
        self.core.close();
        if let Some(mut running) = self.running.try_lock() {
            drop(running.lock.take());
            mem::forget(mem::take(&mut *running));
        }
    }
}

impl Running {
    fn includes_this_thread(&self) -> bool {
        let mut threads = self.maintainers.iter().chain(&self.appender);
        threads.any(|handle| handle.thread().id() == thread::current().id())
    }

    fn stop(self, instance: &Instance) {
        // Each thread catches and reports its own panics.
        let join = |handle: thread::JoinHandle<()>| drop(handle.join());
        if let Some(link) = instance.core.link() {
            link.leave();
            instance.core.close();
        }
        instance.stop_maintenance();
        self.maintainers.into_iter().for_each(join);
        // Whatever touches the files must have ended before the directory is given up.
        instance.await_jobs();
        if let Some(durable) = &instance.core.durable {
            durable.journal.begin_closing();
            self.appender.into_iter().for_each(join);
        }
        instance.release_files();
        instance.core.read_only.as_ref().inspect(|read_only| read_only.frozen.release());
        drop(self.lock);
        instance.wake_feeds();
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        // A failure was logged when it happened, and `close` is there for those who want it.
        let _ = self.close();
    }
}

fn spawn(name: &str, body: impl FnOnce() + Send + 'static) -> io::Result<thread::JoinHandle<()>> {
    thread::Builder::new().name(name.to_owned()).spawn(body)
}
