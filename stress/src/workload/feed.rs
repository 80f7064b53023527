//! The auditor keeps a replica from a change feed, and compares it with snapshots.
//!
//! Each commit also counts itself under its worker's own key, so that a gap or a repeat shows even
//! when later commits overwrite the rest of it.

use std::collections::BTreeMap;

use anabranch::types::Counter;
use anabranch::{Commit, Database, Error, Feed, Snapshot, Table, Timestamp};

use super::{Client, Workload, contents};
use crate::failure::{Failure, Result, require};
use crate::settings::Tables;

/// The workers' own keys come after these.
const SHARED_KEYS: u64 = 64;
/// About one audit in this many watches afresh, so that starting a feed races with commits too.
const AUDITS_PER_FEED: u8 = 32;

pub struct Replication {
    source: Table<u64, Counter>,
}

#[derive(Default)]
pub struct Replica {
    feed: Option<Feed<u64, Counter>>,
    values: BTreeMap<u64, i64>,
    /// `values` holds the commits below this.
    clock: Timestamp,
    /// A commit that was received, and is too new for the snapshot last compared.
    early: Option<Commit<u64, i64>>,
}

impl Replica {
    fn watching(db: &Database, table: &Table<u64, Counter>) -> Result<Self> {
        let (start, feed) = db.watch(table)?;
        let values = contents(&start, table)?;
        Ok(Self { feed: Some(feed), values, clock: start.timestamp(), early: None })
    }

    fn receive(&mut self) -> Result<Option<Commit<u64, i64>>> {
        match (self.early.take(), &mut self.feed) {
            (None, Some(feed)) => Ok(feed.try_recv()?),
            (early, _) => Ok(early),
        }
    }

    fn apply(&mut self, commit: Commit<u64, i64>) -> Result<()> {
        let (ct, clock) = (commit.timestamp, self.clock);
        require!(ct >= clock, FeedInOrder, "{ct} came when the replica was at {clock}");
        self.clock = Timestamp::new(ct.get() + 1);
        for (key, value) in commit.changes {
            let old = match value {
                Some(value) => self.values.insert(key, value),
                None => self.values.remove(&key),
            };
            require!(
                key < SHARED_KEYS || value == Some(old.unwrap_or(0) + 1),
                FeedInOrder,
                "a worker's count went from {old:?} to {value:?} at {ct}"
            );
        }
        Ok(())
    }

    /// A commit that a snapshot has shown can be delivered, so this never has to wait.
    fn advance_to(&mut self, at: Timestamp) -> Result<()> {
        while let Some(commit) = self.receive()? {
            if commit.timestamp >= at {
                self.early = Some(commit);
                break;
            }
            self.apply(commit)?;
        }
        Ok(())
    }

    fn compare(&self, shown: &BTreeMap<u64, i64>, at: Timestamp) -> Result<()> {
        require!(self.values == *shown, ReplicaMatches, "{:?} for {shown:?} at {at}", self.values);
        Ok(())
    }
}

impl Workload for Replication {
    /// The number of commits.
    type Notes = i64;
    type Auditor = Replica;

    fn open(db: &Database, tables: Tables, _workers: usize) -> Result<Self> {
        Ok(Self { source: tables.open(db, "source")? })
    }

    fn step(&self, client: &mut Client, commits: &mut i64) -> Result<()> {
        let ((raised, other), own) = (client.pick_two(SHARED_KEYS), SHARED_KEYS + client.id);
        let committed = client.transact(|tx, rng| {
            tx.incr(&self.source, &own, 1)?;
            tx.incr(&self.source, &raised, rng.i64(1..100))?;
            match rng.u8(..4) {
                0 => tx.delete(&self.source, &other)?,
                1 => tx.put(&self.source, &other, rng.i64(0..100))?,
                _ => {}
            }
            Ok(())
        })?;
        *commits += i64::from(committed.is_some());
        Ok(())
    }

    fn audit(&self, client: &mut Client, replica: &mut Replica) -> Result<()> {
        let snapshot = client.db.snapshot();
        let (shown, at) = (contents(&snapshot, &self.source)?, snapshot.timestamp());
        let is_watching = replica.feed.is_some()
            && match replica.advance_to(at) {
                Err(Failure::Engine(Error::Lagged { .. })) => false,
                advanced => advanced.and_then(|()| replica.compare(&shown, at)).map(|()| true)?,
            };
        if !is_watching || client.rng.u8(..AUDITS_PER_FEED) == 0 {
            *replica = Replica::watching(&client.db, &self.source)?;
        }
        Ok(())
    }

    fn settle(&self, end: &Snapshot, commits: &[i64], replica: &Replica) -> Result<()> {
        for (own, made) in (SHARED_KEYS..).zip(commits) {
            let counted = end.get(&self.source, &own)?.unwrap_or(0);
            require!(counted == *made, MatchesAcknowledged, "key {own} is {counted}, not {made}");
        }
        replica.compare(&contents(end, &self.source)?, end.timestamp())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::failure::{Invariant, assert_violates};
    use crate::workload::rig::Rig;

    /// A healthy run whose feed has just delivered a commit, which the replica has not applied.
    fn with_one_received() -> (Rig<Replication>, Commit<u64, i64>) {
        let mut rig = Rig::<Replication>::healthy();
        rig.step().unwrap();
        let commit = rig.auditor.receive().unwrap().unwrap();
        (rig, commit)
    }

    #[test]
    fn a_feed_that_stops_short_is_reported() {
        let (mut rig, _dropped) = with_one_received();
        assert_violates(rig.audit(), Invariant::ReplicaMatches);
    }

    #[test]
    fn a_gap_in_the_feed_is_reported() {
        let (mut rig, _dropped) = with_one_received();
        rig.step().unwrap();
        assert_violates(rig.audit(), Invariant::FeedInOrder);
    }

    #[test]
    fn a_commit_delivered_out_of_order_is_reported() {
        let (mut rig, mut commit) = with_one_received();
        commit.timestamp = Timestamp::ZERO;
        assert_violates(rig.auditor.apply(commit), Invariant::FeedInOrder);
    }

    #[test]
    fn a_commit_missing_from_both_table_and_feed_is_reported() {
        let mut rig = Rig::<Replication>::healthy();
        rig.notes += 1;
        assert_violates(rig.settle(), Invariant::MatchesAcknowledged);
    }
}
