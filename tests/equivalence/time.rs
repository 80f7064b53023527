//! The passing of time, the times of snapshots, and the sweeper.

use std::collections::BTreeMap;
use std::time::Duration;

use anabranch::model::{self, Isolation, TxnId, Update, Value};
use anabranch::types::DataType;

use crate::bridge::{Modelled, with_type};
use crate::cases::Case;
use crate::pair::Pair;

/// What the model has for a key in some snapshot.
#[derive(Debug, PartialEq)]
pub struct Seen {
    pub value: Result<Option<Value>, model::Error>,
    pub deadline: Option<u64>,
}

impl Pair<'_> {
    /// The engine remembers its last 128 times, and no history is long enough to have more.
    pub fn pass_time(&mut self) {
        match self.rng.u8(..24) {
            0..4 => {
                self.now += self.rng.u64(1..4);
                self.model.advance_to(self.now);
                let lag = [0, 1, 999_999][self.rng.usize(..3)];
                self.wall_clock.set(self.now, Duration::from_nanos(lag));
            }
            4 if self.wall_clock.latest_read() == Some(self.now) => {
                self.wall_clock.set(self.now.saturating_sub(3), Duration::ZERO);
                self.count(Case::WallClockWentBack);
            }
            _ => {}
        }
    }

    /// Notes that the engine's clock has moved on, when the latest time that it had read was `time`.
    pub fn move_clock(&mut self, to: u64, time: Option<u64>) {
        if to > self.clock {
            self.times.insert(to, time);
            self.clock = to;
        }
    }

    /// The time of a snapshot taken now at `st`. For one of the past the engine has a choice, which
    /// the model only checks: it takes the last time that it read while its clock stood there.
    pub fn time_at(&self, st: u64) -> Option<u64> {
        self.times.range(st + 1..).next().map_or(Some(self.now), |(_, time)| *time)
    }

    fn begin_in_model(&mut self, st: u64, time: Option<u64>) -> TxnId {
        self.last_own_id.0 -= 1;
        self.model.begin_timed(self.last_own_id, st, Isolation::Causal, time).unwrap();
        self.last_own_id
    }

    pub fn peek(&mut self, key: &str, st: u64, time: Option<u64>) -> Seen {
        let id = self.begin_in_model(st, time);
        self.init_key(id, key);
        let (value, deadline) = (self.model.read(id, key), self.model.deadline(id, key).unwrap());
        self.model.abort(id).unwrap();
        Seen { value, deadline }
    }

    /// The deadline that the commits so far have left, passed or not.
    pub fn stored_deadline(&mut self, key: &str) -> Option<u64> {
        self.peek(key, self.clock, None).deadline
    }

    pub fn has_passed(&self, deadline: Option<u64>) -> bool {
        deadline.is_some_and(|deadline| deadline <= self.now)
    }

    /// To the model, a sweep is a transaction for each table that deletes its overdue keys, with
    /// nothing else going on. The engine goes through the open tables by name.
    pub fn sweep(&mut self) {
        let mut overdue = BTreeMap::<_, Vec<_>>::new();
        for &(key, data_type) in &self.shape.keys {
            let deadline = self.stored_deadline(key);
            if self.has_passed(deadline) {
                with_type!(data_type, D => {
                    D::table(&self.db).unwrap();
                    overdue.entry(D::NAME).or_default().push(key);
                });
            }
        }
        self.db.collect_garbage();
        for keys in overdue.into_values() {
            let id = self.begin_in_model(self.clock, Some(self.now));
            for key in keys {
                self.init_key(id, key);
                self.model.update(id, key, Update::Delete).unwrap();
                self.count(Case::Swept);
            }
            self.model.commit(id, self.clock).unwrap();
            self.move_clock(self.clock + 1, Some(self.now));
        }
    }
}
