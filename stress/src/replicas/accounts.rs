//! What the replica processes have reported, and whether the final state agrees with it.

use std::collections::{BTreeMap, HashSet};
use std::time::SystemTime;

use anabranch::Timestamp;
use serde_json::{Value, json};

use crate::elle::record::Outcome;
use crate::failure::{Result, require};

#[derive(Default)]
pub struct Accounts {
    writers: BTreeMap<u64, Trades>,
    timestamps: HashSet<Timestamp>,
    lists: Vec<(SystemTime, usize, Outcome, Value)>,
}

#[derive(Clone, Copy, Default)]
struct Trades {
    acknowledged: i64,
    /// Begun, and neither acknowledged nor refused.
    open: i64,
}

impl Accounts {
    pub fn note_trade(
        &mut self,
        writer: u64,
        outcome: Outcome,
        timestamp: Option<Timestamp>,
    ) -> Result<()> {
        let trades = self.writers.entry(writer).or_default();
        match outcome {
            Outcome::Invoke => trades.open += 1,
            Outcome::Ok => {
                (trades.open, trades.acknowledged) = (trades.open - 1, trades.acknowledged + 1)
            }
            Outcome::Fail => trades.open -= 1,
            Outcome::Info => {}
        }
        require!(
            timestamp.is_none_or(|ct| self.timestamps.insert(ct)),
            UniqueTimestamps,
            "{timestamp:?} was given twice"
        );
        Ok(())
    }

    pub fn note_lists(&mut self, at: SystemTime, process: usize, outcome: Outcome, steps: Value) {
        self.lists.push((at, process, outcome, steps));
    }

    /// Gives how many trades were acknowledged, and how many were left open.
    pub fn settle(&self, receipts: &BTreeMap<u64, i64>) -> Result<(i64, i64)> {
        for writer in self.writers.keys().chain(receipts.keys()) {
            let Trades { acknowledged, open } =
                self.writers.get(writer).copied().unwrap_or_default();
            let found = receipts.get(writer).copied().unwrap_or(0);
            require!(
                found >= acknowledged,
                Durable,
                "writer {writer} has {found} of {acknowledged}"
            );
            require!(
                found <= acknowledged + open,
                AppliedOnce,
                "writer {writer} has {found}, of {acknowledged} and {open} open"
            );
        }
        Ok(self.writers.values().fold((0, 0), |sum, it| (sum.0 + it.acknowledged, sum.1 + it.open)))
    }

    /// The joint history in Elle's form, and how many transactions it has. One whose process was killed ends unknown.
    pub fn history(&mut self) -> Result<(String, usize)> {
        self.lists.sort_by_key(|(at, ..)| *at);
        let (mut operations, mut open, mut unknowns) =
            (Vec::new(), BTreeMap::new(), BTreeMap::<_, usize>::new());
        for (_, process, outcome, steps) in &self.lists {
            // For Elle, a process does nothing more after an unknown outcome.
            let unknowns = unknowns.entry(*process).or_default();
            let process = *process + (*unknowns << 16);
            *unknowns += usize::from(*outcome == Outcome::Info);
            if open.remove(&process).is_none() {
                open.insert(process, steps);
            }
            operations.push((process, *outcome, steps));
        }
        operations.extend(open.into_iter().map(|(process, steps)| (process, Outcome::Info, steps)));
        let operation = |(index, (process, outcome, steps))| json!({ "index": index, "type": outcome, "process": process, "f": "txn", "value": steps });
        let operations: Vec<_> = operations.into_iter().enumerate().map(operation).collect();
        Ok((serde_json::to_string(&operations)?, operations.len() / 2))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::failure::{Invariant, assert_violates};

    #[test]
    fn a_lost_repeated_or_invented_trade_is_reported() {
        let mut accounts = Accounts::default();
        for outcome in
            [Outcome::Invoke, Outcome::Ok, Outcome::Invoke, Outcome::Fail, Outcome::Invoke]
        {
            accounts.note_trade(7, outcome, (outcome == Outcome::Ok).then_some(1.into())).unwrap();
        }
        let settle = |writer, count| accounts.settle(&[(7, 1), (writer, count)].into());
        assert_eq!([settle(7, 1).unwrap(), settle(7, 2).unwrap()], [(1, 1); 2]);
        assert_violates(settle(7, 0), Invariant::Durable);
        assert_violates(settle(7, 3), Invariant::AppliedOnce);
        assert_violates(settle(8, 1), Invariant::AppliedOnce);
        assert_violates(
            accounts.note_trade(8, Outcome::Ok, Some(1.into())),
            Invariant::UniqueTimestamps,
        );
    }
}
