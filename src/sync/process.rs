//! Telling a forked child from its parent.
//!
//! A child has a copy of every handle and descriptor, and none of the threads. Any lock that one of
//! those held at that moment stays held for good.

/// The process in which this was made.
#[derive(Debug)]
pub(crate) struct Process(forkguard::Guard);

impl Process {
    pub fn current() -> Self {
        Self(forkguard::new())
    }

    /// Whether the caller is in a child of it. This reads one word, which only `fork` writes.
    #[inline]
    pub fn has_forked(&self) -> bool {
        // A guard reports each fork once, and a copy of it again.
        self.0.clone().detected_fork()
    }
}
