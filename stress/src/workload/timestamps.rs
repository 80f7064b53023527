//! Each commit adds one to a total, so a snapshot's total must be the number of timestamps below it.
//!
//! A commit that lands inside a snapshot already read, which is the paper's inversion, breaks that.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use anabranch::types::Counter;
use anabranch::{Database, Error, Snapshot, Table, Timestamp};

use super::{Client, Workload};
use crate::failure::{Result, require};
use crate::settings::Tables;

/// The total is spread over several keys, so that no one latch puts the commits in order.
const KEYS: u64 = 16;
/// How far ahead of a snapshot a chosen timestamp may be. Small, so that many lose their race.
const MAX_LEAP: u64 = 8;
const STEPS_PER_READING: u8 = 64;

/// The database issues every timestamp.
pub type Issued = Timestamps<false>;
/// `begin_at` and `commit_at` race against issued timestamps.
pub type Chosen = Timestamps<true>;

pub struct Timestamps<const CHOOSES: bool> {
    parts: Table<u64, Counter>,
    /// One above the highest timestamp of a commit that has returned.
    returned: AtomicU64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Reading {
    at: Timestamp,
    total: i64,
}

#[derive(Default)]
pub struct Notes {
    commits: Vec<Timestamp>,
    readings: Vec<Reading>,
}

impl Reading {
    fn take(
        at: Timestamp,
        mut get: impl FnMut(&u64) -> anabranch::Result<Option<i64>>,
    ) -> Result<Self> {
        let total = (0..KEYS).map(|key| Ok(get(&key)?.unwrap_or(0))).sum::<Result<_>>()?;
        Ok(Self { at, total })
    }
}

impl<const CHOOSES: bool> Timestamps<CHOOSES> {
    fn read(&self, snapshot: &Snapshot) -> Result<Reading> {
        Reading::take(snapshot.timestamp(), |key| snapshot.get(&self.parts, key))
    }

    fn commit_issued(&self, client: &mut Client) -> Result<Option<Timestamp>> {
        let floor = Timestamp::new(self.returned.load(Ordering::Acquire));
        let committed = client.transact(|tx, rng| {
            tx.incr(&self.parts, &rng.u64(..KEYS), 1)?;
            Ok(tx.snapshot_timestamp())
        })?;
        let Some(committed) = committed else { return Ok(None) };
        let (st, ct) = (committed.value, committed.timestamp);
        require!(floor <= st && st <= ct, RealTimeOrder, "({st}, {ct}) began after clock {floor}");
        Ok(Some(ct))
    }

    fn commit_chosen(&self, client: &mut Client) -> Result<Option<Timestamp>> {
        let began = Instant::now();
        let mut tx = client.db.begin_with(client.level.into());
        tx.incr(&self.parts, &client.rng.u64(..KEYS), 1)?;
        let chosen = leap(client, tx.snapshot_timestamp());
        client.meter.attempts += 1;
        match tx.commit_at(chosen) {
            Ok(granted) => {
                client.meter.count_commit(began);
                check_granted(chosen, granted).map(|()| Some(granted))
            }
            Err(Error::Inversion { .. }) => check_refused(&client.db, chosen).map(|()| None),
            Err(Error::Conflict { .. }) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    fn read_ahead(&self, client: &mut Client) -> Result<Option<Reading>> {
        let present = client.db.snapshot().timestamp();
        let chosen = leap(client, present);
        match client.db.begin_at(chosen) {
            Ok(mut tx) => {
                check_granted(chosen, tx.snapshot_timestamp())?;
                Reading::take(chosen, |key| tx.get(&self.parts, key)).map(Some)
            }
            Err(Error::SnapshotTooOld { .. }) => check_refused(&client.db, chosen).map(|()| None),
            Err(error) => Err(error.into()),
        }
    }
}

fn leap(client: &mut Client, from: Timestamp) -> Timestamp {
    Timestamp::new(from.get() + client.rng.u64(..=MAX_LEAP))
}

fn check_granted(chosen: Timestamp, granted: Timestamp) -> Result<()> {
    require!(granted == chosen, ChosenTimestamp, "asked for {chosen} and got {granted}");
    Ok(())
}

fn check_refused(db: &Database, chosen: Timestamp) -> Result<()> {
    let clock = db.snapshot().timestamp();
    require!(chosen < clock, ChosenTimestamp, "{chosen} was refused with the clock at {clock}");
    Ok(())
}

impl<const CHOOSES: bool> Workload for Timestamps<CHOOSES> {
    type Notes = Notes;
    type Auditor = Vec<Reading>;

    fn open(db: &Database, tables: Tables, _workers: usize) -> Result<Self> {
        Ok(Self { parts: tables.open(db, "parts")?, returned: AtomicU64::new(0) })
    }

    fn step(&self, client: &mut Client, notes: &mut Notes) -> Result<()> {
        if client.rng.u8(..STEPS_PER_READING) == 0 {
            notes.readings.push(self.read(&client.db.snapshot())?);
        }
        let committed = match client.rng.u8(..5) {
            0 if CHOOSES => {
                notes.readings.extend(self.read_ahead(client)?);
                None
            }
            1 | 2 if CHOOSES => self.commit_chosen(client)?,
            _ => self.commit_issued(client)?,
        };
        if let Some(ct) = committed {
            self.returned.fetch_max(ct.get() + 1, Ordering::Release);
            notes.commits.push(ct);
        }
        Ok(())
    }

    fn audit(&self, client: &mut Client, readings: &mut Vec<Reading>) -> Result<()> {
        let reading = self.read(&client.db.snapshot())?;
        if readings.last() != Some(&reading) {
            readings.push(reading);
        }
        Ok(())
    }

    fn settle(&self, end: &Snapshot, notes: &[Notes], audited: &Vec<Reading>) -> Result<()> {
        let mut commits: Vec<_> = notes.iter().flat_map(|notes| &notes.commits).copied().collect();
        commits.sort_unstable();
        for pair in commits.windows(2) {
            require!(pair[0] != pair[1], UniqueTimestamps, "{} was given twice", pair[0]);
        }
        let (last, made) = (self.read(end)?, commits.len() as i64);
        require!(last.total == made, MatchesAcknowledged, "{} of {made} commits", last.total);

        let readings = notes.iter().flat_map(|notes| &notes.readings).chain(audited);
        for &Reading { at, total } in readings.chain([&last]) {
            let below = commits.partition_point(|&ct| ct < at) as i64;
            require!(total == below, SnapshotIsPrefix, "{at} showed {total} commits of {below}");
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
    fn a_timestamp_given_twice_is_reported() {
        let mut rig = Rig::<Issued>::healthy();
        rig.notes.commits[7] = rig.notes.commits[8];
        assert_violates(rig.settle(), Invariant::UniqueTimestamps);
    }

    #[test]
    fn a_snapshot_that_misses_a_returned_commit_is_reported() {
        let mut rig = Rig::<Issued>::healthy();
        *rig.workload.returned.get_mut() += 1;
        assert_violates(rig.step(), Invariant::RealTimeOrder);
    }

    #[test]
    fn a_commit_that_landed_inside_a_used_snapshot_is_reported() {
        let mut rig = Rig::<Chosen>::healthy();
        rig.notes.readings[5].total -= 1;
        assert_violates(rig.settle(), Invariant::SnapshotIsPrefix);
    }

    #[test]
    fn a_refused_commit_that_took_effect_is_reported() {
        let rig = Rig::<Chosen>::healthy();
        rig.doctor(|workload, tx| tx.incr(&workload.parts, &0, 1));
        assert_violates(rig.settle(), Invariant::MatchesAcknowledged);
    }

    #[test]
    fn a_chosen_timestamp_that_is_changed_or_needlessly_refused_is_reported() {
        let db = Database::in_memory();
        let free = db.snapshot().timestamp();
        assert_violates(check_refused(&db, free), Invariant::ChosenTimestamp);
        assert_violates(check_granted(free, Timestamp::new(9)), Invariant::ChosenTimestamp);
    }
}
