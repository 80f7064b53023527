//! Removing overdue keys, by real commits.
//!
//! The sweeper's update is blind: under the latch it deletes the key if that is overdue then, and
//! otherwise does nothing. So it never undoes a renewal, and never loses a conflict.

use super::commit;
use super::session::Session;
use super::shared::Core;
use super::table::TableState;
use crate::clock::Role;
use crate::store::{AnyVersions, Due};
use crate::sync::{Arc, PREFETCH_GROUP, ShardId};
use crate::types::DataType;
use crate::{Key, Limit, codec};

/// Other commits to the same shards wait for a batch, for about a millisecond.
const BATCH_KEYS: usize = 1024;
/// A batch must fit in a record of a replica's log, with one more key of any length and the framing.
const REPLICATED_KEY_BYTES: usize = Limit::RecordBytes.max() / 2;

/// Removes a batch of the table's overdue keys, and says whether there were any that it could.
pub(super) fn sweep<K: Key, D: DataType>(table: &Arc<TableState<K, D>>) -> bool {
    let (present, link) = (table.core.timeline.latest(), table.core.link());
    let time = link.map_or(present, |link| link.sweep_time(present));
    let overdue = table.status.schedule.overdue(time, BATCH_KEYS);
    let Some(link) = link else { return remove(table, &overdue) };
    // Otherwise our clock is ahead of the log's, and some are still there.
    remove(table, &overdue) && overdue.iter().all(|due| due.deadline <= link.log_time())
}

fn remove<K: Key, D: DataType>(table: &Arc<TableState<K, D>>, overdue: &[Due]) -> bool {
    let mut key_bytes = 0;
    commit_batch(&table.core, overdue, table.store().versions(), &mut |session, due| {
        if key_bytes > REPLICATED_KEY_BYTES {
            return;
        }
        let Some(key) = table.store().versions().find_due(*due) else { return };
        if table.core.link().is_some() {
            key_bytes += session.frame.measure(&codec::key(&key));
        }
        let (buffer, latches) = session.part(table).0.typed::<K, D>();
        // The schedule has each hash once for a deadline, but may have it for two.
        if buffer.place_of(due.hash, &key).is_none() {
            let place = buffer.add(due.hash, key);
            buffer.accesses[place].conditions().expiry.get_or_insert_default().sweeps = true;
            latches.want_conditional_write(ShardId::of(due.hash));
            session.footprint.has_writes = true;
        }
    })
}

fn commit_batch(
    core: &Arc<Core>,
    overdue: &[Due],
    versions: &dyn AnyVersions,
    add: &mut dyn FnMut(&mut Session, &Due),
) -> bool {
    if overdue.is_empty() {
        return false;
    }
    let mut session = Session::begin(core, Role::Writer);
    for group in overdue.chunks(PREFETCH_GROUP) {
        versions.prefetch(&mut group.iter().map(|due| due.hash));
        group.iter().for_each(|due| add(&mut session, due));
    }
    session.footprint.has_writes && commit::commit_in_background(session)
}
