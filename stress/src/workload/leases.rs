//! Leases that workers take, use, renew and release, and take over from each other once they expire.

use std::time::{Duration, SystemTime};

use anabranch::types::Lww;
use anabranch::{Database, Snapshot, Table, Timestamp, Transaction};
use fastrand::Rng;

use super::commit_times::CommitTimes;
use super::{Client, Workload};
use crate::failure::{Result, require};
use crate::settings::{Level, Tables};

const LEASES: usize = 4;

pub struct Leases {
    /// The type merges, so only the guards keep two holders apart.
    holders: Table<u64, Lww<u64>>,
    times: CommitTimes,
}

#[derive(Clone, Copy, Debug)]
enum Action {
    Take(Duration),
    Use,
    Renew(Duration),
    Release,
}

/// An acknowledged commit on a lease.
#[derive(Debug)]
pub struct Event {
    timestamp: Timestamp,
    time: SystemTime,
    worker: u64,
    action: Action,
}

#[derive(Clone, Copy, Debug)]
struct Tenure {
    holder: u64,
    end: SystemTime,
}

impl Leases {
    fn take(&self, tx: &mut Transaction, lease: u64, worker: u64, rng: &mut Rng) -> Result<Action> {
        if rng.bool() {
            tx.insert(&self.holders, &lease, worker)?;
        } else {
            tx.modify(&self.holders, &lease, |_| Some(worker))?;
        }
        let term = pick_term(rng);
        tx.expire(&self.holders, &lease, term)?;
        Ok(Action::Take(term))
    }

    fn hold(
        &self,
        tx: &mut Transaction,
        lease: u64,
        level: Level,
        rng: &mut Rng,
    ) -> Result<Action> {
        // At the serializable level, having read the lease must be guard enough.
        if level < Level::Serializable {
            tx.modify(&self.holders, &lease, |holder| holder)?;
        }
        match rng.u8(..8) {
            0 => {
                tx.delete(&self.holders, &lease)?;
                Ok(Action::Release)
            }
            1..4 => {
                let term = pick_term(rng);
                tx.expire(&self.holders, &lease, term)?;
                Ok(Action::Renew(term))
            }
            _ => Ok(Action::Use),
        }
    }
}

/// Short terms end during a commit. Long ones outlast a sync, so that their holders get to use them.
fn pick_term(rng: &mut Rng) -> Duration {
    Duration::from_millis(1 << rng.u8(..10))
}

impl Workload for Leases {
    type Notes = [Vec<Event>; LEASES];
    /// The time of the last audit.
    type Auditor = Option<SystemTime>;

    fn open(db: &Database, tables: Tables, _workers: usize) -> Result<Self> {
        Ok(Self { holders: tables.open(db, "holders")?, times: CommitTimes::open(db, tables)? })
    }

    fn step(&self, client: &mut Client, events: &mut Self::Notes) -> Result<()> {
        let lease = client.rng.u64(..LEASES as u64);
        let (worker, level, clock) = (client.id, client.level, client.clock.clone());
        let mut earliest = clock.now();
        let committed = client.transact(|tx, rng| {
            let action = match tx.get(&self.holders, &lease)? {
                None => Some(self.take(tx, lease, worker, rng)?),
                Some(holder) if holder == worker => Some(self.hold(tx, lease, level, rng)?),
                Some(_) => None,
            };
            if action.is_some() {
                self.times.mark(tx, worker)?;
            }
            earliest = clock.let_time_pass(rng);
            Ok(action)
        })?;
        if let Some(committed) = committed
            && let Some(action) = committed.value
        {
            let (timestamp, time) = (committed.timestamp, self.times.last(client, earliest)?);
            events[lease as usize].push(Event { timestamp, time, worker, action });
        }
        Ok(())
    }

    fn audit(&self, client: &mut Client, now: &mut Self::Auditor) -> Result<()> {
        // On its own, the sweeper would run only once or twice in a short run.
        client.db.collect_garbage();
        *now = Some(client.clock.now());
        Ok(())
    }

    fn last_audit(&self, client: &mut Client, now: &mut Self::Auditor) -> Result<()> {
        self.times.catch_up(client)?;
        self.audit(client, now)
    }

    fn settle(&self, end: &Snapshot, notes: &[Self::Notes], now: &Self::Auditor) -> Result<()> {
        for lease in 0..LEASES as u64 {
            let events = notes.iter().flat_map(|events| &events[lease as usize]).collect();
            let tenure = replay(lease, events)?.filter(|tenure| Some(tenure.end) > *now);
            let found = (end.get(&self.holders, &lease)?, end.deadline(&self.holders, &lease)?);
            require!(
                found == tenure.map(|tenure| (tenure.holder, tenure.end)).unzip(),
                MatchesAcknowledged,
                "lease {lease} has {found:?}, not {tenure:?}"
            );
        }
        Ok(())
    }
}

/// Checks that each commit on a lease had the right to it, and gives the last tenure.
fn replay(lease: u64, mut events: Vec<&Event>) -> Result<Option<Tenure>> {
    events.sort_unstable_by_key(|event| event.timestamp);
    let mut tenure = None::<Tenure>;
    for event @ &Event { time, worker, action, .. } in events {
        let holder = tenure.filter(|tenure| time < tenure.end).map(|tenure| tenure.holder);
        let rightful = if let Action::Take(_) = action { None } else { Some(worker) };
        require!(holder == rightful, OneHolder, "lease {lease} had {event:?} after {tenure:?}");
        match action {
            Action::Take(term) | Action::Renew(term) => {
                tenure = Some(Tenure { holder: worker, end: time + term });
            }
            Action::Release => tenure = None,
            Action::Use => {}
        }
    }
    Ok(tenure)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::failure::{Invariant, assert_violates};
    use crate::workload::rig::Rig;

    const KEYS: std::ops::Range<u64> = 0..LEASES as u64;

    /// Two workers take turns, and `edit` is committed for every lease after each step.
    fn run_doctored(
        edit: impl Fn(&Leases, &mut Transaction, u64) -> anabranch::Result<()>,
    ) -> Rig<Leases> {
        let mut rig = Rig::<Leases>::populated();
        for step in 0..400 {
            rig.client.id = step % 2;
            rig.step().unwrap();
            rig.doctor(|leases, tx| KEYS.into_iter().try_for_each(|lease| edit(leases, tx, lease)));
        }
        rig.audit().unwrap();
        rig
    }

    #[test]
    fn leases_are_renewed_and_taken_over_after_expiry() {
        let rig = run_doctored(|_, _, _| Ok(()));
        rig.settle().unwrap();
        let mut pairs = rig.notes.iter().flat_map(|events| events.windows(2));
        assert!(pairs.any(|pair| {
            matches!(pair[0].action, Action::Renew(_)) && pair[0].worker != pair[1].worker
        }));
    }

    #[test]
    fn a_takeover_before_the_deadline_is_reported() {
        let rig = run_doctored(|leases, tx, lease| tx.delete(&leases.holders, &lease));
        assert_violates(rig.settle(), Invariant::OneHolder);
    }

    #[test]
    fn a_commit_after_the_deadline_is_reported() {
        let rig = run_doctored(|leases, tx, lease| tx.persist(&leases.holders, &lease));
        assert_violates(rig.settle(), Invariant::OneHolder);
    }

    #[test]
    fn a_holder_that_nobody_acknowledged_is_reported() {
        let rig = Rig::<Leases>::healthy();
        rig.doctor(|leases, tx| tx.put(&leases.holders, &0, 7));
        assert_violates(rig.settle(), Invariant::MatchesAcknowledged);
    }
}
