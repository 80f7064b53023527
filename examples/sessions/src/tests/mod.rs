//! tower-sessions leaves it to the store to judge expiry, so moving the database's clock is enough.

mod http;
mod store;

use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use anabranch::{Builder, Database};

/// It starts at the present, and stands still until it is set.
struct Clock(Arc<Mutex<SystemTime>>);

impl Clock {
    fn new() -> Self {
        Self(Arc::new(Mutex::new(SystemTime::now())))
    }

    fn set(&self, time: impl Into<SystemTime>) {
        *self.0.lock().unwrap() = time.into();
    }

    fn builder(&self) -> Builder {
        let time = Arc::clone(&self.0);
        Database::builder().wall_clock(move || *time.lock().unwrap())
    }
}
