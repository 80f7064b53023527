//! When to send the next batch.
//!
//! Callers that have just been answered often commit again at once. Sending without them splits the
//! callers into two groups that wait for each other, and doubles the log's syncs. So the next batch waits a
//! moment for them. If they do not come, it waits ever more seldom.

use std::time::{Duration, Instant};

const LONGEST_WAIT: Duration = Duration::from_millis(20);
const MOST_SKIPPED_BATCHES: u32 = 128;

#[derive(Default)]
pub(super) struct Pacing {
    /// How many records the batch waits for, and until when.
    goal: Option<(usize, Instant)>,
    skipped: u32,
    left_to_skip: u32,
}

impl Pacing {
    /// Notes that a batch has answered so many callers, while others were queued.
    pub fn landed(&mut self, answered: usize, queued: usize, round_trip: Duration, now: Instant) {
        if self.left_to_skip > 0 {
            self.left_to_skip -= 1;
        } else if answered > 1 {
            self.goal = Some((queued + answered, now + LONGEST_WAIT.min(round_trip / 2)));
        }
    }

    pub fn waits_until(&self) -> Option<Instant> {
        self.goal.map(|(_, until)| until)
    }

    /// `now` is asked only if it matters.
    pub fn may_send(&mut self, queued: usize, now: impl FnOnce() -> Instant) -> bool {
        let Some((goal, until)) = self.goal else { return true };
        if queued >= goal {
            self.skipped = 0;
        } else if now() < until {
            return false;
        } else {
            self.left_to_skip = self.skipped;
            self.skipped = MOST_SKIPPED_BATCHES.min(2 * self.skipped + 1);
        }
        self.goal = None;
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ROUND_TRIP: Duration = Duration::from_millis(4);

    #[test]
    fn a_batch_waits_for_the_callers_of_the_last_and_a_lone_caller_never_waits() {
        let (mut pacing, now) = (Pacing::default(), Instant::now());
        pacing.landed(1, 5, ROUND_TRIP, now);
        assert!(pacing.may_send(5, || now));
        pacing.landed(5, 1, ROUND_TRIP, now);
        assert_eq!([5, 6].map(|queued| pacing.may_send(queued, || now)), [false, true]);
    }

    #[test]
    fn callers_that_do_not_come_back_are_seldom_waited_for() {
        let (mut pacing, now, mut waits) = (Pacing::default(), Instant::now(), 0);
        for _ in 0..1000 {
            pacing.landed(5, 5, ROUND_TRIP, now);
            waits += u32::from(!pacing.may_send(5, || now));
            assert!(pacing.may_send(5, || now + ROUND_TRIP / 2));
        }
        assert!((1..20).contains(&waits), "{waits}");
    }
}
