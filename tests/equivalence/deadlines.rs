//! Updates and reads of deadlines, on both sides.

use std::collections::BTreeMap;

use anabranch::Snapshot;
use anabranch::model::{self, TxnId, Update};

use crate::bridge::{self, Modelled, with_type};
use crate::cases::Case;
use crate::generate::type_of;
use crate::pair::Pair;
use crate::reads::keys_beside;

/// A read of anything but a value, as the model would give it.
pub fn or_overflow<T>(read: anabranch::Result<T>) -> Result<T, model::Error> {
    match read {
        Err(anabranch::Error::Overflow { .. }) => Err(model::Error::Overflow),
        other => Ok(other.unwrap()),
    }
}

impl Pair<'_> {
    pub fn update_deadline(&mut self, id: TxnId, key: &'static str) {
        let update = match self.rng.u8(..8) {
            0..3 => Update::Expire(self.rng.u64(..8)),
            3..5 => Update::ExpireAt(self.rng.u64(self.now.saturating_sub(1)..self.now + 8)),
            5..7 => Update::ExpireIfUnset(self.rng.u64(..8)),
            _ => Update::Persist,
        };
        self.update(id, key, update);
    }

    pub fn read_deadline(&mut self, id: TxnId, key: &str) {
        let tx = &mut self.running.get_mut(&id).unwrap().tx;
        let read = with_type!(type_of(key), D => tx.deadline(&D::table(&self.db).unwrap(), key));
        self.init_key(id, key);
        let expected = self.model.deadline(id, key).map(|it| it.map(bridge::system_time));
        assert_eq!(or_overflow(read), expected, "the deadline of {key}");
    }

    /// Compares all that a snapshot with this time can say of `key`.
    pub fn compare_timed(&mut self, snapshot: &Snapshot, time: Option<u64>, key: &str) {
        let st = snapshot.timestamp().get();
        let seen = self.peek(key, st, time);
        let at = format_args!("{key} at {st}, {time:?}");
        with_type!(type_of(key), D => {
            let table = D::table(&self.db).unwrap();
            assert_eq!(bridge::reading::<D>(snapshot.get(&table, key)).unwrap(), seen.value, "{at}");
            let deadline = seen.deadline.map(bridge::system_time);
            assert_eq!(snapshot.deadline(&table, key).unwrap(), deadline, "{at}");
            assert_eq!(snapshot.contains_key(&table, key).unwrap(), seen.value != Ok(None), "{at}");
        });
        // A scan visits every shard, which costs more than all the rest.
        if (st + self.clock).is_multiple_of(8) {
            let mut keys = keys_beside(key);
            keys.retain(|key| self.peek(key, st, time).value != Ok(None));
            with_type!(type_of(key), D => {
                let table = D::table(&self.db).unwrap();
                assert_eq!(snapshot.len(&table).unwrap(), keys.len() as u64, "{at}");
                assert_eq!(snapshot.iter(&table).unwrap().count(), keys.len(), "{at}");
            });
        }

        if self.has_passed(seen.deadline) {
            self.count(time.map_or(Case::OverdueShownWithoutTime, |_| Case::OverdueShownInThePast));
        } else if seen != self.peek(key, st, None) {
            self.count(Case::OverdueHidden);
        }
    }

    pub fn stored_deadlines(&mut self) -> BTreeMap<&'static str, Option<u64>> {
        let keys = if self.plan.is_timed { &self.shape.keys[..] } else { &[] };
        keys.iter().map(|(key, _)| (*key, self.stored_deadline(key))).collect()
    }

    /// Counts what a commit did to `key`, whose deadline was `before`.
    pub fn count_commit(&mut self, key: &str, has_effect: bool, before: Option<u64>) {
        let after = self.peek(key, self.clock, None);
        let case = match (self.has_passed(before), has_effect) {
            (true, true) => Case::EffectOnOverdue,
            (true, false) => Case::RenewalTooLate,
            (false, false) if before.is_some() && after.deadline > before => Case::Renewal,
            (false, false) if before.is_some() && after.value == Ok(None) => Case::ExpiredByCommit,
            _ => return,
        };
        self.count(case);
    }
}
