//! Write skew: a worker takes one of a pair off duty only after reading that the other is on.

use anabranch::types::Lww;
use anabranch::{Database, Snapshot, Table};

use super::client::dawdle;
use super::{Client, Workload};
use crate::failure::{Result, require};
use crate::settings::Tables;

const PAIRS: u64 = 8;

pub struct Skew {
    /// Who is off duty. The keys of a pair differ in their lowest bit.
    leave: Table<u64, Lww<u64>>,
}

impl Workload for Skew {
    type Notes = ();
    type Auditor = ();

    fn open(db: &Database, tables: Tables, _workers: usize) -> Result<Self> {
        Ok(Self { leave: tables.open(db, "leave")? })
    }

    fn step(&self, client: &mut Client, (): &mut ()) -> Result<()> {
        let (key, granted_by) = (client.rng.u64(..2 * PAIRS), client.id);
        client.transact(|tx, rng| {
            let partner = key ^ 1;
            let is_off = tx.get(&self.leave, &key)?.is_some();
            let is_partner_off = tx.get(&self.leave, &partner)?.is_some();
            // Checked here too, because this step would repair it before an audit came.
            let at = tx.snapshot_timestamp();
            require!(!(is_off && is_partner_off), NoWriteSkew, "pair {} is off at {at}", key / 2);
            dawdle(rng);
            match (is_off, is_partner_off) {
                (false, false) => tx.put(&self.leave, &key, granted_by)?,
                (true, _) => tx.delete(&self.leave, &key)?,
                (_, true) => tx.delete(&self.leave, &partner)?,
            }
            Ok(())
        })?;
        Ok(())
    }

    fn inspect(&self, snapshot: &Snapshot) -> Result<()> {
        let is_off = |key| snapshot.get(&self.leave, &key).map(|leave| leave.is_some());
        for pair in 0..PAIRS {
            let are_both_off = is_off(2 * pair)? && is_off(2 * pair + 1)?;
            require!(!are_both_off, NoWriteSkew, "pair {pair} is off at {}", snapshot.timestamp());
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
    fn a_pair_with_nobody_on_duty_is_reported() {
        let mut rig = Rig::<Skew>::healthy();
        rig.doctor(|skew, tx| (0..2 * PAIRS).try_for_each(|key| tx.put(&skew.leave, &key, 0)));
        assert_violates(rig.audit(), Invariant::NoWriteSkew);
        assert_violates(rig.step(), Invariant::NoWriteSkew);
    }
}
