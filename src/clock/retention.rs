//! Turns the retention setting into the oldest timestamp that a new snapshot may have.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::sync::{AtomicU64, Mutex, Ordering};
use crate::{Retention, Timestamp};

/// A timed retention notes the clock at most this often in its length, which bounds the notes.
const SAMPLES_PER_WINDOW: u32 = 1024;

pub(crate) struct RetentionWindow {
    retention: Retention,
    /// Where the files begin, or under a timed retention what the clock was long enough ago.
    start: AtomicU64,
    /// Past values of the clock, each with the time at which it leaves the window.
    samples: Mutex<VecDeque<(Instant, Timestamp)>>,
}

impl RetentionWindow {
    /// A window that reaches back to `start` at most.
    pub fn new(retention: Retention, start: Timestamp) -> Self {
        Self { retention, start: AtomicU64::new(start.get()), samples: Mutex::default() }
    }

    pub fn retention(&self) -> Retention {
        self.retention
    }

    pub fn oldest(&self, now: Timestamp) -> Timestamp {
        // Acquire: as with the horizon, whoever sees this must find the clock at or past it.
        let start = || Timestamp::new(self.start.load(Ordering::Acquire));
        match self.retention {
            Retention::Latest => now,
            Retention::Timestamps(count) => now.back(count).max(start()),
            Retention::For(_) | Retention::Everything => start(),
        }
    }

    /// Keeps a window that reaches back from going below `start`.
    #[cfg(feature = "replica")]
    pub fn start_at(&self, start: Timestamp) {
        self.start.fetch_max(start.get(), Ordering::Release);
    }

    /// Notes that the clock had reached `clock` as long ago as `age`, and moves the window on.
    pub fn observe(&self, clock: Timestamp, age: Duration) {
        let Retention::For(length) = self.retention else { return };
        let now = Instant::now();
        let mut samples = self.samples.lock();
        if let Some(expiry) = now.checked_add(length.saturating_sub(age)) {
            let adds_detail = |&(last_expiry, last_clock): &(Instant, Timestamp)| {
                clock > last_clock
                    && expiry.duration_since(last_expiry) >= length / SAMPLES_PER_WINDOW
            };
            if samples.back().is_none_or(adds_detail) {
                samples.push_back((expiry, clock));
            }
        }
        while let Some(&(_, expired)) = samples.front().filter(|(expiry, _)| *expiry <= now) {
            self.start.fetch_max(expired.get(), Ordering::Release);
            samples.pop_front();
        }
    }
}
