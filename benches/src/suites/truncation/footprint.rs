//! The cases about memory: what a key and a version take with the cache off.

use std::path::Path;

use anabranch::Retention;
use anyhow::{Result, ensure};

use super::LOAD_BATCH;
use super::reading::{Reading, Unit};
use crate::data::VALUE_BYTES;
use crate::engines::on_disk::{DiskStore, JournalStore};
use crate::harness::records::{Records, batches};
use crate::harness::usage::{heap_bytes, resident_bytes, wait_until_idle};

const VERSIONS: u64 = 5;

pub fn live_keys_method() -> String {
    format!(
        "Growth since the empty table was opened, divided by the keys loaded: integers with \
         {VALUE_BYTES}-byte values, {LOAD_BATCH} a transaction, with the cache off. The live heap \
         leaves out what the allocator keeps of freed memory."
    )
}

pub fn live_keys(dir: &Path, keys: u64, ordered: bool) -> Result<Vec<Reading>> {
    let records = Records::new(keys, VALUE_BYTES);
    let store = open(dir, Retention::Latest, ordered)?;
    let empty = Memory::at_rest(&store)?;
    let growth =
        |label| Ok::<_, anyhow::Error>(Memory::at_rest(&store)?.since(&empty, keys, label));

    write_every_key(&store, &records)?;
    let loaded = growth("a live key")?;
    records.check_all(&store)?;
    for mut batch in batches(keys, LOAD_BATCH) {
        let mut tx = store.db.begin();
        batch.try_for_each(|key| tx.delete(&store.table, &key))?;
        tx.commit()?;
    }
    let collected = growth("a key deleted and collected")?;
    store.db.checkpoint()?;
    let checkpointed = growth("the same after a checkpoint")?;
    ensure!(store.db.snapshot().len(&store.table)? == 0, "deleted keys are still present");
    Ok([loaded, collected, checkpointed].into_iter().flatten().collect())
}

pub fn versions_method() -> String {
    format!(
        "With `Retention::Everything` and the cache off, each key gets {VERSIONS} versions of \
         {VALUE_BYTES} bytes."
    )
}

pub fn versions(dir: &Path, keys: u64, ordered: bool) -> Result<Vec<Reading>> {
    let records = Records::new(keys, VALUE_BYTES);
    let store = open(dir, Retention::Everything, ordered)?;
    let empty = Memory::at_rest(&store)?;
    write_every_key(&store, &records)?;
    let first = Memory::at_rest(&store)?;
    (1..VERSIONS).try_for_each(|_| write_every_key(&store, &records))?;
    let last = Memory::at_rest(&store)?;
    records.check_all(&store)?;
    ensure!(store.db.stats().versions == VERSIONS * keys, "some versions were not retained");
    let mut readings = first.since(&empty, keys, "a key with one version");
    readings.extend(last.since(&first, (VERSIONS - 1) * keys, "each further version"));
    Ok(readings)
}

fn open(dir: &Path, retention: Retention, ordered: bool) -> Result<JournalStore> {
    let db = JournalStore::builder().retention(retention).cache_bytes(0).open(dir)?;
    if ordered { JournalStore::ordered(db) } else { JournalStore::plain(db) }
}

fn write_every_key(store: &JournalStore, records: &Records) -> Result<()> {
    batches(records.keys(), LOAD_BATCH).try_for_each(|keys| records.write_all(store, keys))
}

struct Memory {
    resident_bytes: f64,
    heap_bytes: Option<f64>,
}

impl Memory {
    fn at_rest(store: &JournalStore) -> Result<Self> {
        store.finish_writing()?;
        wait_until_idle()?;
        Ok(Self { resident_bytes: resident_bytes()?, heap_bytes: heap_bytes() })
    }

    /// The growth for each of `count` things.
    fn since(&self, earlier: &Self, count: u64, label: &str) -> Vec<Reading> {
        let reading = |kind, now: f64, then: f64| {
            Reading::new(format!("{label}: {kind}"), (now - then) / count as f64, Unit::Bytes)
        };
        let resident = reading("resident", self.resident_bytes, earlier.resident_bytes);
        let heaps = self.heap_bytes.zip(earlier.heap_bytes);
        let heap = heaps.map(|(now, then)| reading("live heap", now, then));
        std::iter::once(resident).chain(heap).collect()
    }
}
