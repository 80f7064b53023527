//! Finds the exact time of a commit, though other threads move the clock during it.
//!
//! The commit gives a key of the client's own a lifetime that no run outlasts. That key's deadline,
//! less the lifetime, is the commit's time.

use std::time::{Duration, SystemTime};

use anabranch::types::Lww;
use anabranch::{Database, Table, Transaction};

use super::Client;
use crate::failure::{Result, require};
use crate::settings::Tables;

const CENTURY: Duration = Duration::from_secs(100 * 365 * 24 * 60 * 60);

pub struct CommitTimes {
    marks: Table<u64, Lww<()>>,
}

impl CommitTimes {
    pub fn open(db: &Database, tables: Tables) -> Result<Self> {
        Ok(Self { marks: tables.open(db, "marks")? })
    }

    pub fn mark(&self, tx: &mut Transaction, client_id: u64) -> Result<()> {
        tx.put(&self.marks, &client_id, ())?;
        Ok(tx.expire(&self.marks, &client_id, CENTURY)?)
    }

    /// The time of the client's last marked commit, before which the clock showed `earliest`.
    pub fn last(&self, client: &Client, earliest: SystemTime) -> Result<SystemTime> {
        let latest = client.clock.now();
        let deadline = client.db.snapshot().deadline(&self.marks, &client.id)?;
        let time = deadline.map_or(SystemTime::UNIX_EPOCH, |deadline| deadline - CENTURY);
        require!(
            (earliest..=latest).contains(&time),
            TimedByCommit,
            "{time:?} is not between {earliest:?} and {latest:?}"
        );
        Ok(time)
    }

    /// Makes new snapshots judge by the clock's present time. They could otherwise take that of an
    /// earlier commit of the sweeper's, which is still waiting for its sync.
    pub fn catch_up(&self, client: &mut Client) -> Result<()> {
        let id = client.id;
        client.try_transact(|tx, _| self.mark(tx, id))?;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::failure::{Invariant, assert_violates};
    use crate::settings::Level;
    use crate::workload::Clock;

    #[test]
    fn a_commit_timed_before_it_began_is_reported() {
        let clock = Clock::default();
        let db = clock.builder().in_memory();
        let times = CommitTimes::open(&db, Tables::Plain).unwrap();
        let mut client = Client::new(&db, &clock, Level::Causal, 1, 0);
        let committed = clock.now();
        times.catch_up(&mut client).unwrap();
        clock.tick();
        assert_eq!(times.last(&client, committed).unwrap(), committed);
        assert_violates(times.last(&client, clock.now()), Invariant::TimedByCommit);
    }
}
