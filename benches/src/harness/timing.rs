//! Starting and stopping threads together, and waiting for the process to fall idle.

use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use rustix::time::{ClockId, clock_gettime};

use super::latency::{Latencies, Sampler};

/// What threads did together.
#[derive(Debug)]
pub struct Run {
    pub steps: u64,
    /// From the first step's start to the last one's end.
    pub elapsed: Duration,
    pub latencies: Latencies,
}

impl Run {
    pub fn nanos_a_step(&self) -> f64 {
        self.elapsed.as_nanos() as f64 / self.steps as f64
    }
}

/// On cache lines of its own, since every thread loads it before every transaction.
#[derive(Default)]
#[repr(align(128))]
struct Flag(AtomicBool);

/// Repeats `step` on one thread for each state, for about `duration`.
pub fn run_together<S: Send>(
    states: &mut [S],
    duration: Duration,
    step: impl Fn(&mut S) -> Result<()> + Sync,
) -> Result<Run> {
    let (go, stop) = (Flag::default(), Flag::default());
    let spawned = Barrier::new(states.len() + 1);
    let work = |state: &mut S| {
        let mut sampler = Sampler::default();
        spawned.wait();
        // A barrier wakes its threads one by one; this leaves them all runnable at the start.
        while !go.0.load(Relaxed) {
            thread::yield_now();
        }
        let start = Instant::now();
        let mut steps = 0;
        // At least one, so that a thread scheduled late still leaves a rate to divide by.
        while steps == 0 || !stop.0.load(Relaxed) {
            sampler.run(|| step(state))?;
            steps += 1;
        }
        Ok((steps, start, Instant::now(), sampler.latencies))
    };
    let spans = thread::scope(|scope| {
        let threads: Vec<_> = states.iter_mut().map(|state| scope.spawn(|| work(state))).collect();
        spawned.wait();
        thread::sleep(Duration::from_millis(2));
        go.0.store(true, Relaxed);
        thread::sleep(duration);
        stop.0.store(true, Relaxed);
        let joined = threads.into_iter().map(|thread| thread.join());
        joined
            .map(|span| span.map_err(|_| anyhow!("a worker panicked"))?)
            .collect::<Result<Vec<_>>>()
    })?;
    let start = spans.iter().map(|span| span.1).min().context("no threads")?;
    let end = spans.iter().map(|span| span.2).max().context("no threads")?;
    Ok(Run {
        steps: spans.iter().map(|span| span.0).sum(),
        elapsed: end - start,
        latencies: spans.iter().map(|span| &span.3).collect(),
    })
}

pub fn process_cpu_time() -> Duration {
    clock_gettime(ClockId::ProcessCPUTime).try_into().unwrap_or_default()
}

/// Waits until background threads (compaction, checkpoints, queued log writes) have stopped
/// using the processor, so that they do not slow the next run.
pub fn settle() {
    const WINDOW: Duration = Duration::from_millis(10);
    const MAX_WINDOWS: u32 = 1_000;
    for _ in 0..MAX_WINDOWS {
        let before = process_cpu_time();
        thread::sleep(WINDOW);
        if process_cpu_time() - before < WINDOW / 10 {
            return;
        }
    }
    eprintln!("warning: background work has not stopped, and may disturb the next run");
}
