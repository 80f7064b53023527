//! Blind transfers between a few nearly empty balances, of which many must be refused.

use anabranch::types::Increment;
use anabranch::{Database, Isolation, Snapshot, Table};

use super::{Client, Workload, contents};
use crate::failure::{Result, require};
use crate::settings::Tables;

const ACCOUNTS: usize = 4;
const OPENING_BALANCE: i64 = 10;

/// It is generic so that a test can run it on counters, which have no floor.
pub struct Overdraft<D: Increment> {
    balances: Table<u64, D>,
}

impl<D: Increment<Value = i64>> Workload for Overdraft<D> {
    /// The net change of each balance.
    type Notes = [i64; ACCOUNTS];
    type Auditor = ();

    fn open(db: &Database, tables: Tables, _workers: usize) -> Result<Self> {
        Ok(Self { balances: tables.open(db, "balances")? })
    }

    fn populate(&self, db: &Database) -> Result<()> {
        Ok(db.transact(Isolation::Causal, |tx| {
            (0..ACCOUNTS as u64).try_for_each(|key| tx.incr(&self.balances, &key, OPENING_BALANCE))
        })?)
    }

    fn step(&self, client: &mut Client, net: &mut Self::Notes) -> Result<()> {
        let (from, to) = client.pick_two(ACCOUNTS as u64);
        let amount = client.rng.i64(1..=OPENING_BALANCE);
        let transfer = client.transact(|tx, _| {
            tx.incr(&self.balances, &from, -amount)?;
            Ok(tx.incr(&self.balances, &to, amount)?)
        })?;
        if transfer.is_some() {
            net[from as usize] -= amount;
            net[to as usize] += amount;
        }
        Ok(())
    }

    fn inspect(&self, snapshot: &Snapshot) -> Result<()> {
        let (balances, at) = (contents(snapshot, &self.balances)?, snapshot.timestamp());
        require!(balances.values().all(|&left| left >= 0), NoOverdraft, "{balances:?} at {at}");
        let total: i64 = balances.values().sum();
        require!(
            total == ACCOUNTS as i64 * OPENING_BALANCE,
            MoneyConserved,
            "{balances:?} at {at}"
        );
        Ok(())
    }

    fn settle(&self, end: &Snapshot, net: &[Self::Notes], (): &()) -> Result<()> {
        for key in 0..ACCOUNTS {
            let expected = OPENING_BALANCE + net.iter().map(|net| net[key]).sum::<i64>();
            let found = end.get(&self.balances, &(key as u64))?;
            require!(
                found == Some(expected),
                MatchesAcknowledged,
                "balance {key} is {found:?}, not {expected}"
            );
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use anabranch::types::{Balance, Counter};

    use super::*;
    use crate::failure::{Invariant, assert_violates};
    use crate::workload::rig::Rig;

    #[test]
    fn counters_in_place_of_balances_are_caught_overdrawn() {
        let mut rig = Rig::<Overdraft<Counter>>::populated();
        let outcome = (0..1000).try_for_each(|_| rig.step().and_then(|()| rig.audit()));
        assert_violates(outcome, Invariant::NoOverdraft);
    }

    #[test]
    fn a_refused_transfer_that_left_its_deposit_is_reported() {
        let mut rig = Rig::<Overdraft<Balance>>::healthy();
        assert!(rig.client.meter.aborts() > 0);
        rig.doctor(|workload, tx| tx.incr(&workload.balances, &0, 1));
        assert_violates(rig.audit(), Invariant::MoneyConserved);
        assert_violates(rig.settle(), Invariant::MatchesAcknowledged);
    }
}
