//! What a process takes of memory and disk, as Linux reports it.

use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};

use super::timing::process_cpu_time;

fn own_figure(file: &str, name: &str) -> Result<f64> {
    let path = format!("/proc/self/{file}");
    let text = fs::read_to_string(&path).with_context(|| format!("cannot read Linux's {path}"))?;
    let line = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    let figure = line.with_context(|| format!("{path} has no {name}"))?.trim_end_matches("kB");
    Ok(figure.trim().parse()?)
}

pub fn resident_bytes() -> Result<f64> {
    Ok(own_figure("status", "VmRSS")? * 1024.0)
}

pub fn peak_resident_bytes() -> Result<f64> {
    Ok(own_figure("status", "VmHWM")? * 1024.0)
}

/// Bytes passed to calls that write, which unlike those that reach the device do not depend on
/// when the kernel writes pages back.
pub fn written_bytes() -> Result<f64> {
    own_figure("io", "wchar")
}

/// Bytes allocated and not freed. Resident memory also has what the allocator keeps for reuse.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[expect(unsafe_code, reason = "a counting allocator would slow every other measurement")]
pub fn heap_bytes() -> Option<f64> {
    #[repr(C)]
    struct Mallinfo2 {
        _arena_to_hblks: [usize; 4],
        hblkhd: usize,
        _usmblks_and_fsmblks: [usize; 2],
        uordblks: usize,
        _fordblks_and_keepcost: [usize; 2],
    }
    // SAFETY: this is the declaration in glibc's malloc.h, and the call has no preconditions.
    unsafe extern "C" {
        safe fn mallinfo2() -> Mallinfo2;
    }
    let info = mallinfo2();
    Some((info.uordblks + info.hblkhd) as f64)
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
pub fn heap_bytes() -> Option<f64> {
    None
}

/// The space that files under `dir` occupy. Holes do not count, and files that were removed do
/// while `process` has them open.
pub fn disk_bytes(process: u32, dir: &Path) -> f64 {
    const BLOCK_BYTES: u64 = 512;
    let entries = |dir: &Path| fs::read_dir(dir).into_iter().flatten().flatten();
    let dir = dir.canonicalize().unwrap_or_else(|_| dir.to_owned());
    let mut paths: Vec<_> = entries(Path::new(&format!("/proc/{process}/fd")))
        .map(|descriptor| descriptor.path())
        .filter(|link| {
            fs::read_link(link).is_ok_and(|file| file.starts_with(&dir) && !file.exists())
        })
        .collect();
    paths.push(dir);
    let mut blocks = HashMap::new();
    while let Some(path) = paths.pop() {
        match fs::metadata(&path) {
            Ok(folder) if folder.is_dir() => paths.extend(entries(&path).map(|it| it.path())),
            Ok(file) => drop(blocks.insert(file.ino(), file.blocks())),
            Err(_vanished) => {}
        }
    }
    (blocks.values().sum::<u64>() * BLOCK_BYTES) as f64
}

/// The result of `work`, and the greatest [`disk_bytes`] seen meanwhile.
pub fn with_peak_disk_bytes<T>(
    process: u32,
    dir: &Path,
    period: Duration,
    work: impl FnOnce() -> Result<T>,
) -> Result<(T, f64)> {
    thread::scope(|scope| {
        let (working, ended) = mpsc::channel::<()>();
        let watcher = scope.spawn(move || {
            let mut peak = 0.0_f64;
            while ended.recv_timeout(period) == Err(RecvTimeoutError::Timeout) {
                peak = peak.max(disk_bytes(process, dir));
            }
            peak.max(disk_bytes(process, dir))
        });
        let output = work();
        drop(working);
        Ok((output?, watcher.join().map_err(|_| anyhow!("the watcher panicked"))?))
    })
}

/// Waits until background work has ended, and returns when it did. Unlike
/// [`settle`](super::settle), it outlasts a thread that waits for the disk or for a timer.
pub fn wait_until_idle() -> Result<Instant> {
    const WINDOW: Duration = Duration::from_millis(20);
    // anabranch looks once a second whether a checkpoint is due.
    const QUIET: Duration = Duration::from_millis(1_250);
    const PATIENCE: Duration = Duration::from_secs(600);
    let start = Instant::now();
    let mut last_busy = start;
    while last_busy.elapsed() < QUIET {
        ensure!(start.elapsed() < PATIENCE, "background work goes on after {PATIENCE:?}");
        let before = process_cpu_time();
        thread::sleep(WINDOW);
        if process_cpu_time() - before > WINDOW / 10 || waits_for_disk()? {
            last_busy = Instant::now();
        }
    }
    Ok(last_busy)
}

fn waits_for_disk() -> Result<bool> {
    let mut threads = fs::read_dir("/proc/self/task")?.flatten();
    Ok(threads.any(|thread| {
        let stat = fs::read_to_string(thread.path().join("stat")).unwrap_or_default();
        stat.rsplit_once(") ").is_some_and(|(_, state)| state.starts_with('D'))
    }))
}
