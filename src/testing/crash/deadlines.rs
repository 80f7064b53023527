//! A fault at every operation of renewing, sweeping and checkpointing keys that have deadlines.

use std::time::{Duration, SystemTime};

use super::fixture::{STORES, Trail, trail};
use super::harness::{Prefixes, Step};
use crate::sync::{Arc, Ordering, Tally};
use crate::{Builder, Database, Error, Result, Table, Transaction};

/// Each key's list, and its deadline in seconds.
type Rows = Vec<(u8, Vec<u32>, Option<u64>)>;

fn at(seconds: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(seconds)
}

fn rows(db: &Database) -> Rows {
    let (snapshot, table) = (db.snapshot(), trail(db));
    let seconds = |time: SystemTime| time.duration_since(at(0)).unwrap().as_secs();
    let row = |key| {
        let list = snapshot.get(&table, &key).unwrap()?;
        Some((key, list, snapshot.deadline(&table, &key).unwrap().map(seconds)))
    };
    (0..3).filter_map(row).collect()
}

fn write(
    db: &Database,
    body: impl Fn(&mut Transaction, &Table<u8, Trail>) -> Result<()>,
) -> Result<()> {
    let table = db.table("trail")?;
    db.write(|tx| body(tx, &table))
}

#[test]
fn renewals_sweeps_and_checkpoints_recover_as_a_prefix() {
    let now = Arc::new(Tally::new(0));
    let prepare: Step<'_> = &|db| {
        write(db, |tx, table| {
            (0..3).try_for_each(|key| {
                tx.update(table, &key, vec![1]).and(tx.expire_at(table, &key, at(10)))
            })
        })
    };
    let renew =
        |db: &Database, seconds| write(db, |tx, table| tx.expire_at(table, &0, at(seconds)));
    let append_when_overdue: Step<'_> = &|db| {
        now.store(20, Ordering::Relaxed);
        write(db, |tx, table| tx.update(table, &1, vec![2]))
    };
    let sweep: Step<'_> = &|db| {
        db.collect_garbage();
        // The sweeper tells nobody how its commit ended.
        db.sync().map_err(|cause| Error::OutcomeUnknown { cause: Box::new(cause) })
    };
    let unrenewed = |key| (key, vec![1], Some(10));
    let (renewed, restarted) =
        (|list: &[u32], to| (0, list.to_vec(), Some(to)), || (1, vec![2], None));
    let append: Step<'_> = &|db| write(db, |tx, table| tx.update(table, &0, vec![3]));
    let steps: &[(Step<'_>, Rows)] = &[
        (&|db| renew(db, 30), vec![renewed(&[1], 30), unrenewed(1), unrenewed(2)]),
        (append, vec![renewed(&[1, 3], 30), unrenewed(1), unrenewed(2)]),
        (&|db| renew(db, 40), vec![renewed(&[1, 3], 40), unrenewed(1), unrenewed(2)]),
        (append_when_overdue, vec![renewed(&[1, 3], 40), restarted(), unrenewed(2)]),
        (sweep, vec![renewed(&[1, 3], 40), restarted()]),
        (&|db| db.checkpoint(), vec![renewed(&[1, 3], 40), restarted()]),
        (&|db| renew(db, 50), vec![renewed(&[1, 3], 50), restarted()]),
    ];
    for store in STORES {
        // Each run begins before every deadline, so that it shows all that is stored.
        let settings = &|builder: Builder| {
            let now = Arc::clone(&now);
            now.store(1, Ordering::Relaxed);
            store(builder).wall_clock(move || at(now.load(Ordering::Relaxed)))
        };
        let at_first = (0..3).map(unrenewed).collect();
        Prefixes { settings, prepare, steps, at_first, observe: &rows }.sweep();
    }
}
