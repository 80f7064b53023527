//! Set churn. Workers move their own tokens between shared sets, and add numbered letters to an
//! inbox that the auditor keeps emptying.

use std::collections::BTreeMap;

use anabranch::types::Set;
use anabranch::{Database, Isolation, Snapshot, Table};

use super::{Client, Workload, contents};
use crate::failure::{Result, require};
use crate::settings::Tables;

const SETS: u64 = 8;
const TOKENS_PER_WORKER: usize = 4;
const INBOX: u64 = 0;
/// An element is a worker's id times this, plus a number of the worker's own.
const NUMBERS: u64 = 10_000_000_000;

type Element = u64;

fn element(worker: u64, number: u64) -> Element {
    worker * NUMBERS + number
}

pub struct Sets {
    tokens: Table<u64, Set<Element>>,
    letters: Table<u64, Set<Element>>,
    workers: u64,
}

#[derive(Default)]
pub struct Notes {
    /// The set that holds each token.
    places: [u64; TOKENS_PER_WORKER],
    letters_sent: u64,
}

/// How many letters of each worker have been collected.
#[derive(Clone, Default)]
pub struct Collected(BTreeMap<u64, u64>);

impl Collected {
    /// A worker sends one letter at a time, so its letters must turn up in order with no gap.
    fn accept<'a>(&mut self, letters: impl IntoIterator<Item = &'a Element>) -> Result<()> {
        for letter in letters {
            let (worker, number) = (letter / NUMBERS, letter % NUMBERS);
            let due = self.0.entry(worker).or_default();
            require!(number == *due, CollectedOnce, "worker {worker}'s {number} came for {due}");
            *due += 1;
        }
        Ok(())
    }
}

impl Sets {
    fn all_tokens(&self) -> impl Iterator<Item = Element> {
        (0..self.workers)
            .flat_map(|worker| (0..TOKENS_PER_WORKER as u64).map(move |n| element(worker, n)))
    }

    /// Every token with the set that holds it, in the order of [`all_tokens`](Self::all_tokens).
    fn locate_tokens(&self, snapshot: &Snapshot) -> Result<Vec<(Element, u64)>> {
        let sets = contents(snapshot, &self.tokens)?;
        let mut found: Vec<_> =
            sets.iter().flat_map(|(&set, held)| held.iter().map(move |&t| (t, set))).collect();
        found.sort_unstable();
        require!(
            found.iter().map(|&(token, _)| token).eq(self.all_tokens()),
            TokensConserved,
            "{sets:?} at {}",
            snapshot.timestamp()
        );
        Ok(found)
    }

    fn move_token(&self, client: &mut Client, notes: &mut Notes) -> Result<()> {
        let number = client.rng.usize(..TOKENS_PER_WORKER);
        let (token, to) = (element(client.id, number as u64), client.rng.u64(..SETS));
        let moved = client.transact(|tx, _| {
            tx.remove(&self.tokens, &notes.places[number], token)?;
            Ok(tx.add(&self.tokens, &to, token)?)
        })?;
        if moved.is_some() {
            notes.places[number] = to;
        }
        Ok(())
    }
}

impl Workload for Sets {
    type Notes = Notes;
    type Auditor = Collected;

    fn open(db: &Database, tables: Tables, workers: usize) -> Result<Self> {
        let workers = workers as u64;
        Ok(Self {
            tokens: tables.open(db, "tokens")?,
            letters: tables.open(db, "letters")?,
            workers,
        })
    }

    fn populate(&self, db: &Database) -> Result<()> {
        Ok(db.transact(Isolation::Causal, |tx| {
            self.all_tokens().try_for_each(|token| tx.add(&self.tokens, &0, token))
        })?)
    }

    fn step(&self, client: &mut Client, notes: &mut Notes) -> Result<()> {
        if client.rng.u8(..4) > 0 {
            return self.move_token(client, notes);
        }
        let letter = element(client.id, notes.letters_sent);
        let sent = client.transact(|tx, _| Ok(tx.add(&self.letters, &INBOX, letter)?))?;
        notes.letters_sent += u64::from(sent.is_some());
        Ok(())
    }

    fn inspect(&self, snapshot: &Snapshot) -> Result<()> {
        self.locate_tokens(snapshot).map(drop)
    }

    fn audit(&self, client: &mut Client, collected: &mut Collected) -> Result<()> {
        self.inspect(&client.db.snapshot())?;
        let emptied = client.transact(|tx, rng| {
            let letters = tx.get(&self.letters, &INBOX)?.unwrap_or_default();
            if rng.bool() {
                tx.delete(&self.letters, &INBOX)?;
            } else {
                letters.iter().try_for_each(|&letter| tx.remove(&self.letters, &INBOX, letter))?;
            }
            Ok(letters)
        })?;
        emptied.map_or(Ok(()), |emptied| collected.accept(&emptied.value))
    }

    fn settle(&self, end: &Snapshot, notes: &[Notes], collected: &Collected) -> Result<()> {
        let places = notes.iter().flat_map(|notes| notes.places);
        for ((token, found), put) in self.locate_tokens(end)?.into_iter().zip(places) {
            require!(found == put, MatchesAcknowledged, "{token} is in set {found}, not {put}");
        }
        let mut collected = collected.clone();
        collected.accept(&end.get(&self.letters, &INBOX)?.unwrap_or_default())?;
        for (worker, Notes { letters_sent, .. }) in (0..).zip(notes) {
            let got = collected.0.get(&worker).unwrap_or(&0);
            require!(got == letters_sent, CollectedOnce, "{got} of {worker}'s {letters_sent} came");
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
    fn a_token_in_two_sets_is_reported() {
        let mut rig = Rig::<Sets>::healthy();
        rig.doctor(|sets, tx| tx.add(&sets.tokens, &SETS, element(0, 0)));
        assert_violates(rig.audit(), Invariant::TokensConserved);
    }

    #[test]
    fn a_lost_move_is_reported() {
        let mut rig = Rig::<Sets>::healthy();
        rig.notes.places[0] += 1;
        assert_violates(rig.settle(), Invariant::MatchesAcknowledged);
    }

    #[test]
    fn a_removed_letter_that_comes_back_is_reported() {
        let mut rig = Rig::<Sets>::healthy();
        rig.doctor(|sets, tx| tx.add(&sets.letters, &INBOX, element(0, 0)));
        assert_violates(rig.audit(), Invariant::CollectedOnce);
    }

    #[test]
    fn a_letter_removed_unread_is_reported() {
        let mut rig = Rig::<Sets>::healthy();
        (0..50).try_for_each(|_| rig.step()).unwrap();
        rig.doctor(|sets, tx| tx.delete(&sets.letters, &INBOX));
        assert_violates(rig.settle(), Invariant::CollectedOnce);
    }
}
