//! Long readers. Workers overwrite or delete whole rows, while the auditor holds snapshots of many
//! ages, rereads them, and collects the versions between them.

use std::collections::BTreeMap;

use anabranch::types::Lww;
use anabranch::{Database, Isolation, Snapshot, Table};

use super::{Client, Workload, contents};
use crate::failure::{Result, require};
use crate::settings::Tables;

const ROWS: u64 = 64;
const CELLS_PER_ROW: u64 = 3;
const MAX_HELD: usize = 16;

type Cells = BTreeMap<u64, u64>;

pub struct Readers {
    cells: Table<u64, Lww<u64>>,
}

#[derive(Default)]
pub struct Shelf {
    /// Snapshots, with what each showed at first. The first is held for the whole run.
    held: Vec<(Snapshot, Cells)>,
    last_seen: Cells,
}

fn keys_of(row: u64) -> impl Iterator<Item = u64> {
    row * CELLS_PER_ROW..(row + 1) * CELLS_PER_ROW
}

impl Readers {
    fn read(&self, snapshot: &Snapshot) -> Result<Cells> {
        let (cells, at) = (contents(snapshot, &self.cells)?, snapshot.timestamp());
        for row in 0..ROWS {
            let values: Vec<_> = keys_of(row).map(|key| cells.get(&key)).collect();
            let is_whole = values.iter().all(|value| *value == values[0]);
            require!(is_whole, Atomic, "row {row} is {values:?} at {at}");
        }
        Ok(cells)
    }

    fn reread(&self, snapshot: &Snapshot, before: &Cells) -> Result<()> {
        let (now, at) = (self.read(snapshot)?, snapshot.timestamp());
        require!(now == *before, SnapshotStable, "{at} showed {before:?} and then {now:?}");
        Ok(())
    }
}

impl Workload for Readers {
    type Notes = ();
    type Auditor = Shelf;

    fn open(db: &Database, tables: Tables, _workers: usize) -> Result<Self> {
        Ok(Self { cells: tables.open(db, "cells")? })
    }

    fn populate(&self, db: &Database) -> Result<()> {
        Ok(db.transact(Isolation::Causal, |tx| {
            (0..ROWS).flat_map(keys_of).try_for_each(|key| tx.put(&self.cells, &key, 0))
        })?)
    }

    fn step(&self, client: &mut Client, (): &mut ()) -> Result<()> {
        let row = client.rng.u64(..ROWS);
        let value = (client.rng.u8(..4) > 0).then(|| client.rng.u64(..));
        client.transact(|tx, _| {
            Ok(keys_of(row).try_for_each(|key| match value {
                Some(value) => tx.put(&self.cells, &key, value),
                None => tx.delete(&self.cells, &key),
            })?)
        })?;
        Ok(())
    }

    fn inspect(&self, snapshot: &Snapshot) -> Result<()> {
        self.read(snapshot).map(drop)
    }

    fn audit(&self, client: &mut Client, shelf: &mut Shelf) -> Result<()> {
        if shelf.held.len() == MAX_HELD {
            let (snapshot, before) = shelf.held.swap_remove(client.rng.usize(1..MAX_HELD));
            self.reread(&snapshot, &before)?;
            client.db.collect_garbage();
        }
        let snapshot = client.db.snapshot();
        shelf.last_seen = self.read(&snapshot)?;
        shelf.held.push((snapshot, shelf.last_seen.clone()));
        Ok(())
    }

    fn last_audit(&self, client: &mut Client, shelf: &mut Shelf) -> Result<()> {
        self.audit(client, shelf)?;
        client.db.collect_garbage();
        shelf.held.drain(..).try_for_each(|(snapshot, before)| self.reread(&snapshot, &before))
    }

    fn settle(&self, end: &Snapshot, _notes: &[()], shelf: &Shelf) -> Result<()> {
        self.reread(end, &shelf.last_seen)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::failure::{Invariant, assert_violates};
    use crate::workload::rig::Rig;

    #[test]
    fn a_half_written_row_is_reported() {
        let mut rig = Rig::<Readers>::healthy();
        rig.doctor(|readers, tx| tx.put(&readers.cells, &0, 1));
        assert_violates(rig.audit(), Invariant::Atomic);
    }

    #[test]
    fn an_old_snapshot_that_shows_newer_versions_is_reported() {
        let mut rig = Rig::<Readers>::healthy();
        rig.auditor.held[0].0 = rig.client.db.snapshot();
        let outcome = rig.workload.last_audit(&mut rig.client, &mut rig.auditor);
        assert_violates(outcome, Invariant::SnapshotStable);
    }
}
