//! An outbox with a follower that `loom-tests` steps by hand.

use std::time::{Duration, Instant, SystemTime};

use super::MemoryLog;
use super::ledger::{Admission, Ledger};
use super::log::{Cursor, Position};
use super::message::{Control, Message, Record};
use super::node::Node;
use super::outbox::{Fate, Outbox, Sender};
use crate::sync::{Arc, Mutex};
use crate::{Error, Result, Timestamp};

/// Loom must not depend on the time.
const NEVER: Duration = Duration::from_secs(1 << 30);

/// A member that has joined a log in memory.
#[allow(missing_debug_implementations, reason = "only tests have it")]
pub struct OutboxRig {
    node: Node,
    follower: Mutex<(Ledger, Box<dyn Cursor>)>,
}

impl OutboxRig {
    /// One with nothing in flight.
    pub fn joined() -> Result<Self> {
        let log = MemoryLog::new().connect(Arc::new(|| SystemTime::UNIX_EPOCH));
        let follower = Mutex::new((Ledger::default(), log.read_from(Position(1))?));
        let outbox = Outbox::new(Arc::clone(&log), std::iter::empty());
        let rig = Self { node: Node::new(log, outbox, NEVER), follower };
        rig.node.outbox.join_after(Position::ZERO);
        rig.apply_next().map(|_| rig)
    }

    /// Sends a record whose verdict will be `number`.
    pub async fn commit(&self, number: u64) -> Result<u64> {
        let record = Control::Published { position: Position(number), bytes: 0 }.encode();
        self.node
            .outbox
            .submit(record, Instant::now() + NEVER, Sender::User)
            .await
            .map(Timestamp::get)
    }

    /// Waits for the next message, and gives the numbers of its records.
    pub fn apply_next(&self) -> Result<Vec<u64>> {
        let (ledger, cursor) = &mut *self.follower.lock();
        let entry = cursor.next(NEVER)?.ok_or(Error::Closed)?;
        let (message, mut numbers) =
            (Message::read(&entry.bytes).map_err(|_| Error::Closed)?, Vec::new());
        if ledger.admit(&entry, &message) == Admission::Join {
            ledger.join(message.batch.member, Vec::new()).map_err(|_| Error::Closed)?;
        }
        for record in message.records() {
            if let Ok(Record::Control(Control::Published { position, .. })) = record {
                numbers.push(position.0);
            }
        }
        let verdicts = numbers.iter().map(|number| Ok(Timestamp::new(*number))).collect();
        self.node.outbox.applied(ledger, message.batch, Fate::Applied(verdicts));
        Ok(numbers)
    }

    /// As when following the log fails.
    pub fn halt(&self) {
        self.node.halt(Error::timed_out());
    }

    /// What the statistics would say.
    pub fn is_halted(&self) -> bool {
        !self.node.is_running()
    }
}
