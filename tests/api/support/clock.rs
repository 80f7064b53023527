//! A wall clock that moves only when a test moves it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use anabranch::Builder;

use super::stores::Fixture;
use super::{Kind, Store, on_with};

/// In seconds since some time in 2001.
#[derive(Clone, Default)]
pub struct Clock(Arc<AtomicU64>);

impl Clock {
    pub fn at(seconds: u64) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(1_000_000_000 + seconds)
    }

    pub fn set(&self, seconds: u64) {
        self.0.store(seconds, Ordering::SeqCst);
    }

    pub fn drive(&self, builder: Builder) -> Builder {
        let clock = self.clone();
        builder.wall_clock(move || Self::at(clock.0.load(Ordering::SeqCst)))
    }
}

/// Runs `test` on a new database for each of `stores` and each kind of table, with a clock at 0. Nothing
/// sweeps unasked, since a removal may conflict with a commit of the test's.
pub fn on_the_clock(stores: &[Store], test: impl Fn(&Fixture, Kind, &Clock)) {
    run(stores, Builder::unmaintained, &test);
}

pub fn on_the_clock_with_sweeper(stores: &[Store], test: impl Fn(&Fixture, Kind, &Clock)) {
    run(stores, |builder| builder, &test);
}

fn run(stores: &[Store], settings: fn(Builder) -> Builder, test: &dyn Fn(&Fixture, Kind, &Clock)) {
    for kind in Kind::BOTH {
        for store in stores {
            println!("with {kind:?} tables");
            let clock = Clock::default();
            on_with(
                &[*store],
                |builder| clock.drive(settings(builder)),
                |_, it| test(it, kind, &clock),
            );
        }
    }
}
