//! A rate limiter: blind increments up to a limit, in windows that the first call opens and expiry ends.

use std::ops::RangeInclusive;
use std::time::{Duration, SystemTime};

use anabranch::types::Counter;
use anabranch::{Database, Error, Snapshot, Table, Timestamp};

use super::commit_times::CommitTimes;
use super::{Client, Workload, contents};
use crate::failure::{Failure, Result, require};
use crate::settings::{Level, Tables};

const CALLERS: usize = 4;
const LIMIT: i64 = 6;
/// Each caller tries about eight times in this long, so most windows fill and some do not.
const WINDOW: Duration = Duration::from_millis(8);

pub struct Limiter {
    calls: Table<u64, Counter>,
    times: CommitTimes,
}

/// What became of one caller's calls.
#[derive(Default)]
pub struct Outcomes {
    admitted: Vec<(Timestamp, SystemTime)>,
    /// A refusal leaves no mark, so only the clock's readings around it are known.
    refused: Vec<RangeInclusive<SystemTime>>,
}

#[derive(Debug)]
struct Window {
    end: SystemTime,
    admitted: i64,
}

impl Workload for Limiter {
    type Notes = [Outcomes; CALLERS];
    /// The time of the last audit.
    type Auditor = Option<SystemTime>;

    fn open(db: &Database, tables: Tables, _workers: usize) -> Result<Self> {
        Ok(Self { calls: tables.open(db, "calls")?, times: CommitTimes::open(db, tables)? })
    }

    fn step(&self, client: &mut Client, notes: &mut Self::Notes) -> Result<()> {
        let (caller, id, clock) =
            (client.rng.u64(..CALLERS as u64), client.id, client.clock.clone());
        let mut earliest = clock.now();
        let call = client.try_transact(|tx, rng| {
            tx.incr_up_to(&self.calls, &caller, 1, LIMIT)?;
            tx.expire_if_unset(&self.calls, &caller, WINDOW)?;
            self.times.mark(tx, id)?;
            earliest = clock.let_time_pass(rng);
            Ok(())
        });
        let Outcomes { admitted, refused } = &mut notes[caller as usize];
        match call {
            Ok(call) => admitted.push((call.timestamp, self.times.last(client, earliest)?)),
            Err(Failure::Engine(Error::Exceeded { .. })) => refused.push(earliest..=clock.now()),
            Err(Failure::Engine(Error::Conflict { .. })) => {}
            Err(failure) => return Err(failure),
        }
        let refused: usize = notes.iter().map(|outcomes| outcomes.refused.len()).sum();
        let (level, conflicts) = (client.level, client.meter.aborts() - refused as u64);
        require!(
            conflicts == 0 || level == Level::Snapshot,
            BlindIncrementsCommit,
            "{conflicts} conflicted at the {level} level"
        );
        Ok(())
    }

    fn inspect(&self, snapshot: &Snapshot) -> Result<()> {
        let (calls, at) = (contents(snapshot, &self.calls)?, snapshot.timestamp());
        require!(calls.values().all(|&count| count <= LIMIT), WithinLimit, "{calls:?} at {at}");
        Ok(())
    }

    fn audit(&self, client: &mut Client, now: &mut Self::Auditor) -> Result<()> {
        // On its own, the sweeper would run only once or twice in a short run.
        client.db.collect_garbage();
        *now = Some(client.clock.now());
        self.inspect(&client.db.snapshot())
    }

    fn last_audit(&self, client: &mut Client, now: &mut Self::Auditor) -> Result<()> {
        self.times.catch_up(client)?;
        self.audit(client, now)
    }

    fn settle(&self, end: &Snapshot, notes: &[Self::Notes], now: &Self::Auditor) -> Result<()> {
        for caller in 0..CALLERS {
            let outcomes: Vec<_> = notes.iter().map(|notes| &notes[caller]).collect();
            let windows = windows(&outcomes);
            for window in &windows {
                require!(window.admitted <= LIMIT, WithinLimit, "caller {caller} had {window:?}");
            }
            for during in outcomes.iter().flat_map(|outcomes| &outcomes.refused) {
                require!(
                    overlapping(&windows, during).any(|window| window.admitted == LIMIT),
                    RefusedWhenFull,
                    "caller {caller} was refused during {during:?}"
                );
            }
            let open = windows.last().filter(|window| Some(window.end) > *now);
            let key = caller as u64;
            let found = (end.get(&self.calls, &key)?, end.deadline(&self.calls, &key)?);
            require!(
                found == open.map(|window| (window.admitted, window.end)).unzip(),
                MatchesAcknowledged,
                "caller {caller} has {found:?}, not {open:?}"
            );
        }
        Ok(())
    }
}

/// The windows that one caller's admitted calls must have made, in order.
fn windows(outcomes: &[&Outcomes]) -> Vec<Window> {
    let mut admitted: Vec<_> = outcomes.iter().flat_map(|outcomes| &outcomes.admitted).collect();
    admitted.sort_unstable();
    let mut windows = Vec::<Window>::new();
    for &(_, time) in admitted {
        match windows.last_mut() {
            Some(window) if time < window.end => window.admitted += 1,
            _ => windows.push(Window { end: time + WINDOW, admitted: 1 }),
        }
    }
    windows
}

fn overlapping<'a>(
    windows: &'a [Window],
    span: &RangeInclusive<SystemTime>,
) -> impl Iterator<Item = &'a Window> {
    let ended = windows.partition_point(|window| window.end <= *span.start());
    windows[ended..].iter().take_while(|window| window.end - WINDOW <= *span.end())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::failure::{Invariant, assert_violates};
    use crate::workload::rig::Rig;

    const KEYS: std::ops::Range<u64> = 0..CALLERS as u64;

    #[test]
    fn windows_fill_and_expire_and_the_auditor_sweeps_them() {
        let mut rig = Rig::<Limiter>::healthy();
        for outcomes in &rig.notes {
            assert!(!outcomes.refused.is_empty() && windows(&[outcomes]).len() > 1);
        }
        (0..WINDOW.as_millis()).for_each(|_| rig.client.clock.tick());
        rig.audit().unwrap();
        rig.client.db.close().unwrap();
        assert_eq!(rig.workload.calls.approximate_len(), 0);
    }

    #[test]
    fn a_count_above_the_limit_is_reported() {
        let mut rig = Rig::<Limiter>::healthy();
        rig.doctor(|limiter, tx| tx.put(&limiter.calls, &0, LIMIT + 1));
        assert_violates(rig.audit(), Invariant::WithinLimit);
    }

    #[test]
    fn a_window_that_ends_early_and_so_admits_too_many_is_reported() {
        let mut rig = Rig::<Limiter>::populated();
        for _ in 0..200 {
            rig.step().unwrap();
            rig.doctor(|limiter, tx| tx.clear(&limiter.calls).map(drop));
        }
        rig.audit().unwrap();
        assert_violates(rig.settle(), Invariant::WithinLimit);
    }

    #[test]
    fn a_refusal_below_the_limit_is_reported() {
        let mut rig = Rig::<Limiter>::populated();
        rig.doctor(|limiter, tx| {
            KEYS.into_iter().try_for_each(|key| tx.put(&limiter.calls, &key, 1))
        });
        (0..200).try_for_each(|_| rig.step()).unwrap();
        rig.audit().unwrap();
        assert_violates(rig.settle(), Invariant::RefusedWhenFull);
    }

    #[test]
    fn a_window_that_would_never_end_is_reported() {
        let rig = Rig::<Limiter>::healthy();
        rig.doctor(|limiter, tx| {
            KEYS.into_iter().try_for_each(|key| tx.persist(&limiter.calls, &key))
        });
        assert_violates(rig.settle(), Invariant::MatchesAcknowledged);
    }

    #[test]
    fn a_call_that_conflicted_is_reported() {
        let mut rig = Rig::<Limiter>::healthy();
        rig.client.meter.attempts += 1;
        assert_violates(rig.step(), Invariant::BlindIncrementsCommit);
    }
}
