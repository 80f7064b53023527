//! The time that the engine is given, in the model's milliseconds.

use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use crate::bridge;

#[derive(Clone, Default)]
pub struct WallClock(Arc<Mutex<Face>>);

#[derive(Default)]
struct Face {
    time: u64,
    /// How far short of `time` it is. Under a millisecond, the engine must round that away.
    lag: Duration,
    latest_read: Option<u64>,
}

impl WallClock {
    pub fn set(&self, time: u64, lag: Duration) {
        let mut face = self.0.lock().unwrap();
        (face.time, face.lag) = (time, lag);
    }

    pub fn read(&self) -> SystemTime {
        let mut face = self.0.lock().unwrap();
        face.latest_read = face.latest_read.max(Some(face.time));
        bridge::system_time(face.time) - face.lag
    }

    /// All that the engine knows of the time. It need not ask until it has a deadline.
    pub fn latest_read(&self) -> Option<u64> {
        self.0.lock().unwrap().latest_read
    }

    pub fn start_run(&self, time: u64) {
        *self.0.lock().unwrap() = Face { time, ..Face::default() };
    }
}
