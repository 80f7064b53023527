//! Sixteen times more data than cache: the journal store beside fjall and redb, each in a process
//! of its own.
//!
//! A turn lasts until its engine is idle. Stopping the process instead would let a short turn
//! leave its compactions undone for good, and would fire its timers at the start of the next.

mod contender;
mod protocol;
mod results;
mod server;
mod worker;

use anyhow::{Result, ensure};

use self::contender::Contender;
use self::protocol::{Job, Settings};
pub use self::server::serve;
use super::MIB;
use crate::cli::Options;
use crate::engines::{Product, Setup};
use crate::report::Report;

const KEYS: u64 = 1 << 20;
const CACHE_BYTES: u64 = 256 << 20;
const THREADS: u16 = 2;
const SUSTAINED_OVERWRITES_A_KEY: f64 = 1.5;

/// redb is last: its file grows the most, and by then the others' are gone.
const PRODUCTS: [Product; 3] = [Product::Anabranch, Product::Fjall, Product::Redb];

/// Free space needed, as a multiple of the live data: one engine at its peak, two at rest.
const DISK_PER_LIVE_BYTE: f64 = 10.0;

pub fn run(options: &Options) -> Result<Report> {
    let keys = KEYS / options.shrink;
    let settings = Settings {
        product: Product::Anabranch,
        keys,
        cache_bytes: (CACHE_BYTES / options.shrink) as usize,
        threads: options.threads.first().copied().unwrap_or(THREADS).into(),
    };
    check_space(options, DISK_PER_LIVE_BYTE * settings.live_bytes())?;
    let is_selected = |&product: &Product| {
        Setup::ALL.iter().any(|&setup| setup.product == product && options.selects(setup))
    };
    let start = |product| Contender::start(options, Settings { product, ..settings });
    let contenders = PRODUCTS.into_iter().filter(is_selected).map(start);
    let mut contenders = contenders.collect::<Result<Vec<_>>>()?;

    let mut take_turns = |job| contenders.iter_mut().try_for_each(|each| each.take_turn(job));
    take_turns(Job::Load)?;
    // Reading everything also warms the caches.
    take_turns(Job::CheckAll)?;
    options.each_round(|| take_turns(Job::Read(options.duration)))?;
    options.each_round(|| take_turns(Job::Overwrite(options.duration)))?;

    // One at a time, each removed before the next, so that their peaks do not add up on the disk.
    let outcomes = contenders.into_iter().map(|mut contender| {
        contender.take_turn(Job::Sustain((SUSTAINED_OVERWRITES_A_KEY * keys as f64) as u64))?;
        contender.take_turn(Job::CheckAll)?;
        contender.finish()
    });
    Ok(results::report(&settings, &outcomes.collect::<Result<Vec<_>>>()?))
}

fn check_space(options: &Options, needed_bytes: f64) -> Result<()> {
    let disk = rustix::fs::statvfs(options.scratch()?.path())?;
    let free_bytes = disk.f_bavail as f64 * disk.f_frsize as f64;
    ensure!(
        free_bytes >= needed_bytes,
        "large needs {:.0} MiB in {}, which has {:.0}; use --data or --shrink",
        needed_bytes / MIB,
        options.data.display(),
        free_bytes / MIB
    );
    Ok(())
}
