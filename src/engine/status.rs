//! What commits keep up to date about a table, whatever its types.

use crate::store::Schedule;
use crate::sync::{Ordering, Striped, Tally};

pub(super) struct Status {
    pub schedule: Schedule,
    /// They wrap: one thread may take away what another added.
    keys: Striped<Tally>,
}

impl Status {
    pub fn new() -> Self {
        Self { schedule: Schedule::new(), keys: Striped::default() }
    }

    #[inline]
    pub fn count_keys(&self, added: i64) {
        if added != 0 {
            self.keys.local().fetch_add(added.cast_unsigned(), Ordering::Relaxed);
        }
    }

    /// The stripes are not read at one instant, so their sum can be briefly off, or even negative.
    pub fn keys(&self) -> u64 {
        let counts = self.keys.iter().map(|keys| keys.load(Ordering::Relaxed));
        counts.fold(0, u64::wrapping_add).cast_signed().max(0).cast_unsigned()
    }
}
