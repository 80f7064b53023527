//! The cases about files: how large they grow, and how much is written to keep them small.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fastrand::Rng;

use super::LOAD_BATCH;
use super::reading::Reading;
use super::reading::Unit::{Bytes, Count, Mebibytes, Milliseconds, PerSecond, Times};
use crate::data::VALUE_BYTES;
use crate::engines::on_disk::{DiskStore, JournalStore};
use crate::harness::records::{LARGE_VALUE_BYTES, Records, batches};
use crate::harness::usage::{
    disk_bytes, peak_resident_bytes, wait_until_idle, with_peak_disk_bytes, written_bytes,
};
use crate::report::{Figure, grouped};
use crate::suites::MIB;

pub const HOT_KEYS: u64 = 1_000;
const MEMORY_BOUND_MIB: f64 = 128.0;
/// Four segments of the default size.
const DIRECTORY_BOUND_MIB: f64 = 64.0;
const CHECKPOINTS: u32 = 200;
const UPDATES_A_CHECKPOINT: u32 = 10;
const DISK_PERIOD: Duration = Duration::from_millis(5);

pub fn hot_keys_method() -> String {
    format!(
        "One {VALUE_BYTES}-byte value a commit, from one thread, with `Periodic`, the default \
         cache and automatic checkpoints. A directory's size is its allocated blocks, with removed \
         files that are still open, sampled every {DISK_PERIOD:?}."
    )
}

pub fn hot_keys(dir: &Path, updates: u64) -> Result<Vec<Reading>> {
    let records = Records::new(HOT_KEYS, VALUE_BYTES);
    let store = JournalStore::plain(JournalStore::builder().open(dir)?)?;
    let churn = Churn::measure(dir, &store, &records, updates)?;
    records.check_all(&store)?;
    Ok(vec![
        Reading::new("peak resident memory", peak_resident_bytes()? / MIB, Mebibytes)
            .at_most(MEMORY_BOUND_MIB),
        Reading::new("peak directory size", churn.peak_disk_bytes / MIB, Mebibytes)
            .at_most(DIRECTORY_BOUND_MIB),
        Reading::new("commits", churn.commits_a_second, PerSecond),
        Reading::new("checkpoints", churn.checkpoints as f64, Count),
    ])
}

pub fn idle_table_method(hot_bytes: u64) -> String {
    format!(
        "Values of {} bytes are loaded and checkpointed. Then come {CHECKPOINTS} steps, each of \
         {UPDATES_A_CHECKPOINT} uniform updates and a `checkpoint()`, and then {} MiB of updates \
         to {} hot keys with automatic checkpoints. Written bytes are those passed to the kernel.",
        grouped(LARGE_VALUE_BYTES as u64),
        grouped(hot_bytes >> 20),
        grouped(HOT_KEYS),
    )
}

pub fn idle_table(dir: &Path, table_bytes: u64, hot_bytes: u64) -> Result<Vec<Reading>> {
    let values_in = |bytes| bytes / LARGE_VALUE_BYTES as u64;
    let records = Records::new(values_in(table_bytes), LARGE_VALUE_BYTES);
    let store = JournalStore::plain(JournalStore::builder().open(dir)?)?;
    batches(records.keys(), LOAD_BATCH).try_for_each(|keys| records.write_all(&store, keys))?;
    store.db.checkpoint()?;
    wait_until_idle()?;

    let mut readings = small_checkpoints(&store, &records)?;
    let idle_disk_bytes = disk_bytes(std::process::id(), dir);
    let churn = Churn::measure(dir, &store, &records, values_in(hot_bytes))?;
    records.check_all(&store)?;
    readings.extend([
        Reading::new("directory size after the steps", idle_disk_bytes / MIB, Mebibytes),
        Reading::new(
            "hot keys: written ÷ committed",
            churn.written_bytes / hot_bytes as f64,
            Times,
        ),
        Reading::new("hot keys: peak directory size", churn.peak_disk_bytes / MIB, Mebibytes),
        Reading::new("hot keys: commits", churn.commits_a_second, PerSecond),
        Reading::new("hot keys: checkpoints", churn.checkpoints as f64, Count),
    ]);
    Ok(readings)
}

fn small_checkpoints(store: &JournalStore, records: &Records) -> Result<Vec<Reading>> {
    let (mut rng, mut buffer) = (Rng::with_seed(1), Vec::new());
    let (mut bytes, mut millis) = (Vec::new(), Vec::new());
    for _ in 0..CHECKPOINTS {
        let (written_before, start) = (written_bytes()?, Instant::now());
        for _ in 0..UPDATES_A_CHECKPOINT {
            records.write(store, rng.u64(..records.keys()), &mut buffer)?;
        }
        store.db.checkpoint()?;
        millis.push(start.elapsed().as_secs_f64() * 1e3);
        bytes.push(written_bytes()? - written_before);
    }
    // A median alone would hide the rare step that merges layers.
    let summary = |what, samples: Vec<f64>, unit| {
        let mean = samples.iter().sum::<f64>() / samples.len() as f64;
        let Figure { median, max, .. } = Figure::of(samples);
        [("mean", mean), ("median", median), ("most", max)]
            .map(|(kind, value)| Reading::new(format!("{what} a step: {kind}"), value, unit))
    };
    let summaries = [summary("written", bytes, Bytes), summary("time", millis, Milliseconds)];
    Ok(summaries.into_iter().flatten().collect())
}

/// What updating the hot keys in rotation cost, with the checkpoints that followed.
struct Churn {
    commits_a_second: f64,
    peak_disk_bytes: f64,
    written_bytes: f64,
    checkpoints: u64,
}

impl Churn {
    fn measure(dir: &Path, store: &JournalStore, records: &Records, updates: u64) -> Result<Self> {
        let (written_before, before) = (written_bytes()?, store.db.stats());
        let (seconds, peak_disk_bytes) =
            with_peak_disk_bytes(std::process::id(), dir, DISK_PERIOD, || {
                let (mut buffer, start) = (Vec::new(), Instant::now());
                for key in (0..HOT_KEYS.min(records.keys())).cycle().take(updates as usize) {
                    records.write(store, key, &mut buffer)?;
                }
                let seconds = start.elapsed().as_secs_f64();
                store.finish_writing().map(|()| seconds)
            })?;
        // More slowly, or the watcher could keep the process from seeming idle.
        let (_, last_peak) =
            with_peak_disk_bytes(std::process::id(), dir, 10 * DISK_PERIOD, wait_until_idle)?;
        let after = store.db.stats();
        ensure!(after.failed_checkpoints == 0, "a checkpoint failed");
        Ok(Self {
            commits_a_second: updates as f64 / seconds,
            peak_disk_bytes: peak_disk_bytes.max(last_peak),
            written_bytes: written_bytes()? - written_before,
            checkpoints: after.checkpoints - before.checkpoints,
        })
    }
}
