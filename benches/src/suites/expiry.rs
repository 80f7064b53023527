//! How soon overdue keys go, and what deadlines cost those who use them and those who do not.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, SystemTime};

use anabranch::types::{Counter, Lww};
use anabranch::{Database, Table as Keys};
use anyhow::{Result, ensure};

use crate::cli::Options;
use crate::harness::{Latencies, run_together, settle};
use crate::report::Goal::AtMost;
use crate::report::{Figure, PERCENTILES_HEADING, Report, Table, Target, grouped};

const HOUR: Duration = Duration::from_secs(3600);
/// Few enough to stay in the processor's cache, whose misses would hide the difference.
const CLIENTS: u64 = 1_000;
const LOADED_AT_ONCE: u64 = 10_000;
const OWN_VERSIONS: u64 = 1_000;
const LONGEST_SWEEP: Duration = Duration::from_secs(120);

pub fn run(options: &Options) -> Result<Report> {
    let mut report = Report::new("expiry");
    sweeps(options, &mut report)?;
    costs(options, &mut report)?;
    Ok(report)
}

fn sweeps(options: &Options, report: &mut Report) -> Result<()> {
    let keys = 1_000_000 / options.shrink;
    let title = format!("Removing {} keys that expire together", grouped(keys));
    let mut table = Table::new(["Database", "Seconds", PERCENTILES_HEADING]);
    for (name, is_on_disk, is_ordered) in
        [("in memory", false, false), ("in memory, ordered", false, true), ("synced", true, false)]
    {
        eprintln!("expiry: {name}");
        let rounds = options.each_round(|| sweep(options, keys, is_on_disk, is_ordered))?;
        let seconds = report.figure(name, "seconds", rounds.iter().map(|it| it.0).collect());
        let latencies = rounds.iter().map(|it| &it.1).collect();
        table.row(name, [seconds.to_string(), report.percentiles(name, &latencies)]);
        report.targets.push(Target::new(
            format!("{title}, {name}"),
            AtMost(5.0),
            seconds.median,
            " s",
        ));
    }
    let method = "From the deadline until no version of them is in memory. The values have 100 bytes. \
                  The latencies are those of a thread that commits to the same table all the while.";
    report.section(&title, method, &table);
    Ok(())
}

fn sweep(
    options: &Options,
    keys: u64,
    is_on_disk: bool,
    is_ordered: bool,
) -> Result<(f64, Latencies)> {
    let (dir, has_skipped) = (options.scratch()?, Arc::new(AtomicBool::new(false)));
    let is_later = Arc::clone(&has_skipped);
    let builder = Database::builder()
        .wall_clock(move || SystemTime::now() + HOUR * is_later.load(Ordering::Relaxed).into());
    let db = if is_on_disk { builder.open(&dir)? } else { builder.in_memory() };
    let sessions: Keys<u64, Lww<String>> = if is_ordered {
        Keys::clone(&*db.ordered_table("sessions")?)
    } else {
        db.table("sessions")?
    };
    for first in (0..keys).step_by(LOADED_AT_ONCE as usize) {
        let mut tx = db.begin();
        for key in first..keys.min(first + LOADED_AT_ONCE) {
            tx.put(&sessions, &key, "x".repeat(100))?;
            tx.expire(&sessions, &key, HOUR)?;
        }
        tx.commit()?;
    }
    db.checkpoint()?;
    settle();
    ensure!(db.stats().keys == keys, "keys went early");

    has_skipped.store(true, Ordering::Relaxed);
    let (began, mut latencies) = (Instant::now(), Latencies::default());
    // The committing thread's own key has some versions at any moment.
    while db.stats().versions > OWN_VERSIONS || sessions.approximate_len() > 1 {
        ensure!(began.elapsed() < LONGEST_SWEEP, "{} keys are still there", db.stats().keys);
        for _ in 0..100 {
            let start = Instant::now();
            db.write(|tx| tx.put(&sessions, &keys, String::new()))?;
            latencies.record(start.elapsed());
        }
    }
    Ok((began.elapsed().as_secs_f64(), latencies))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Deadlines {
    Nowhere,
    InAnotherTable,
    OnEachKey,
}

fn costs(options: &Options, report: &mut Report) -> Result<()> {
    const CASES: [(&str, Deadlines); 3] = [
        ("An increment, with no deadline in the database", Deadlines::Nowhere),
        ("The same, with one in another table", Deadlines::InAnotherTable),
        ("The rate limiter", Deadlines::OnEachKey),
    ];
    eprintln!("expiry: the cost of a commit");
    let each_case = || CASES.iter().map(|case| nanos_a_commit(case.1, options.duration)).collect();
    let rounds: Vec<Vec<f64>> = options.each_round(each_case)?;
    let nanos = |case: usize| rounds.iter().map(|round| round[case]).collect::<Vec<_>>();
    let mut table = Table::new(["Commit", "Nanoseconds", "Ratio"]);
    for (case, (name, _)) in CASES.into_iter().enumerate() {
        let figures = [
            report.figure(name, "nanoseconds", nanos(case)),
            Figure::of_ratios(&nanos(case), &nanos(0)),
        ];
        table.row(name, figures.map(|figure| figure.to_string()));
    }
    let method = format!("One thread, in memory, on {} counters.", grouped(CLIENTS));
    report.section("The cost of deadlines", &method, &table);
    Ok(())
}

fn nanos_a_commit(deadlines: Deadlines, duration: Duration) -> Result<f64> {
    let db = Database::in_memory();
    let (calls, other) = (db.table::<u64, Counter>("calls")?, db.table::<u64, Counter>("other")?);
    if deadlines == Deadlines::InAnotherTable {
        db.write(|tx| tx.incr(&other, &0, 1).and(tx.expire(&other, &0, HOUR)))?;
    }
    settle();
    let run = run_together(&mut [0], duration, |client: &mut u64| {
        *client = (*client + 1) % CLIENTS;
        Ok(db.write(|tx| {
            if deadlines != Deadlines::OnEachKey {
                return tx.incr(&calls, client, 1);
            }
            tx.incr_up_to(&calls, client, 1, i64::MAX)?;
            tx.expire_if_unset(&calls, client, HOUR)
        })?)
    })?;
    let total = db.snapshot().iter(&calls)?.map(|entry| Ok(entry?.1)).sum::<Result<i64>>()?;
    ensure!(u64::try_from(total)? == run.steps, "an increment was lost");
    Ok(run.nanos_a_step())
}
