//! The wall clock of a run. Only the workload moves it, so keys expire without anyone sleeping.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use anabranch::{Builder, Database};
use fastrand::Rng;

use super::client::dawdle;

const ATTEMPTS_PER_TICK: u8 = 4;

/// It moves by whole milliseconds, because the database rounds its time up to them.
#[derive(Clone, Default)]
pub struct Clock(Arc<AtomicU64>);

impl Clock {
    /// For a database that reads this clock.
    pub fn builder(&self) -> Builder {
        let clock = self.clone();
        Database::builder().wall_clock(move || clock.now())
    }

    pub fn now(&self) -> SystemTime {
        // The database takes the epoch itself for no time at all.
        SystemTime::UNIX_EPOCH + Duration::from_millis(1 + self.0.load(Ordering::SeqCst))
    }

    pub fn tick(&self) {
        self.0.fetch_add(1, Ordering::SeqCst);
    }

    /// Now and then ticks, or lets others do so, and gives the time after that. Called last in a
    /// transaction, it makes deadlines fall between a snapshot and its commit.
    pub fn let_time_pass(&self, rng: &mut Rng) -> SystemTime {
        if rng.u8(..ATTEMPTS_PER_TICK) == 0 {
            self.tick();
        }
        dawdle(rng);
        self.now()
    }
}
