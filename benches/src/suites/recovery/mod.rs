//! What the files cost: their size, the time to reopen them, and checkpoints' effect on commits.

mod latency;

use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::{Result, anyhow};

use super::revision::{self, Anabranch};
use crate::cli::Options;
use crate::data::Data;
use crate::engines::surrealmx::Surrealmx;
use crate::engines::{Config, Engine, Setup};
use crate::report::Goal::{AtLeast, AtMost};
use crate::report::{Figure, Report, Table, Target, grouped, rounded};
use crate::suites::MIB;
use crate::suites::probe::{Probe, UPDATED_KEYS};
use crate::suites::sweep::flush_files;

/// Four segments of the default size.
const DIRECTORY_BOUND_MIB: f64 = 64.0;
const LOAD_BATCH: u64 = 1_000;

pub fn run(options: &Options) -> Result<Report> {
    let mut report = Report::new("recovery");
    many_updates(options, &mut report)?;
    many_entries(options, &mut report)?;
    latency::during_checkpoints(options, &mut report)?;
    Ok(report)
}

/// Files that vanish while it looks count for nothing.
fn directory_mib(dir: &Path) -> Result<f64> {
    let sizes =
        std::fs::read_dir(dir)?.filter_map(|entry| Some(entry.ok()?.metadata().ok()?.len()));
    Ok(sizes.sum::<u64>() as f64 / MIB)
}

fn reopen(options: &Options, config: Config<'_>, entries: u64, stamp: u64) -> Result<Vec<f64>> {
    flush_files(options)?;
    let (engine, dir) = (config.setup.name.to_owned(), config.dir.into());
    let probe = Probe::Reopen { engine, dir, entries, stamp };
    options.each_round(|| warm_up(config.dir).and_then(|()| probe.ask()))
}

/// Puts a directory in the page cache, and uses as much memory as opening it will. A virtual machine
/// may give idle memory back to its host, and getting it again would be charged to large sizes alone.
fn warm_up(dir: &Path) -> Result<()> {
    const MEMORY_PER_FILE_BYTE: usize = 3;
    let mut used = Vec::new();
    for file in std::fs::read_dir(dir)? {
        let bytes = std::fs::read(file?.path())?.len();
        used.push(vec![1_u8; MEMORY_PER_FILE_BYTE * bytes]);
    }
    drop(std::hint::black_box(used));
    Ok(())
}

fn many_updates(options: &Options, report: &mut Report) -> Result<()> {
    let passes = 10_000 / options.shrink;
    let title =
        format!("{} updates of {} keys", grouped(passes * UPDATED_KEYS), grouped(UPDATED_KEYS));
    eprintln!("recovery: {title}");
    let dir = options.scratch()?;
    let config = Config::new(revision::PERIODIC, dir.path());
    let engine = Anabranch::open(config)?;
    let mut peak = 0.0_f64;
    thread::scope(|scope| {
        let writer = scope.spawn(|| engine.rewrite(UPDATED_KEYS, passes));
        while !writer.is_finished() {
            thread::sleep(Duration::from_millis(2));
            peak = peak.max(directory_mib(dir.path())?);
        }
        writer.join().map_err(|_| anyhow!("the writer panicked"))?
    })?;
    engine.db.close()?;
    let last = directory_mib(dir.path())?;
    let seconds = reopen(options, config, UPDATED_KEYS, passes)?;

    let mut table = Table::new(["Measure", "Figure"]);
    for (what, unit, samples, bound) in [
        ("peak directory size", " MiB", vec![peak.max(last)], DIRECTORY_BOUND_MIB),
        ("final directory size", " MiB", vec![last], DIRECTORY_BOUND_MIB),
        ("reopening", " s", seconds, 0.5),
    ] {
        let measure = format!("{title}, {what}");
        let figure = report.figure(&measure, unit.trim(), samples);
        table.row(format!("{what},{unit}"), [figure.to_string()]);
        report.targets.push(Target::new(measure, AtMost(bound), figure.median, unit));
    }
    let method = "One 100-byte value a commit, from one thread, with `Periodic` and automatic \
                  checkpoints. They are written once, and the size is sampled every 2 ms.";
    report.section(&title, method, &table);
    Ok(())
}

/// Fills directories and times reopening them, one row of a table each.
struct Reopenings<'a> {
    options: &'a Options,
    report: &'a mut Report,
    table: Table,
}

impl Reopenings<'_> {
    /// Measures a directory as loading left it, and again after `compact`.
    fn measure<E: Engine>(
        &mut self,
        setup: Setup,
        entries: u64,
        compact: impl FnOnce(E) -> Result<()>,
    ) -> Result<[Figure; 2]> {
        let dir = self.options.scratch()?;
        let config = Config::new(setup, dir.path());
        eprintln!("recovery: loading {} entries into {}", grouped(entries), setup.name);
        E::open(config)?.preload(Data::Values, entries, LOAD_BATCH)?;
        let loaded = self.row(config, entries, "as loaded")?;
        compact(E::open(config)?)?;
        Ok([loaded, self.row(config, entries, "compacted")?])
    }

    fn row(&mut self, config: Config<'_>, entries: u64, state: &str) -> Result<Figure> {
        let label =
            format!("{}, {} entries, {state}", config.setup.product.label(), grouped(entries));
        eprintln!("recovery: reopening {label}");
        let mib = directory_mib(config.dir)?;
        let figure = self.report.figure(&label, "s", reopen(self.options, config, entries, 0)?);
        self.table.row(label, [figure.to_string(), rounded(mib)]);
        Ok(figure)
    }
}

fn many_entries(options: &Options, report: &mut Report) -> Result<()> {
    let entries = 1_000_000 / options.shrink;
    let table = Table::new(["Directory", "Seconds to reopen", "MiB"]);
    let mut runs = Reopenings { options, report, table };
    let checkpoint = |engine: Anabranch| Ok(engine.db.checkpoint()?);
    let ours = runs.measure(revision::PERIODIC, entries, checkpoint)?;
    let theirs =
        runs.measure(Setup::SURREALMX_LOG, entries, |db: Surrealmx| db.write_snapshot())?;
    let tenfold = runs.measure(revision::PERIODIC, 10 * entries, checkpoint)?;

    let Reopenings { table, .. } = runs;
    let method = "Entries of 116 bytes, with the files in the page cache. A fresh process opens \
                  the database and its tables and reads one key; every entry is then checked. As \
                  loaded, surrealmx has only its log, and anabranch its last automatic checkpoint \
                  and the journal since. Compacted, each has one snapshot or checkpoint.";
    report.section("Reopening", method, &table);
    for (at, state) in ["as loaded", "compacted"].into_iter().enumerate() {
        let subject = format!("Reopening {} entries, {state}", grouped(entries));
        let lead = theirs[at].median / ours[at].median;
        let growth = tenfold[at].median / ours[at].median;
        report.targets.extend([
            Target::new(format!("{subject}, speed ÷ surrealmx"), AtLeast(2.0), lead, "×"),
            // A tenth is allowed for noise.
            Target::new(
                format!("{subject}, time for ten times as many"),
                AtMost(11.0),
                growth,
                "×",
            ),
        ]);
    }
    Ok(())
}
