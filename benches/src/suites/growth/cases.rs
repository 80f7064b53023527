//! The operations whose growth is measured, all in memory.

use std::collections::VecDeque;
use std::path::Path;

use anyhow::{Result, ensure};
use fastrand::Rng;

use super::revision::library::types::Set;
use super::revision::library::{Database, Isolation, Snapshot, Table};
use super::revision::{self, Anabranch, stored_key};
use super::{Case, Step};
use crate::data::{self, Data, key, scatter};
use crate::engines::{Config, Engine, Setup, WithEngine, present};

pub(super) fn all() -> Vec<Case> {
    let case = |(of, smallest), operation, prepare| Case {
        operation,
        of,
        smallest,
        setup: revision::MEMORY,
        prepare,
    };
    let (keys, width) = (("keys", 10_000), ("keys a transaction", 100));
    let (elements, snapshots) = (("elements", 1_000), ("open snapshots", 100));
    let read = || case(keys, "read a key", |setup, size| one_key(setup, size, false));
    let write = || case(keys, "write a key", |setup, size| one_key(setup, size, true));
    vec![
        read(),
        Case { setup: Setup::DASHMAP, ..read() },
        write(),
        Case { setup: Setup::DASHMAP, ..write() },
        case(width, "read and write a key", |_, size| wide(size, Isolation::Snapshot)),
        case(width, "read and write a key serializably", |_, size| {
            wide(size, Isolation::Serializable)
        }),
        case(elements, "replace an element of a set", |_, size| replace_element(size)),
        case(elements, "look up an element of a set", |_, size| find_element(size)),
        case(snapshots, "write a key", |_, size| write_under_snapshots(size)),
        case(snapshots, "increment a counter that each snapshot pins", |_, size| {
            increment_pinned(size, false)
        }),
        case(snapshots, "increment that counter and replace the oldest snapshot", |_, size| {
            increment_pinned(size, true)
        }),
    ]
}

fn in_memory(setup: Setup) -> Config<'static> {
    Config::new(setup, Path::new(""))
}

fn loaded(data: Data, keys: u64) -> Result<Anabranch> {
    let engine = Anabranch::open(in_memory(revision::MEMORY))?;
    engine.preload(data, keys, 1_000)?;
    Ok(engine)
}

fn one_key(setup: Setup, keys: u64, writes: bool) -> Result<Step> {
    in_memory(setup).open_for(OneKey { keys, writes })
}

struct OneKey {
    keys: u64,
    writes: bool,
}

impl WithEngine for OneKey {
    type Output = Step;

    fn call<E: Engine>(self, engine: E) -> Result<Step> {
        engine.preload(Data::Values, self.keys, 1_000)?;
        let mut rng = Rng::with_seed(1);
        Ok(Box::new(move || {
            let index = rng.u64(..self.keys);
            if self.writes {
                engine.write(&key(index), &data::value(index, 1))?;
            } else {
                engine.read_stamp(index)?;
            }
            Ok(1)
        }))
    }
}

/// Transactions that each read and write `keys` keys.
fn wide(keys: u64, isolation: Isolation) -> Result<Step> {
    let engine = loaded(Data::Values, keys)?;
    let mut stamp = 0;
    Ok(Box::new(move || {
        let mut tx = engine.db.begin_with(isolation);
        for index in 0..keys {
            let old = present(tx.get(&engine.values, &stored_key(index))?)?;
            ensure!(data::stamp_of(index, &old.0)? == stamp, "a write of record {index} was lost");
            tx.put(&engine.values, &stored_key(index), (&data::value(index, stamp + 1)).into())?;
        }
        tx.commit()?;
        stamp += 1;
        Ok(keys)
    }))
}

/// A database whose one set, under key 0, holds `scatter(0..size)`.
fn one_set(size: u64) -> Result<(Database, Table<u8, Set<u64>>)> {
    let db = Database::in_memory();
    let sets = db.table("sets")?;
    db.transact(Isolation::Causal, |tx| (0..size).try_for_each(|n| tx.add(&sets, &0, scatter(n))))?;
    Ok((db, sets))
}

fn replace_element(size: u64) -> Result<Step> {
    let (db, sets) = one_set(size)?;
    let mut oldest = 0;
    Ok(Box::new(move || {
        let mut tx = db.begin();
        ensure!(present(tx.get(&sets, &0)?)?.len() as u64 == size, "the set changed size");
        tx.remove(&sets, &0, scatter(oldest))?;
        tx.add(&sets, &0, scatter(oldest + size))?;
        tx.commit()?;
        oldest += 1;
        Ok(1)
    }))
}

fn find_element(size: u64) -> Result<Step> {
    let (db, sets) = one_set(size)?;
    let mut rng = Rng::with_seed(1);
    Ok(Box::new(move || {
        let members = present(db.snapshot().get(&sets, &0)?)?;
        ensure!(members.contains(&scatter(rng.u64(..size))), "the set lost an element");
        Ok(1)
    }))
}

/// Uniform writes while `count` snapshots, each of a different timestamp, stay open.
fn write_under_snapshots(count: u64) -> Result<Step> {
    const KEYS: u64 = 10_000;
    let engine = loaded(Data::Values, KEYS)?;
    let mut rng = Rng::with_seed(1);
    let mut write = move |engine: &Anabranch| {
        let index = rng.u64(..KEYS);
        engine.write(&key(index), &data::value(index, 1))
    };
    let open = (0..count).map(|_| write(&engine).map(|_| engine.db.snapshot()));
    let snapshots = open.collect::<Result<Vec<Snapshot>>>()?;
    Ok(Box::new(move || {
        let _held = &snapshots;
        write(&engine).map(|_| 1)
    }))
}

/// The worst case: each of `count` snapshots keeps its own version of the counter being written.
fn increment_pinned(count: u64, rotates: bool) -> Result<Step> {
    let engine = loaded(Data::Counters, 1)?;
    let mut total = 0;
    let mut increment = move |engine: &Anabranch| -> Result<i64> {
        engine.db.transact(Isolation::Causal, |tx| tx.incr(&engine.counters, &stored_key(0), 1))?;
        total += 1;
        Ok(total)
    };
    let open = (0..count).map(|_| Ok((increment(&engine)?, engine.db.snapshot())));
    let mut snapshots = open.collect::<Result<VecDeque<(i64, Snapshot)>>>()?;
    Ok(Box::new(move || {
        let total = increment(&engine)?;
        if rotates && let Some((expected, oldest)) = snapshots.pop_front() {
            let seen = oldest.get(&engine.counters, &stored_key(0))?;
            ensure!(seen == Some(expected), "an old snapshot shows {seen:?}, not {expected}");
            snapshots.push_back((total, engine.db.snapshot()));
        }
        Ok(1)
    }))
}
