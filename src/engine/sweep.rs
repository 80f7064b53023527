//! Removing overdue keys, by real commits.
//!
//! The sweeper's update is blind: under the latch it deletes the key if that is overdue then, and
//! otherwise does nothing. So it never undoes a renewal, and never loses a conflict.

use super::commit;
use super::session::Session;
use super::shared::Core;
use super::table::TableState;
use crate::clock::Role;
use crate::store::Due;
use crate::sync::{Arc, ShardId};
use crate::types::DataType;
use crate::{Key, Limit};

/// Other commits to the same shards wait for a batch, for about a millisecond.
const BATCH_KEYS: usize = 1024;
/// So many fit in a record of a replica's log, however long they are.
const LONG_KEYS: usize = Limit::RecordBytes.max() / Limit::KeyBytes.max();

/// Removes a batch of the table's overdue keys, and says whether there were any that it could.
pub(super) fn sweep<K: Key, D: DataType>(table: &Arc<TableState<K, D>>) -> bool {
    let (present, link) = (table.core.timeline.latest(), table.core.link());
    let time = link.map_or(present, |link| link.sweep_time(present));
    let overdue = table.status.schedule.overdue(time, BATCH_KEYS);
    let Some(link) = link else { return remove(table, &overdue) };
    let is_committed = remove(table, &overdue)
        || (overdue.len() > LONG_KEYS && remove(table, &overdue[..LONG_KEYS]));
    // Otherwise our clock is ahead of the log's, and some are still there.
    is_committed && overdue.iter().all(|due| due.deadline <= link.log_time())
}

fn remove<K: Key, D: DataType>(table: &Arc<TableState<K, D>>, overdue: &[Due]) -> bool {
    let prefetch = |due: &Due| table.store().versions().prefetch(due.hash);
    commit_batch(&table.core, overdue, &prefetch, &mut |session, due| {
        let Some(key) = table.store().versions().find_due(*due) else { return };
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
    prefetch: &dyn Fn(&Due),
    add: &mut dyn FnMut(&mut Session, &Due),
) -> bool {
    if overdue.is_empty() {
        return false;
    }
    let mut session = Session::begin(core, Role::Writer);
    for group in overdue.chunks(16) {
        group.iter().for_each(prefetch);
        group.iter().for_each(|due| add(&mut session, due));
    }
    session.footprint.has_writes && commit::commit_in_background(session)
}
