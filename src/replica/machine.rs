//! Applying the log's messages to the database, one at a time.
//!
//! Whatever it decides is a function of the log alone. A record that it cannot decide is an error, which
//! stops the replica.

use std::collections::{BTreeMap, VecDeque};
use std::mem;

use smallvec::SmallVec;

use super::archivist::{Archive, Purpose};
use super::cache::Use;
use super::ledger::{Admission, Ledger, Objection};
use super::log::{Entry, Position};
use super::message::{Control, MemberId, Message, Record};
use super::node::Node;
use super::outbox::Fate;
use super::snapshot::Snapshot;
use crate::database::Host;
use crate::engine::AnyTable;
use crate::engine::replicated::{Fault, LoggedTransaction, apply};
use crate::error::{Divergence, HiddenKey};
use crate::format::TableId;
use crate::sync::{Arc, Ordering};
use crate::{Error, Limit, Result, Timestamp};

/// Hashes are compared for senders that are up to this many messages behind.
const REMEMBERED_MESSAGES: usize = 1 << 12;
/// Only to name them in errors.
const REMEMBERED_DROPS: usize = 256;

pub(super) struct Machine {
    pub node: Arc<Node>,
    pub host: Host,
    pub ledger: Ledger,
    pub archive: Arc<Archive>,
    /// Those that this replica has declared, among them every one that has been written.
    pub tables: BTreeMap<TableId, Arc<dyn AnyTable>>,
    dropped_names: BTreeMap<TableId, String>,
    /// The last messages, oldest first.
    recent: VecDeque<Remembered>,
}

#[derive(Clone, Copy)]
struct Remembered {
    digest: u32,
    hash: u32,
}

type Verdict = Result<Timestamp>;

/// The message in hand.
struct Batch {
    member: MemberId,
    is_own: bool,
    /// What the running hash is to take in.
    hashed: Vec<u8>,
    wants_snapshot: bool,
}

impl Machine {
    pub fn new(node: Arc<Node>, host: Host, archive: Arc<Archive>) -> Self {
        let (tables, dropped_names, recent) = Default::default();
        Self { node, host, ledger: Ledger::default(), archive, tables, dropped_names, recent }
    }

    fn remembered(&self, position: Position) -> Option<Remembered> {
        let age = usize::try_from(self.ledger.position.0.checked_sub(position.0)?).ok()?;
        self.recent.get(self.recent.len().checked_sub(age + 1)?).copied()
    }

    fn remember(&mut self) {
        if self.recent.len() == REMEMBERED_MESSAGES {
            self.recent.pop_front();
        }
        self.recent.push_back(Remembered { digest: self.ledger.digest, hash: self.ledger.hash });
    }

    /// For a message at a position that has been applied.
    pub fn check_repeat(&self, entry: &Entry) -> Result<()> {
        if self
            .remembered(entry.position)
            .is_some_and(|it| it.digest != crc32fast::hash(&entry.bytes))
        {
            self.check_cluster(entry)?;
            return Err(entry.position.diverged(Divergence::Rewritten));
        }
        Ok(())
    }

    pub fn check_cluster(&self, entry: &Entry) -> Result<()> {
        match Message::read(&entry.bytes) {
            Ok(message) if message.mark.cluster != self.ledger.cluster => {
                Err(entry.position.diverged(Divergence::OtherCluster))
            }
            _ => Ok(()),
        }
    }

    fn check_sender(
        &mut self,
        message: &Message<'_>,
        notice: Option<&Control>,
    ) -> Result<(), Divergence> {
        let sender = message.mark;
        let is_in_doubt = match notice {
            // Replicas that found the log empty at once have each offered an identity of their own.
            Some(Control::Found(_)) => false,
            _ if sender.cluster != self.ledger.cluster => return Err(Divergence::OtherCluster),
            _ if sender.position > self.ledger.position => return Err(Divergence::Rewritten),
            Some(Control::Dissent) => self.ledger.note_dissent(message.batch.member),
            _ => self.remembered(sender.position).is_some_and(|it| it.hash != sender.hash),
        };
        if is_in_doubt { Err(Divergence::Hash) } else { Ok(()) }
    }

    /// `entry` is the next message.
    pub fn apply(&mut self, entry: &Entry) -> Result<()> {
        self.apply_message(entry).map_err(|fault| stop_for(fault, entry.position))
    }

    fn apply_message(&mut self, entry: &Entry) -> Result<(), Fault> {
        let message = Message::read(&entry.bytes)?;
        let notice = message.notice();
        self.check_sender(&message, notice.as_ref()).map_err(|it| entry.position.diverged(it))?;
        let admission = self.ledger.admit(entry, &message);
        self.follow_time();
        let (member, hashed) = (message.batch.member, self.ledger.hash.to_le_bytes().to_vec());
        let mut batch = Batch {
            member,
            is_own: member == self.node.outbox.member(),
            hashed,
            wants_snapshot: false,
        };
        self.ledger.digest = crc32fast::hash(&entry.bytes);
        batch.hashed.extend(self.ledger.digest.to_le_bytes());
        batch.hashed.extend(entry.time.nanos().to_le_bytes());

        let fate = if notice.is_some() || admission == Admission::Dropped {
            Fate::Dropped
        } else {
            Fate::Applied(self.apply_records(&message, admission, &mut batch)?)
        };
        self.ledger.hash = crc32fast::hash(&batch.hashed);
        self.remember();
        if self.ledger.end_message(entry.bytes.len() as u64, admission, batch.wants_snapshot) {
            let purpose = if batch.is_own { Purpose::Publish } else { Purpose::Save(Use::Any) };
            self.archive.capture(&self.node, &self.ledger, &self.tables, purpose);
        }
        self.node.advance(&self.ledger);
        if batch.is_own
            && admission == Admission::Next
            && !self.ledger.members.contains_key(&member)
        {
            self.node.standing.lock().is_stopping = true;
            self.node.outbox.stop_sending();
        }
        self.node.outbox.applied(&self.ledger, message.batch, fate);
        self.node.wake_up_to(self.ledger.clock);
        Ok(())
    }

    /// Gives the verdicts, if they are this replica's.
    fn apply_records(
        &mut self,
        message: &Message<'_>,
        admission: Admission,
        batch: &mut Batch,
    ) -> Result<Vec<Verdict>, Fault> {
        let mut verdicts = Vec::new();
        for (place, record) in message.records().enumerate() {
            let verdict = match (record?, admission) {
                (Record::Control(Control::Join(declared)), Admission::Join) if place == 0 => {
                    let joined = self.ledger.join(batch.member, declared);
                    let verdict = self.after_declaring(joined)?;
                    if batch.is_own { Ok(verdict?) } else { verdict }
                }
                (Record::Transaction(transaction), Admission::Next) => {
                    self.decide(transaction, batch)?
                }
                (Record::Control(control), Admission::Next) => self.obey(control, batch)?,
                _ => return Err(Fault::Malformed),
            };
            batch.hashed.push(verdict.is_ok().into());
            if batch.is_own {
                verdicts.push(verdict);
            }
        }
        Ok(verdicts)
    }

    fn obey(&mut self, control: Control, batch: &mut Batch) -> Result<Verdict, Fault> {
        match control {
            Control::Found(_) | Control::Join(_) | Control::Dissent => {
                return Err(Fault::Malformed);
            }
            Control::Declare(declared) => {
                let outcome = self.ledger.declare(batch.member, declared.clone());
                if batch.is_own && outcome.is_ok() {
                    self.node.outbox.note_declared(declared);
                }
                return Ok(self.after_declaring(outcome)?);
            }
            Control::Drop(table) if !self.ledger.drop_table(&table) => {
                return Ok(Err(Error::NoSuchTable { table }));
            }
            Control::Drop(name) => {
                for id in self.list_tables()? {
                    self.dropped_names.insert(id, name.clone());
                }
                if self.dropped_names.len() > REMEMBERED_DROPS {
                    self.dropped_names.pop_first();
                }
            }
            Control::Leave => self.ledger.leave(batch.member),
            Control::Barrier => {}
            Control::Snapshot => batch.wants_snapshot = true,
            Control::Published { position, bytes } => self.ledger.note_published(position, bytes),
        }
        Ok(Ok(self.ledger.clock))
    }

    fn after_declaring(&mut self, outcome: Result<(), Objection>) -> Result<Verdict> {
        Ok(match outcome {
            Ok(()) => {
                self.host.make_tables(self.ledger.infos(), &mut self.tables)?;
                self.list_tables()?;
                Ok(self.ledger.clock)
            }
            Err(Objection::Lacks(table)) => Err(self.host.lacks(&table)),
            Err(Objection::TooMany(table)) => Err(table.too_large(Limit::Tables)),
        })
    }

    /// Has the database list the ledger's tables, and gives those that it had open and has lost.
    fn list_tables(&mut self) -> Result<Vec<TableId>> {
        let is_listed = |(id, _): &(TableId, _)| self.ledger.tables.contains_key(id);
        let dropped: BTreeMap<_, _>;
        (self.tables, dropped) = mem::take(&mut self.tables).into_iter().partition(is_listed);
        self.host.list_tables(self.ledger.infos(), &self.tables)?;
        for table in dropped.values() {
            table.controls().retire();
            table.wake_feeds();
            self.archive.discard(&self.node, Arc::clone(table));
        }
        Ok(dropped.into_keys().collect())
    }

    fn decide(
        &mut self,
        transaction: LoggedTransaction<'_>,
        batch: &mut Batch,
    ) -> Result<Verdict, Fault> {
        if transaction.at.st > self.ledger.clock {
            return Err(Fault::Malformed);
        }
        if let Some(refusal) = self.refusal(&transaction) {
            return Ok(Err(refusal));
        }
        let mut parts = SmallVec::<[_; 4]>::new();
        for mut part in transaction.parts {
            let logged = self.ledger.tables.get_mut(&part.table).ok_or(Fault::Malformed)?;
            logged.is_written |= part.is_written;
            // Nothing there can have changed, and some replicas may not have its types.
            if !logged.is_written {
                continue;
            }
            if part.guards_ranges() && !logged.is_ordered_by_all {
                part.guard_whole_table();
            }
            logged.has_guarded_ranges |= part.guards_ranges();
            let table =
                self.tables.get(&part.table).ok_or_else(|| self.host.lacks(&logged.info))?;
            parts.push((&**table, part));
        }
        if !parts.iter().any(|(_, part)| part.is_written) {
            return Err(Fault::Malformed);
        }
        let (core, ct) = (self.host.core(), self.ledger.issue());
        let decision = apply(core, transaction.at, &parts, (ct, self.ledger.time))?;
        core.sequencer.raise_to(self.ledger.clock);
        Ok(decision.inspect(|checksum| batch.hashed.extend(checksum.to_le_bytes())).map(|_| ct))
    }

    /// Those that need no look at the rows.
    fn refusal(&self, transaction: &LoggedTransaction<'_>) -> Option<Error> {
        let mut too_old = None;
        for part in &transaction.parts {
            let Some(logged) = self.ledger.tables.get(&part.table) else {
                let name = self.dropped_names.get(&part.table).cloned();
                return Some(Error::StaleTable {
                    table: name.unwrap_or_else(|| format!("#{}", part.table.0)),
                });
            };
            let table = || logged.info.name.clone();
            if part.is_written && !logged.is_declared_by_all {
                return Some(Error::Undeclared { table: table(), elsewhere: true });
            }
            if transaction.needs_history && transaction.at.st < self.ledger.window.start {
                too_old.get_or_insert_with(|| Error::Conflict {
                    table: table(),
                    key: HiddenKey::default(),
                });
            }
        }
        too_old
    }

    /// Reads go by the later of the log's time and the local clock.
    fn follow_time(&self) {
        // Relaxed: the timeline passes it on, before any commit with that time shows.
        self.node.log_time.store(self.ledger.time.nanos(), Ordering::Relaxed);
        self.host.core().advance_time();
    }

    /// Goes on from a snapshot that is ahead. Open snapshots keep reading what they did, and feeds lag.
    pub fn load(&mut self, Snapshot { ledger, tables }: Snapshot<'_>) -> Result<()> {
        let (core, start) = (Arc::clone(self.host.core()), ledger.window.start);
        self.host.make_tables(ledger.infos(), &mut self.tables)?;
        for (id, frames) in tables {
            let table =
                self.tables.get(&id).ok_or_else(|| self.host.lacks(&ledger.tables[&id].info))?;
            table
                .replicated()
                .adopt(frames, start)
                .map_err(|fault| stop_for(fault, ledger.position))?;
        }
        self.ledger = ledger;
        self.follow_time();
        let is_ahead = self.ledger.clock > core.now();
        if is_ahead {
            // The snapshot has the history that verdicts need, which is less than reads would.
            core.window.start_at(self.ledger.clock);
        }
        core.sequencer.raise_to(self.ledger.clock);
        self.list_tables()?;
        if is_ahead {
            self.tables.values().for_each(|table| table.replicated().end_feeds());
        }
        self.recent.clear();
        self.remember();
        self.node.advance(&self.ledger);
        self.node.outbox.skipped(&self.ledger);
        self.node.wake_up_to(self.ledger.clock);
        Ok(())
    }

    /// Has the archivist save the present state in the replica's directory, if it has one.
    pub fn save(&self, fit_for: Use) {
        self.archive.capture(&self.node, &self.ledger, &self.tables, Purpose::Save(fit_for));
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        self.archive.end(&self.node);
    }
}

fn stop_for(fault: Fault, position: Position) -> Error {
    match fault {
        Fault::Malformed => position.diverged(Divergence::Unreadable),
        Fault::Undecidable(cause) => cause,
    }
}
