//! Blind increments of hot counters, which the auditor keeps reading and resetting.

use anabranch::types::Counter;
use anabranch::{Database, Snapshot, Table};

use super::{Client, Workload};
use crate::failure::{Result, require};
use crate::settings::{Level, Tables};

const COUNTERS: usize = 8;

pub struct Counters {
    counters: Table<u64, Counter>,
}

impl Workload for Counters {
    /// What was added to each counter.
    type Notes = [i64; COUNTERS];
    /// What was read from each counter by the resets.
    type Auditor = [i64; COUNTERS];

    fn open(db: &Database, tables: Tables, _workers: usize) -> Result<Self> {
        Ok(Self { counters: tables.open(db, "counters")? })
    }

    fn step(&self, client: &mut Client, added: &mut Self::Notes) -> Result<()> {
        let keys: [u64; 2] = client.pick_two(COUNTERS as u64).into();
        let amount = client.rng.i64(1..100);
        let committed = client.transact(|tx, _| {
            Ok(keys.iter().try_for_each(|key| tx.incr(&self.counters, key, amount))?)
        })?;
        if committed.is_some() {
            keys.iter().for_each(|&key| added[key as usize] += amount);
        }
        let (level, aborts) = (client.level, client.meter.aborts());
        require!(
            aborts == 0 || level == Level::Snapshot,
            BlindIncrementsCommit,
            "{aborts} were refused at the {level} level"
        );
        Ok(())
    }

    fn audit(&self, client: &mut Client, taken: &mut Self::Auditor) -> Result<()> {
        let key = client.rng.u64(..COUNTERS as u64);
        let reset = client.transact(|tx, rng| {
            let count = tx.get(&self.counters, &key)?.unwrap_or(0);
            if rng.bool() {
                tx.put(&self.counters, &key, 0)?;
            } else {
                tx.delete(&self.counters, &key)?;
            }
            Ok(count)
        })?;
        taken[key as usize] += reset.map_or(0, |reset| reset.value);
        Ok(())
    }

    fn settle(&self, end: &Snapshot, added: &[Self::Notes], taken: &Self::Auditor) -> Result<()> {
        for (key, taken) in taken.iter().enumerate() {
            let added: i64 = added.iter().map(|added| added[key]).sum();
            let left = end.get(&self.counters, &(key as u64))?.unwrap_or(0);
            require!(
                taken + left == added,
                MatchesAcknowledged,
                "counter {key} was given {added}, but resets took {taken} and {left} is left"
            );
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::failure::{Invariant, assert_violates};
    use crate::workload::rig::Rig;

    #[test]
    fn a_lost_or_repeated_increment_is_reported() {
        for error in [-1, 1] {
            let rig = Rig::<Counters>::healthy();
            rig.doctor(|workload, tx| tx.incr(&workload.counters, &3, error));
            assert_violates(rig.settle(), Invariant::MatchesAcknowledged);
        }
    }

    #[test]
    fn a_refused_blind_increment_is_reported() {
        let mut rig = Rig::<Counters>::healthy();
        rig.client.meter.attempts += 1;
        assert_violates(rig.step(), Invariant::BlindIncrementsCommit);
    }
}
