//! Phantoms: a worker inserts into a range only after a scan has found room in it, and deletes from
//! a range that is full. Racing inserts name different keys, so only the scans can conflict.

use std::ops::Range;

use anabranch::types::Lww;
use anabranch::{Database, OrderedTable, Snapshot, Timestamp, Transaction};
use fastrand::Rng;

use super::client::dawdle;
use super::{Client, Workload};
use crate::failure::{Result, require};
use crate::settings::Tables;

const RANGES: usize = 8;
const KEYS_PER_RANGE: u64 = 32;
const LIMIT: usize = 2;

pub struct Phantoms {
    bookings: OrderedTable<u64, Lww<u64>>,
}

fn bounds(range: usize) -> Range<u64> {
    let start = range as u64 * KEYS_PER_RANGE;
    start..start + KEYS_PER_RANGE
}

fn keys(scan: impl Iterator<Item = anabranch::Result<(u64, u64)>>) -> Result<Vec<u64>> {
    scan.map(|entry| Ok(entry?.0)).collect()
}

fn check_limit(booked: &[u64], at: Timestamp) -> Result<()> {
    require!(booked.len() <= LIMIT, NoPhantom, "one range holds {booked:?} at {at}");
    Ok(())
}

impl Phantoms {
    fn count(&self, snapshot: &Snapshot, range: usize) -> Result<i64> {
        let booked = keys(snapshot.range(&self.bookings, bounds(range))?)?;
        check_limit(&booked, snapshot.timestamp()).map(|()| booked.len() as i64)
    }

    /// Mostly scans the range in either direction, and now and then the whole table.
    fn scan(&self, tx: &mut Transaction, rng: &mut Rng, range: usize) -> Result<Vec<u64>> {
        match rng.u8(..64) {
            0 => {
                let all = keys(tx.iter(&self.bookings)?)?;
                Ok(all.into_iter().filter(|key| bounds(range).contains(key)).collect())
            }
            1..32 => keys(tx.range(&self.bookings, bounds(range))?),
            _ => keys(tx.range(&self.bookings, bounds(range))?.rev()),
        }
    }
}

impl Workload for Phantoms {
    /// Inserts less deletes, in each range.
    type Notes = [i64; RANGES];
    type Auditor = ();

    fn open(db: &Database, _tables: Tables, _workers: usize) -> Result<Self> {
        Ok(Self { bookings: db.ordered_table("bookings")? })
    }

    fn step(&self, client: &mut Client, net: &mut Self::Notes) -> Result<()> {
        let (range, guest) = (client.rng.usize(..RANGES), client.id);
        let changed = client.transact(|tx, rng| {
            let booked = self.scan(tx, rng, range)?;
            check_limit(&booked, tx.snapshot_timestamp())?;
            dawdle(rng);
            if booked.len() < LIMIT {
                let key = rng.u64(bounds(range));
                tx.put(&self.bookings, &key, guest)?;
                return Ok(i64::from(!booked.contains(&key)));
            }
            // At times all of them, so that empty ranges are scanned too.
            let cancelled = &booked[..rng.usize(1..=LIMIT)];
            cancelled.iter().try_for_each(|key| tx.delete(&self.bookings, key))?;
            Ok(-(cancelled.len() as i64))
        })?;
        net[range] += changed.map_or(0, |changed| changed.value);
        Ok(())
    }

    fn inspect(&self, snapshot: &Snapshot) -> Result<()> {
        (0..RANGES).try_for_each(|range| self.count(snapshot, range).map(drop))
    }

    fn settle(&self, end: &Snapshot, net: &[Self::Notes], (): &()) -> Result<()> {
        for range in 0..RANGES {
            let expected: i64 = net.iter().map(|net| net[range]).sum();
            let found = self.count(end, range)?;
            require!(
                found == expected,
                MatchesAcknowledged,
                "range {range} holds {found} keys, not {expected}"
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
    fn a_range_with_one_key_too_many_is_reported() {
        let mut rig = Rig::<Phantoms>::populated();
        rig.doctor(|workload, tx| {
            bounds(3).take(LIMIT + 1).try_for_each(|key| tx.put(&workload.bookings, &key, 0))
        });
        assert_violates(rig.audit(), Invariant::NoPhantom);
    }

    #[test]
    fn a_lost_insert_is_reported() {
        let mut rig = Rig::<Phantoms>::healthy();
        rig.notes[0] += 1;
        assert_violates(rig.settle(), Invariant::MatchesAcknowledged);
    }
}
