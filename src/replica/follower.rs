//! The thread that reads the log, and makes sure that it is the one that has been read so far.

use std::cmp::Ordering;

use super::cache::Use;
use super::log::{Connection, Position, SnapshotName, append_and_wait, is_transient};
use super::machine::Machine;
use super::message::{Control, Message};
use super::snapshot::Snapshot;
use crate::error::Divergence;
use crate::sync::thread;
use crate::{Error, Result};

const DISSENT_ATTEMPTS: usize = 3;

pub(super) fn run(mut machine: Machine) {
    let mut own_failure = None;
    while machine.node.is_running() {
        match follow(&mut machine) {
            Ok(()) => {}
            Err(cause) if is_transient(&cause) => {
                tracing::warn!(%cause, "lost the log; trying again");
                machine.node.outbox.note_failure(cause);
                thread::sleep(machine.node.log.patience() / 10);
            }
            Err(cause) => {
                own_failure = Some(cause.clone());
                machine.node.halt(cause);
            }
        }
    }
    // Another thread may have halted it first, but only its own failure says where it stopped.
    let failure = own_failure.or_else(|| machine.node.standing.lock().halted.clone());
    if let Some(fit_for) = failure.as_ref().map_or(Some(Use::Any), use_after) {
        machine.save(fit_for);
    }
    if matches!(failure, Some(Error::Diverged { cause: Divergence::Hash, .. })) {
        dissent(&machine);
    }
}

/// Those whose hash came first in the log have seen no other, though they may be the wrong ones.
fn dissent(Machine { node, ledger, .. }: &Machine) {
    let member = node.outbox.member();
    if !ledger.members.contains_key(&member) {
        return;
    }
    let message = Message::encode_notice(member, ledger.mark(), &Control::Dissent);
    if !(0..DISSENT_ATTEMPTS).any(|_| append_and_wait(&*node.log, message.clone()).is_ok()) {
        tracing::error!("the other replicas may not have heard that this one disagrees");
    }
}

/// What the state is still good for after a halt. If the log cannot be followed any
/// further, it may be the last copy of what has been committed.
fn use_after(cause: &Error) -> Option<Use> {
    match cause {
        Error::Diverged { cause: Divergence::Hash | Divergence::Unreadable, .. } => {
            Some(Use::SeedOnly)
        }
        Error::Diverged { .. } => Some(Use::Any),
        // It lacks a type, or has met a panic. The log is sound, so a restart goes on from the last save.
        _ => None,
    }
}

/// Returns when it needs a new cursor.
fn follow(machine: &mut Machine) -> Result<()> {
    // From the last message that was applied, to see that the log still has the same one there.
    let mut cursor = machine.node.log.read_from(machine.ledger.position.max(Position(1)))?;
    while machine.node.is_running() {
        let Some(entry) = cursor.next(machine.node.log.patience() / 10)? else { continue };
        match entry.position.cmp(&machine.ledger.position.next()) {
            Ordering::Less => machine.check_repeat(&entry)?,
            Ordering::Equal => machine.apply(&entry)?,
            Ordering::Greater => {
                machine.check_cluster(&entry)?;
                let (log, position) = (machine.node.log.clone(), machine.ledger.position);
                tracing::warn!(
                    from = position.0,
                    to = entry.position.0,
                    "the log has been trimmed; loading a snapshot"
                );
                let bridging = SnapshotName {
                    position: Position(entry.position.0 - 1),
                    cluster: machine.ledger.cluster,
                };
                if !load_newest(&*log, bridging, &mut |snapshot| machine.load(snapshot))? {
                    return Err(position.next().diverged(Divergence::Gap));
                }
                return Ok(());
            }
        }
    }
    Ok(())
}

/// Loads the cluster's newest intact snapshot that is no older than `oldest`, and says whether there was one.
pub(super) fn load_newest(
    log: &dyn Connection,
    oldest: SnapshotName,
    load: &mut dyn FnMut(Snapshot<'_>) -> Result<()>,
) -> Result<bool> {
    let mut tried = Vec::new();
    loop {
        // Listed anew each time, since one that has gone has been replaced by a later one.
        let mut names = log.snapshots()?;
        names.retain(|name| {
            name.cluster == oldest.cluster && *name >= oldest && !tried.contains(name)
        });
        let Some(name) = names.into_iter().max() else { return Ok(false) };
        let bytes = log.get_snapshot(name)?.unwrap_or_default();
        match Snapshot::read(&bytes) {
            Ok(snapshot) if snapshot.ledger.snapshot_name() == name => {
                return load(snapshot).map(|()| true);
            }
            _ => tracing::warn!(snapshot = %name, "a snapshot is gone or damaged"),
        }
        tried.push(name);
    }
}
