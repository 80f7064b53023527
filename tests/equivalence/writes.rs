//! Begin, update and commit, on both sides.

use std::collections::BTreeMap;

use anabranch::model::{self, Isolation, Refusal, TxnId, Update};

use crate::bridge::{self, Modelled, with_type};
use crate::cases::Case;
use crate::generate::type_of;
use crate::pair::{Pair, Running};
use crate::setup::Stamping;

impl Pair<'_> {
    /// A timestamp from `behind` below the clock to a little above it, or `None` to have one issued.
    fn choose(&mut self, behind: u64) -> Option<u64> {
        (self.stamping == Stamping::Chosen && self.rng.u8(..4) != 0)
            .then(|| self.rng.u64(self.clock.saturating_sub(behind)..self.clock + 4))
    }

    pub fn begin(&mut self, id: TxnId, level: Isolation) {
        let isolation = bridge::isolation(level);
        let chosen = self.choose(12).and_then(|st| {
            let tx = self.unless_too_old(st, self.db.begin_at_with(st, isolation))?;
            // Whether more is kept than was promised can depend on timing, and a seed must not.
            (st >= self.oldest).then_some((st, tx))
        });
        let (st, tx) = chosen.unwrap_or_else(|| (self.clock, self.db.begin_with(isolation)));
        assert_eq!(tx.snapshot_timestamp().get(), st);
        let latest_read = self.wall_clock.latest_read();
        self.move_clock(st, latest_read);
        // Before the first deadline of a run, not even the present has a time.
        self.model.begin_timed(id, st, level, latest_read.and(self.time_at(st))).unwrap();
        self.running.insert(id, Running { tx, written: BTreeMap::new() });
    }

    pub fn update(&mut self, id: TxnId, key: &'static str, update: Update) {
        self.update_model(id, key, update.clone());
        let tx = &mut self.running.get_mut(&id).unwrap().tx;
        bridge::update(&self.db, tx, (key, type_of(key)), update).unwrap();
    }

    /// Through the engine's `update`, which keeps a deadline whatever the effect.
    pub fn apply_effect(&mut self, id: TxnId, key: &'static str, update: Update) {
        self.note_update(id, key, &update);
        self.model.update_keeping_deadline(id, key, update.clone()).unwrap();
        let tx = &mut self.running.get_mut(&id).unwrap().tx;
        with_type!(type_of(key), D => {
            tx.update(&D::table(&self.db).unwrap(), key, D::effect(update)).unwrap();
        });
    }

    pub fn update_model(&mut self, id: TxnId, key: &'static str, update: Update) {
        self.note_update(id, key, &update);
        self.model.update(id, key, update).unwrap();
    }

    pub fn note_update(&mut self, id: TxnId, key: &'static str, update: &Update) {
        self.init_key(id, key);
        let written = &mut self.running.get_mut(&id).unwrap().written;
        *written.entry(key).or_default() |= bridge::is_effect(update);
    }

    pub fn commit(&mut self, id: TxnId) {
        let Running { tx, written } = self.running.remove(&id).unwrap();
        let (st, chosen) = (tx.snapshot_timestamp(), self.choose(1));
        if chosen.is_none() && written.is_empty() {
            // It takes no timestamp, so to the model it is no commit.
            assert_eq!(tx.commit().unwrap(), st);
            return self.model.abort(id).unwrap();
        }

        let (ct, deadlines) = (chosen.unwrap_or(self.clock), self.stored_deadlines());
        let outcome = if chosen.is_some() { tx.commit_at(ct) } else { tx.commit() };
        let latest_read = self.wall_clock.latest_read();
        let outcome = outcome.map(u64::from).map_err(|error| bridge::refusal(error).unwrap());
        let expected = if (st.get()..self.clock).contains(&ct) {
            // The engine is stricter than the model about timestamps behind its clock.
            Err(model::Error::Refused(Refusal::Inversion))
        } else {
            self.model.commit(id, ct).map(|()| ct)
        };
        assert_eq!(outcome.map_err(model::Error::Refused), expected);

        if let Err(why) = outcome {
            self.count(Case::Refused(why));
            if why == Refusal::Conflict && st.get() == self.clock {
                self.count(Case::ConflictByExpiry);
            }
            self.model.abort(id).unwrap();
        }
        // A refused commit may use up its timestamp.
        if outcome.is_ok() || self.db.snapshot().timestamp().get() > self.clock {
            self.move_clock(ct + 1, latest_read);
        }
        if outcome.is_ok() && self.plan.is_timed {
            for (key, has_effect) in written {
                self.count_commit(key, has_effect, deadlines[key]);
            }
        }
    }
}
