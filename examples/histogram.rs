//! A mergeable data type of your own: threads record latencies under one key, and never conflict.
//!
//! `cargo run --example histogram`

use std::collections::BTreeMap;
use std::thread;

use anabranch::types::{Context, DataType, Refusal};
use anabranch::{Database, Result};

/// How many samples there are in each bucket, by the power of two that is its upper bound.
type Buckets = BTreeMap<u64, u64>;

enum Histogram {}

impl Histogram {
    fn record(sample: u32) -> Buckets {
        Buckets::from([(u64::from(sample).next_power_of_two(), 1)])
    }
}

impl DataType for Histogram {
    const NAME: &'static str = "example.histogram";
    const MERGES: bool = true;
    type Effect = Buckets;
    type State = Buckets;
    type Value = Buckets;

    fn compose(earlier: &mut Buckets, later: Buckets) {
        later.into_iter().for_each(|(bound, count)| *earlier.entry(bound).or_default() += count);
    }

    /// `state` holds every earlier commit, concurrent ones included, so adding to it is the merge.
    fn apply(
        state: Option<&Buckets>,
        samples: Buckets,
        _: &Context<Buckets>,
    ) -> Result<Option<Buckets>, Refusal> {
        let mut merged = state.cloned().unwrap_or_default();
        Self::compose(&mut merged, samples);
        Ok(Some(merged))
    }

    fn value(state: &Buckets) -> Buckets {
        state.clone()
    }

    /// Sums come out the same in any order, so even serializable recorders need not conflict.
    fn commutes(_: &Buckets) -> bool {
        true
    }
}

/// Four threads each record the latencies from 1 to 100 µs.
fn measure(db: &Database) -> Result<Buckets> {
    let latencies = db.table::<String, Histogram>("latencies")?;
    let record = |micros| db.write(|tx| tx.update(&latencies, "/", Histogram::record(micros)));
    thread::scope(|scope| {
        let recorders = [(); 4].map(|()| scope.spawn(|| (1..=100).try_for_each(record)));
        recorders.into_iter().try_for_each(|recorder| recorder.join().expect("a recorder panicked"))
    })?;
    Ok(db.snapshot().get(&latencies, "/")?.unwrap_or_default())
}

fn main() -> Result<()> {
    let db = Database::in_memory();
    measure(&db)?.iter().for_each(|(bound, count)| println!("up to {bound:>3} µs: {count}"));
    println!("conflicts: {}", db.stats().refusals.conflict);
    Ok(())
}

#[test]
fn every_sample_counts_without_a_conflict_and_across_a_reopening() -> Result<()> {
    let dir = tempfile::tempdir().unwrap();
    for (store, runs) in [(anabranch::StoreKind::Map, 1), (anabranch::StoreKind::Journal, 2)] {
        let db = Database::builder().store(store).open(&dir)?;
        let each = [(1, 1), (2, 1), (4, 2), (8, 4), (16, 8), (32, 16), (64, 32), (128, 36)];
        assert_eq!(measure(&db)?, each.map(|(bound, count)| (bound, 4 * runs * count)).into());
        assert_eq!(db.stats().refusals.conflict, 0);
    }
    Ok(())
}
