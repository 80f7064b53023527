//! `std::thread`, on loom's.

use std::io;
use std::time::Duration;

pub(crate) use loom::thread::{JoinHandle, ThreadId, current, yield_now};

use super::schedule::roomy_thread;

pub(crate) struct Builder(loom::thread::Builder);

impl Builder {
    pub fn new() -> Self {
        Self(roomy_thread())
    }

    pub fn name(self, name: String) -> Self {
        Self(self.0.name(name))
    }

    pub fn spawn(self, body: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
        self.0.spawn(body)
    }
}

pub(crate) fn sleep(_: Duration) {
    yield_now();
}
