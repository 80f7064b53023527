//! Holds a commit still at a chosen point, so that whoever waits for it there deadlocks.

use std::cell::RefCell;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use anabranch_loom::types::Balance;
use anabranch_loom::{Table, Transaction};
use loom::sync::{Condvar, Mutex};
use serde::{Deserialize, Serialize};

use super::world::World;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Point {
    /// With its latches and its timestamp, after it has installed the world's keys.
    Install,
    DiskRead,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    Armed,
    Stalled,
    Resumed,
}

/// Stops the first thread that comes to its point, until [`resume`](Self::resume).
pub struct Stall {
    point: Point,
    phase: Mutex<Phase>,
    changed: Condvar,
}

thread_local! {
    /// All the threads of a model share it.
    static ARMED: RefCell<Option<Arc<Stall>>> = const { RefCell::new(None) };
}

impl Stall {
    pub fn at(point: Point) -> Arc<Self> {
        let stall =
            Arc::new(Self { point, phase: Mutex::new(Phase::Armed), changed: Condvar::new() });
        assert!(ARMED.replace(Some(Arc::clone(&stall))).is_none(), "a stall was never reached");
        stall
    }

    /// Makes `tx` also add `amount` to a balance of zero, in a last table, and stall there. A
    /// negative amount has it refused afterwards.
    pub fn installing(
        tx: &mut Transaction,
        table: &Table<Gate, Balance>,
        amount: i64,
    ) -> Arc<Self> {
        tx.incr(table, &Gate, amount).unwrap();
        Self::at(Point::Install)
    }

    pub fn wait_until_reached(&self) {
        self.wait_for(Phase::Stalled);
    }

    pub fn resume(&self) {
        self.advance_to(Phase::Resumed);
    }

    fn advance_to(&self, next: Phase) {
        let mut phase = self.phase.lock().unwrap();
        *phase = next.max(*phase);
        drop(phase);
        self.changed.notify_all();
    }

    fn wait_for(&self, wanted: Phase) {
        let mut phase = self.phase.lock().unwrap();
        while *phase < wanted {
            phase = self.changed.wait(phase).unwrap();
        }
    }
}

/// Stalls this thread, if a stall is armed for `point`.
pub fn here(point: Point) {
    if let Some(stall) = ARMED.with_borrow_mut(|armed| armed.take_if(|it| it.point == point)) {
        stall.advance_to(Phase::Stalled);
        stall.wait_for(Phase::Resumed);
    }
}

/// A key that a commit compares only as it installs it.
#[derive(Clone, Debug, Eq, Serialize, Deserialize)]
pub struct Gate;

impl Gate {
    /// Opens a table after the world's, and commits the key to it.
    pub fn table(world: &World) -> Table<Self, Balance> {
        let (table, mut tx) = (world.db.table("gate").unwrap(), world.db.begin());
        tx.put(&table, &Self, 0).unwrap();
        tx.commit().unwrap();
        table
    }
}

impl PartialEq for Gate {
    fn eq(&self, _: &Self) -> bool {
        here(Point::Install);
        true
    }
}

impl Hash for Gate {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}
