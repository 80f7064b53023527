//! A log in memory.

use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::time::{Duration, Instant};

use super::log::{
    Connection, Connector, Cursor, Entry, Extent, Log, OnAnswer, Position, Sealed, SnapshotName,
};
use crate::Result;
use crate::clock::WallClock;
use crate::sync::{Arc, Mutex, Waiters, block_until};
use crate::time::Time;

/// A log for replicas in one process, for examples and tests. Clones are the same log.
///
/// A message has the time of its sender's [`wall_clock`](crate::Builder::wall_clock), so a test of
/// expiry need not sleep.
#[derive(Clone, Default)]
pub struct MemoryLog(pub(super) Arc<Shared>);

#[derive(Default)]
pub(super) struct Shared {
    pub contents: Mutex<Contents>,
    readers: Waiters,
}

#[derive(Default)]
pub(super) struct Contents {
    pub entries: VecDeque<Entry>,
    pub last: Position,
    pub snapshots: BTreeMap<SnapshotName, Arc<Vec<u8>>>,
}

impl MemoryLog {
    /// An empty log. The first replica to join it founds a cluster.
    pub fn new() -> Self {
        Self::default()
    }

    pub(super) fn connect(self, wall_clock: WallClock) -> Arc<dyn Connection> {
        Arc::new(MemoryConnection { log: self.0, wall_clock })
    }
}

impl Log for MemoryLog {}

impl Sealed for MemoryLog {
    fn connector(self) -> Connector {
        Connector(Box::new(|wall_clock, _| Ok(self.connect(wall_clock))))
    }
}

impl fmt::Debug for MemoryLog {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemoryLog").field("last", &self.0.contents.lock().last.0).finish()
    }
}

struct MemoryConnection {
    log: Arc<Shared>,
    wall_clock: WallClock,
}

impl Connection for MemoryConnection {
    fn append(&self, bytes: Arc<[u8]>, on_answer: OnAnswer) {
        let time = Time::of((self.wall_clock)());
        let mut contents = self.log.contents.lock();
        let position = contents.last.next();
        contents.last = position;
        contents.entries.push_back(Entry { position, time, bytes });
        drop(contents);
        self.log.readers.wake_all();
        on_answer(Ok(position));
    }

    fn patience(&self) -> Duration {
        Duration::from_millis(500)
    }

    fn read_from(&self, next: Position) -> Result<Box<dyn Cursor>> {
        Ok(Box::new(MemoryCursor { log: Arc::clone(&self.log), next }))
    }

    fn extent(&self) -> Result<Extent> {
        let Contents { entries, last, .. } = &*self.log.contents.lock();
        let bytes = entries.iter().map(|entry| entry.bytes.len() as u64).sum();
        Ok(Extent { last: *last, messages: entries.len() as u64, bytes })
    }

    fn trim_below(&self, position: Position) -> Result<()> {
        self.log.contents.lock().entries.retain(|entry| entry.position >= position);
        Ok(())
    }

    fn put_snapshot(&self, name: SnapshotName, bytes: &Arc<Vec<u8>>) -> Result<()> {
        self.log.contents.lock().snapshots.insert(name, Arc::clone(bytes));
        Ok(())
    }

    fn get_snapshot(&self, name: SnapshotName) -> Result<Option<Vec<u8>>> {
        let bytes = self.log.contents.lock().snapshots.get(&name).cloned();
        Ok(bytes.map(Arc::unwrap_or_clone))
    }

    fn snapshots(&self) -> Result<Vec<SnapshotName>> {
        Ok(self.log.contents.lock().snapshots.keys().copied().collect())
    }

    fn remove_snapshots(&self, names: &[SnapshotName]) -> Result<()> {
        self.log.contents.lock().snapshots.retain(|name, _| !names.contains(name));
        Ok(())
    }
}

struct MemoryCursor {
    log: Arc<Shared>,
    next: Position,
}

impl Cursor for MemoryCursor {
    fn next(&mut self, wait: Duration) -> Result<Option<Entry>> {
        let find = || {
            let entries = &self.log.contents.lock().entries;
            entries.get(entries.partition_point(|entry| entry.position < self.next)).cloned()
        };
        let entry = block_until(self.log.readers.until(0, find), Some(Instant::now() + wait));
        Ok(entry.inspect(|entry| self.next = entry.position.next()))
    }
}
