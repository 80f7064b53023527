//! The thread that writes snapshots, to the log's store and to the replica's directory, and trims the log.
//!
//! ```text
//! capture ── encode ── upload ── read back ── tell the log ── remove and trim below the older of two
//! ```

use std::collections::BTreeMap;
use std::mem;
use std::time::Instant;

use super::cache::{Cache, Use};
use super::ledger::Ledger;
use super::log::{Connection, SnapshotName, is_transient};
use super::message::Control;
use super::node::{Node, panicked};
use super::snapshot;
use crate::database::Host;
use crate::engine::AnyTable;
use crate::format::TableId;
use crate::sync::{Arc, Mutex, surviving_panics, thread};
use crate::{Error, Result, Timestamp};

const UPLOAD_ATTEMPTS: u32 = 4;

/// What the archivist has yet to do.
pub(super) struct Archive {
    cache: Mutex<Option<Cache>>,
    has_cache: bool,
    jobs: Mutex<Jobs>,
}

#[derive(Default)]
struct Jobs {
    /// Only the latest is worth writing.
    capture: Option<Capture>,
    /// Dropped tables, which a capture may still need.
    discards: Vec<Arc<dyn AnyTable>>,
    is_last: bool,
}

/// The state after one message. Its history is held until it has been encoded.
struct Capture {
    ledger: Ledger,
    tables: BTreeMap<TableId, Arc<dyn AnyTable>>,
    purpose: Purpose,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// For the directory alone.
    Save(Use),
    /// For the log's store too.
    Publish,
}

impl Archive {
    pub fn new(cache: Option<Cache>) -> Self {
        Self { has_cache: cache.is_some(), cache: Mutex::new(cache), jobs: Mutex::default() }
    }

    /// Call it before the node hears of a later window.
    pub fn capture(
        &self,
        node: &Node,
        ledger: &Ledger,
        tables: &BTreeMap<TableId, Arc<dyn AnyTable>>,
        purpose: Purpose,
    ) {
        let publishes = purpose == Purpose::Publish;
        if !publishes && !self.has_cache {
            return;
        }
        let mut standing = node.standing.lock();
        standing.held_history.push(ledger.window.start);
        if publishes {
            standing.duty = ledger.position;
        }
        drop(standing);
        let mut jobs = self.jobs.lock();
        // It takes on the duty of the one that it replaces, unless others must not start from it.
        let purpose = match (purpose, jobs.capture.as_ref().map(|waiting| waiting.purpose)) {
            (Purpose::Save(Use::Any), Some(Purpose::Publish)) => Purpose::Publish,
            _ => purpose,
        };
        let replaced = jobs.capture.replace(Capture {
            ledger: ledger.clone(),
            tables: tables.clone(),
            purpose,
        });
        drop(jobs);
        replaced.inspect(|capture| release_history(node, capture.ledger.window.start));
        node.archivist_signal.notify();
    }

    pub fn discard(&self, node: &Node, table: Arc<dyn AnyTable>) {
        self.jobs.lock().discards.push(table);
        node.archivist_signal.notify();
    }

    pub fn end(&self, node: &Node) {
        self.jobs.lock().is_last = true;
        node.archivist_signal.notify();
    }

    pub fn run(&self, node: &Node, host: &Host) {
        let (cache, mut next_poll) = (self.cache.lock().take(), Instant::now());
        loop {
            let Jobs { capture, discards, is_last } = mem::take(&mut *self.jobs.lock());
            capture.inspect(|capture| write(node, capture, cache.as_ref()));
            discards.iter().for_each(|table| host.discard(&**table));
            if is_last {
                return;
            }
            if Instant::now() >= next_poll && node.is_running() {
                poll_extent(node);
                next_poll = Instant::now() + node.log.patience();
            }
            node.archivist_signal.wait(node.is_running().then_some(next_poll));
        }
    }
}

fn release_history(node: &Node, start: Timestamp) {
    let held = &mut node.standing.lock().held_history;
    held.iter().position(|it| *it == start).inspect(|place| _ = held.swap_remove(*place));
}

/// For the statistics alone.
fn poll_extent(node: &Node) {
    if let Ok(extent) = node.log.extent() {
        let mut standing = node.standing.lock();
        (standing.extent, standing.heard_at) = (extent, Some(Instant::now()));
    }
}

fn write(node: &Node, capture: &Capture, cache: Option<&Cache>) {
    let (name, started) = (capture.ledger.snapshot_name(), Instant::now());
    let (publishes, fit_for) = match capture.purpose {
        Purpose::Save(fit_for) => (false, fit_for),
        Purpose::Publish => (true, Use::Any),
    };
    let encoded =
        surviving_panics("a snapshot", || snapshot::encode(&capture.ledger, &capture.tables))
            .unwrap_or_else(|| Err(panicked()));
    release_history(node, capture.ledger.window.start);
    let outcome = encoded.map(Arc::new).and_then(|bytes| {
        let saved = cache.map_or(Ok(()), |cache| cache.save(&bytes, fit_for));
        let published = if publishes { publish(node, name, &bytes) } else { Ok(()) };
        published.and(saved).map(|()| bytes.len())
    });
    match &outcome {
        Ok(size_bytes) => {
            tracing::info!(snapshot = %name, size_bytes, elapsed = ?started.elapsed(), "snapshot written")
        }
        Err(cause) => tracing::error!(snapshot = %name, %cause, "snapshot failed"),
    }
    let mut standing = node.standing.lock();
    standing.checkpoints += u64::from(outcome.is_ok());
    standing.failed_checkpoints += u64::from(outcome.is_err());
    if publishes {
        standing.published = (name.position, outcome.err());
    }
    drop(standing);
    node.wake_up_to(Timestamp::ZERO);
}

fn publish(node: &Node, name: SnapshotName, bytes: &Arc<Vec<u8>>) -> Result<()> {
    retrying(node, || upload(&*node.log, name, bytes))?;
    node.control(
        &Control::Published { position: name.position, bytes: bytes.len() as u64 },
        node.deadline(),
    )?;
    retrying(node, || prune(node, name))?;
    poll_extent(node);
    Ok(())
}

fn retrying(node: &Node, mut step: impl FnMut() -> Result<()>) -> Result<()> {
    for _ in 1..UPLOAD_ATTEMPTS {
        match step() {
            Err(cause) if is_transient(&cause) && node.is_running() => {
                thread::sleep(node.log.patience())
            }
            outcome => return outcome,
        }
    }
    step()
}

pub(super) fn upload(log: &dyn Connection, name: SnapshotName, bytes: &Arc<Vec<u8>>) -> Result<()> {
    log.put_snapshot(name, bytes)?;
    if log.get_snapshot(name)?.as_ref() != Some(&**bytes) {
        let cause = Arc::new(std::io::Error::other("it did not read back as it was written"));
        return Err(Error::Log { action: "store a snapshot", cause });
    }
    Ok(())
}

fn prune(node: &Node, own: SnapshotName) -> Result<()> {
    let &[older, newer] = &node.standing.lock().snapshots.clone()[..] else { return Ok(()) };
    // A later one may be on its way to being announced.
    let is_kept = |name: &SnapshotName| {
        name.cluster == own.cluster && (name.position == older || name.position >= newer)
    };
    let mut names = node.log.snapshots()?;
    // Otherwise this is not the log that we know, and nothing in it is ours to remove.
    if !names.contains(&SnapshotName { position: newer, ..own }) {
        return Ok(());
    }
    names.retain(|name| !is_kept(name));
    // The message at `older` stays, so that whoever starts there can see that the log is the same.
    node.log.trim_below(older)?;
    node.log.remove_snapshots(&names)
}
