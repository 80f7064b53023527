//! Wall-clock time, by which deadlines are judged.

use std::time::{Duration, SystemTime};

use crate::Timestamp;

/// Nanoseconds since 1970. A key is *overdue* once its deadline is at or before the time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[cfg_attr(feature = "replica", derive(serde::Serialize, serde::Deserialize))]
pub(crate) struct Time(u64);

impl Time {
    /// Before every deadline.
    pub const ZERO: Self = Self(0);
    /// The deadline of a key that has none.
    pub const NEVER: Self = Self(u64::MAX);
    /// No clock may pass it, or keys with no deadline would be overdue.
    pub const LAST: Self = Self(u64::MAX - 1);

    pub const fn from_nanos(nanos: u64) -> Self {
        Self(nanos)
    }

    pub const fn nanos(self) -> u64 {
        self.0
    }

    /// The nearest that lies between [`ZERO`](Self::ZERO) and [`NEVER`](Self::NEVER).
    pub fn of(time: SystemTime) -> Self {
        Self::ZERO.plus(time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default())
    }

    pub fn plus(self, duration: Duration) -> Self {
        let nanos = u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX);
        Self(self.0.saturating_add(nanos).clamp(1, Self::LAST.0))
    }

    /// `None` for [`NEVER`](Self::NEVER).
    pub fn to_deadline(self) -> Option<SystemTime> {
        (self != Self::NEVER).then(|| SystemTime::UNIX_EPOCH + Duration::from_nanos(self.0))
    }
}

/// What a read shows: the commits below `st`, less the keys that are overdue at `time`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Moment {
    pub st: Timestamp,
    pub time: Time,
}

impl Moment {
    /// All that is stored at `st`, overdue or not.
    pub const fn timeless(st: Timestamp) -> Self {
        Self { st, time: Time::ZERO }
    }
}
