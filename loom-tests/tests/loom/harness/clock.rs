//! The wall clock, of which each thread has its own.
//!
//! One that is behind stands for a thread that was held up just after reading it. So time can pass at
//! any point of a race, and yet the clock adds no step for loom to order.

use std::cell::Cell;
use std::time::{Duration, SystemTime};

loom::thread_local! {
    static SECONDS: Cell<u64> = Cell::new(1);
}

pub fn at(seconds: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(seconds)
}

pub fn now() -> SystemTime {
    at(SECONDS.with(Cell::get))
}

/// Sets this thread's clock, which starts at 1.
pub fn set(seconds: u64) {
    SECONDS.with(|clock| clock.set(seconds));
}
