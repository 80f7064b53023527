//! A log in memory, behind lines that lose, repeat and delay, and a clock that a test moves.

use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, SystemTime};

use fastrand::Rng;

use super::PATIENCE;
use crate::replica::log::{
    Connection, Connector, Cursor, Entry, Extent, Log, OnAnswer, Position, Sealed, SnapshotName,
};
use crate::replica::memory::Contents;
use crate::replica::{Builder, MemoryLog, Replica};
use crate::sync::{Arc, Mutex, MutexGuard};
use crate::{Database, Error, Result};

#[derive(Clone)]
pub struct Network(Arc<Shared>);

struct Shared {
    log: MemoryLog,
    millis: AtomicU64,
    faults: Mutex<Faults>,
    /// What replicas have trimmed.
    trimmed: Mutex<Vec<Entry>>,
}

struct Faults {
    rng: Rng,
    /// The chance of each kind, in hundredths.
    rate: u8,
    /// Copies that are still on their way, even from a replica that has gone.
    delayed: Vec<Arc<[u8]>>,
    damages_uploads: bool,
}

/// One replica's.
#[derive(Clone, Default)]
pub struct Line {
    state: Arc<Mutex<LineState>>,
    /// A cut ends every cursor, even one whose thread did not run until the line was back.
    cuts: Arc<AtomicU64>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum LineState {
    #[default]
    Open,
    /// It can append, and reads nothing.
    Deaf,
    /// It can read, and its appends are lost.
    Mute,
    Cut,
    /// The replica halts, and so saves nothing and says no farewell.
    Crashed,
}

impl Line {
    pub fn set(&self, state: LineState) {
        self.cuts.fetch_add(u64::from(state == LineState::Cut), Ordering::SeqCst);
        *self.state.lock() = state;
    }

    fn cuts(&self) -> u64 {
        self.cuts.load(Ordering::SeqCst)
    }

    fn get(&self) -> LineState {
        *self.state.lock()
    }

    pub fn crash(&self, db: &Database) {
        self.set(LineState::Crashed);
        super::eventually("it halts", || db.stats().replica.unwrap().is_halted);
    }
}

impl Network {
    pub const START_MILLIS: u64 = 1_000_000_000_000;

    pub fn new() -> Self {
        Self::faulty(0, 0)
    }

    pub fn faulty(seed: u64, rate: u8) -> Self {
        let faults =
            Faults { rng: Rng::with_seed(seed), rate, delayed: Vec::new(), damages_uploads: false };
        let (log, trimmed) = Default::default();
        Self(Arc::new(Shared {
            log,
            millis: AtomicU64::new(Self::START_MILLIS),
            faults: Mutex::new(faults),
            trimmed,
        }))
    }

    pub fn builder(&self) -> (Builder, Line) {
        let line = Line::default();
        let builder = Replica::builder(Plug { network: self.clone(), line: line.clone() });
        (builder.settings(self.settings(0)).timeout(PATIENCE), line)
    }

    /// For a replica whose clock is this far ahead of the log's.
    pub fn settings(&self, ahead_millis: i64) -> crate::Builder {
        let network = self.clone();
        let now = move || {
            SystemTime::UNIX_EPOCH
                + Duration::from_millis(network.millis().wrapping_add_signed(ahead_millis))
        };
        Database::builder().wall_clock(now)
    }

    pub fn millis(&self) -> u64 {
        self.0.millis.load(Ordering::SeqCst)
    }

    pub fn now(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_millis(self.millis())
    }

    pub fn pass(&self, millis: i64) {
        self.0.millis.fetch_add(millis.cast_unsigned(), Ordering::SeqCst);
    }

    pub fn contents(&self) -> MutexGuard<'_, Contents> {
        self.0.log.0.contents.lock()
    }

    /// Every message that there has been.
    pub fn tape(&self) -> Vec<Entry> {
        let trimmed = self.0.trimmed.lock();
        trimmed.iter().chain(&self.contents().entries).cloned().collect()
    }

    pub fn damage_uploads(&self, damages: bool) {
        self.0.faults.lock().damages_uploads = damages;
    }

    /// Forgets the messages after `position`.
    pub fn cut_tail(&self, position: u64) {
        let mut contents = self.contents();
        contents.entries.retain(|entry| entry.position.0 <= position);
        contents.last = Position(position);
    }

    pub fn append(&self, message: Arc<[u8]>) {
        self.server().append(message, Box::new(drop));
    }

    pub fn deliver_delayed(&self) {
        self.0.faults.lock().delayed.drain(..).for_each(|message| self.append(message));
    }

    fn server(&self) -> Arc<dyn Connection> {
        let network = self.clone();
        self.0.log.clone().connect(Arc::new(move || network.now()))
    }

    fn strikes(&self) -> bool {
        let faults = &mut *self.0.faults.lock();
        faults.rng.u8(..100) < faults.rate
    }
}

#[derive(Clone)]
struct Plug {
    network: Network,
    line: Line,
}

impl Log for Plug {}

impl Sealed for Plug {
    fn connector(self) -> Connector {
        Connector(Box::new(|_, _| Ok(Arc::new(self))))
    }
}

impl Plug {
    fn check_line(&self) -> Result<()> {
        match self.line.get() {
            LineState::Crashed => Err(Error::Closed),
            LineState::Cut | LineState::Deaf => Err(Error::timed_out()),
            LineState::Open | LineState::Mute => Ok(()),
        }
    }

    /// The request or its answer may be lost.
    fn call<T>(&self, request: impl FnOnce(&dyn Connection) -> Result<T>) -> Result<T> {
        let luck =
            || if self.network.strikes() { Err(Error::timed_out()) } else { self.check_line() };
        luck()?;
        request(&*self.network.server()).and_then(|answer| luck().map(|()| answer))
    }
}

impl Connection for Plug {
    fn append(&self, message: Arc<[u8]>, on_answer: OnAnswer) {
        let network = &self.network;
        // Held throughout, so that nothing arrives once a test has cut the line.
        let state = self.line.state.lock();
        if !matches!(*state, LineState::Open | LineState::Deaf) {
            return;
        }
        if network.strikes() {
            let faults = &mut *network.0.faults.lock();
            if !faults.delayed.is_empty() {
                network
                    .append(faults.delayed.swap_remove(faults.rng.usize(..faults.delayed.len())));
            }
        }
        if network.strikes() {
            network.0.faults.lock().delayed.push(Arc::clone(&message));
        }
        if network.strikes() {
            network.append(Arc::clone(&message));
        }
        if !network.strikes() {
            network
                .server()
                .append(message, if network.strikes() { Box::new(drop) } else { on_answer });
        }
    }

    fn patience(&self) -> Duration {
        Duration::from_millis(10)
    }

    fn read_from(&self, position: Position) -> Result<Box<dyn Cursor>> {
        let cuts = self.line.cuts();
        let cursor = self.call(|server| server.read_from(position))?;
        Ok(Box::new(FaultyCursor { plug: self.clone(), cursor, cuts, last: None }))
    }

    fn extent(&self) -> Result<Extent> {
        self.call(|server| server.extent())
    }

    fn trim_below(&self, position: Position) -> Result<()> {
        self.call(|_| {
            let (mut trimmed, mut contents) =
                (self.network.0.trimmed.lock(), self.network.contents());
            let count = contents.entries.partition_point(|entry| entry.position < position);
            trimmed.extend(contents.entries.drain(..count));
            Ok(())
        })
    }

    fn put_snapshot(&self, name: SnapshotName, bytes: &Arc<Vec<u8>>) -> Result<()> {
        let mut bytes = Vec::clone(bytes);
        bytes[20] ^= u8::from(self.network.0.faults.lock().damages_uploads);
        self.call(|server| server.put_snapshot(name, &Arc::new(bytes)))
    }

    fn get_snapshot(&self, name: SnapshotName) -> Result<Option<Vec<u8>>> {
        self.call(|server| server.get_snapshot(name))
    }

    fn snapshots(&self) -> Result<Vec<SnapshotName>> {
        self.call(|server| server.snapshots())
    }

    fn remove_snapshots(&self, names: &[SnapshotName]) -> Result<()> {
        self.call(|server| server.remove_snapshots(names))
    }
}

struct FaultyCursor {
    plug: Plug,
    cursor: Box<dyn Cursor>,
    cuts: u64,
    last: Option<Entry>,
}

impl Cursor for FaultyCursor {
    fn next(&mut self, wait: Duration) -> Result<Option<Entry>> {
        if let Some(again) = self.last.take().filter(|_| self.plug.network.strikes()) {
            thread::sleep(wait);
            return Ok(Some(again));
        }
        self.last = self.cursor.next(wait)?;
        self.plug.check_line()?;
        let is_lost = self.plug.network.strikes() || self.plug.line.cuts() != self.cuts;
        if is_lost { Err(Error::timed_out()) } else { Ok(self.last.clone()) }
    }
}
