//! Transfers that read and rewrite two accounts. An emptied account is deleted.

use anabranch::types::Register;
use anabranch::{Database, Isolation, Snapshot, Table};

use super::{Client, Workload, contents};
use crate::failure::{Result, require};
use crate::settings::Tables;

const ACCOUNTS: u64 = 256;
const OPENING_BALANCE: i64 = 10;

pub struct Bank {
    accounts: Table<u64, Register<i64>>,
}

impl Workload for Bank {
    type Notes = ();
    type Auditor = ();

    fn open(db: &Database, tables: Tables, _workers: usize) -> Result<Self> {
        Ok(Self { accounts: tables.open(db, "accounts")? })
    }

    fn populate(&self, db: &Database) -> Result<()> {
        Ok(db.transact(Isolation::Causal, |tx| {
            (0..ACCOUNTS).try_for_each(|account| tx.put(&self.accounts, &account, OPENING_BALANCE))
        })?)
    }

    fn step(&self, client: &mut Client, (): &mut ()) -> Result<()> {
        let (from, to) = client.pick_two(ACCOUNTS);
        client.transact(|tx, rng| {
            let amount =
                rng.i64(1..=OPENING_BALANCE).min(tx.get(&self.accounts, &from)?.unwrap_or(0));
            for (account, change) in [(from, -amount), (to, amount)] {
                match tx.get(&self.accounts, &account)?.unwrap_or(0) + change {
                    0 => tx.delete(&self.accounts, &account)?,
                    balance => tx.put(&self.accounts, &account, balance)?,
                }
            }
            Ok(())
        })?;
        Ok(())
    }

    fn inspect(&self, snapshot: &Snapshot) -> Result<()> {
        let scanned: i64 = contents(snapshot, &self.accounts)?.values().sum();
        let balance = |account| Ok(snapshot.get(&self.accounts, &account)?.unwrap_or(0));
        let looked_up = (0..ACCOUNTS).map(balance).sum::<Result<i64>>()?;
        let (expected, at) = (ACCOUNTS as i64 * OPENING_BALANCE, snapshot.timestamp());
        require!(
            scanned == expected && looked_up == expected,
            MoneyConserved,
            "at {at} a scan finds {scanned} and lookups find {looked_up}, not {expected}"
        );
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::failure::{Invariant, assert_violates};
    use crate::workload::rig::Rig;

    #[test]
    fn half_a_transfer_is_reported() {
        let mut rig = Rig::<Bank>::healthy();
        rig.doctor(|bank, tx| {
            let balance = tx.get(&bank.accounts, &0)?.unwrap_or(0);
            tx.put(&bank.accounts, &0, balance + 1)
        });
        assert_violates(rig.audit(), Invariant::MoneyConserved);
        assert_violates(rig.settle(), Invariant::MoneyConserved);
    }
}
