//! Finding where a replica starts: at its directory's snapshot, at the cluster's, or at the log's first message.

use std::collections::BTreeMap;
use std::time::Instant;

use super::archivist::upload;
use super::cache::{Saved, Use};
use super::follower::load_newest;
use super::ledger::Ledger;
use super::log::{
    ClusterId, Connection, Extent, Position, SnapshotName, append_and_wait, is_transient,
};
use super::machine::Machine;
use super::message::{Control, Founding, Mark, MemberId, Message, Rules};
use super::snapshot::Snapshot;
use crate::error::Divergence;
use crate::sync::{Arc, random, thread};
use crate::{Error, Result};

/// Gives a new cluster's first snapshot.
pub(super) type MakeSeed<'a> = dyn Fn(Ledger) -> Result<Vec<u8>> + 'a;

pub(super) struct Bootstrap<'a> {
    /// The directory's snapshot, if it has an intact one.
    cached: Option<Snapshot<'a>>,
    /// Whether the directory has been a cluster's, which even a damaged snapshot shows.
    has_joined_before: bool,
    can_resume: bool,
    rules: Rules,
    seed: Option<&'a MakeSeed<'a>>,
    /// What the cluster is called if this replica founds it.
    offered: ClusterId,
}

impl<'a> Bootstrap<'a> {
    pub fn new(saved: Option<&'a Saved>, rules: Rules, seed: Option<&'a MakeSeed<'a>>) -> Self {
        let cached = saved.and_then(|saved| Snapshot::read(&saved.snapshot).ok());
        let has_joined_before = saved.is_some();
        if cached.is_none() && has_joined_before {
            tracing::warn!("the directory's snapshot is damaged; starting from the log");
        }
        let can_resume = saved.is_some_and(|saved| saved.fit_for == Use::Any);
        Self { cached, has_joined_before, can_resume, rules, seed, offered: ClusterId(random()) }
    }

    /// Loads the starting state, and gives the position at which the replica will have caught up.
    pub fn run(mut self, machine: &mut Machine) -> Result<Position> {
        let (log, deadline) = (Arc::clone(&machine.node.log), machine.node.deadline());
        loop {
            match self.attempt(&*log, machine) {
                Err(cause) if is_transient(&cause) && Instant::now() >= deadline => {
                    return Err(Error::Unavailable { cause: Box::new(cause) });
                }
                Err(cause) if is_transient(&cause) => thread::sleep(log.patience() / 10),
                outcome => return outcome,
            }
        }
    }

    fn attempt(&mut self, log: &dyn Connection, machine: &mut Machine) -> Result<Position> {
        // In this order: a snapshot that is listed was taken of a log that was not empty.
        let (snapshots, mut extent) = (log.snapshots()?, log.extent()?);
        if extent.last == Position::ZERO {
            let has_data = snapshots.iter().any(|name| name.position > Position::ZERO);
            if self.has_joined_before || (has_data && self.seed.is_none()) {
                let saved = self.cached.as_ref().map(|cached| cached.ledger.position);
                return Err(saved.unwrap_or_default().diverged(Divergence::LostLog));
            }
            extent = self.found(log)?;
        }
        let (cluster, first, founding) = identify(log, extent)?;
        if self.seed.is_some() && cluster != self.offered {
            return Err(extent.last.diverged(Divergence::AlreadyFounded));
        }
        let mut oldest = SnapshotName { position: Position(first.0 - 1), cluster };
        if let Some(cached) = self.cached.as_ref().map(|cached| cached.ledger.snapshot_name()) {
            if cached.cluster != cluster {
                return Err(cached.position.diverged(Divergence::OtherCluster));
            } else if cached.position > extent.last {
                return Err(cached.position.diverged(Divergence::Rewritten));
            }
            if self.can_resume && cached >= oldest {
                oldest.position = cached.position.next();
            } else {
                self.cached = None;
            }
        }
        if !load_newest(log, oldest, &mut |snapshot| machine.load(snapshot))? {
            let empty = founding.filter(|founding| !founding.is_seeded);
            let empty = empty.map(|it| Snapshot {
                ledger: Ledger::founded(cluster, it.rules),
                tables: BTreeMap::new(),
            });
            machine.load(self.cached.take().or(empty).ok_or(first.diverged(Divergence::Gap))?)?;
        }
        Ok(extent.last)
    }

    /// Offers a first message. If several replicas do, the log's first counts.
    fn found(&self, log: &dyn Connection) -> Result<Extent> {
        let ledger = Ledger::founded(self.offered, self.rules);
        if let Some(seed) = self.seed {
            upload(log, ledger.snapshot_name(), &Arc::new(seed(ledger.clone())?))?;
        }
        let found = Control::Found(Founding { rules: self.rules, is_seeded: self.seed.is_some() });
        let mark = Mark { cluster: self.offered, ..Mark::default() };
        append_and_wait(log, Message::encode_notice(MemberId(random()), mark, &found))?;
        log.extent()
    }
}

/// The log's cluster, its first position, and its founding if that has not been trimmed.
fn identify(
    log: &dyn Connection,
    extent: Extent,
) -> Result<(ClusterId, Position, Option<Founding>)> {
    if extent.messages == 0 {
        return identify_emptied(log, extent);
    }
    let (mut cursor, mut first) = (log.read_from(Position(1))?, None);
    loop {
        let entry = cursor.next(2 * log.patience())?.ok_or_else(Error::timed_out)?;
        let first = *first.get_or_insert(entry.position);
        let message = Message::read(&entry.bytes)
            .map_err(|_| entry.position.diverged(Divergence::Unreadable))?;
        match (message.founding(), entry.position == Position(1)) {
            (Some(_), false) => {}
            (None, true) => return Err(entry.position.diverged(Divergence::OtherCluster)),
            (founding, _) => return Ok((message.mark.cluster, first, founding)),
        }
    }
}

/// After someone has purged every message, only a snapshot of the very last can go on.
fn identify_emptied(
    log: &dyn Connection,
    extent: Extent,
) -> Result<(ClusterId, Position, Option<Founding>)> {
    let last = log.snapshots()?.into_iter().find(|name| name.position == extent.last);
    let last = last.ok_or(extent.last.diverged(Divergence::Gap))?;
    Ok((last.cluster, extent.last.next(), None))
}
