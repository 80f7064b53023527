//! What a replica asks of a table without knowing its Rust types.

use std::collections::HashSet;

use super::accesses;
use super::record::{Fault, LoggedPart};
use super::rows::{Decoded, Emit, RowCodec};
use crate::codec::{self, Encoded};
use crate::engine::session::Session;
use crate::engine::table::{Table, TableState};
use crate::format::frame::{self, Change, Update};
use crate::format::wire::Input;
use crate::store::{AllLatched, Held, HeldState, HeldVersion, Ledger, NewKey};
use crate::time::{Moment, Time};
use crate::timestamp::{Span, Stamps};
use crate::types::DataType;
use crate::{Error, Key, Result, Timestamp};

pub(crate) trait Replicated {
    fn read_part(&self, session: &mut Session, part: &LoggedPart<'_>) -> Result<(), Fault>;

    /// Gives, in order, each key's versions that a record from a snapshot in `span` may need. The caller keeps
    /// those from being collected.
    fn export(&self, span: Span, emit: &mut Emit<'_>) -> Result<()>;

    /// Takes in the frames of such an export that began at `start`. Nothing shows until the clock moves.
    fn adopt(&self, frames: &[u8], start: Timestamp) -> Result<(), Fault>;

    /// Ends the feeds, which have missed what was adopted.
    fn end_feeds(&self);
}

impl<K: Key, D: DataType> Replicated for Table<K, D> {
    fn read_part(&self, session: &mut Session, logged: &LoggedPart<'_>) -> Result<(), Fault> {
        let table = self.state();
        if logged.guards_ranges() && !table.replicated_store().is_ordered() {
            let table = table.info.name.clone();
            return Err(Error::Undeclared { table, elsewhere: false }.into());
        }
        let part = session.part(table).0;
        part.scanned = logged.scanned;
        let (buffer, latches) = part.typed::<K, D>();
        part.sets_deadlines =
            accesses::read(Input(logged.body), logged.scanned, buffer, latches, &table.info)?;
        Ok(())
    }

    fn export(&self, span: Span, emit: &mut Emit<'_>) -> Result<()> {
        let (table, store) = (&self.state().info, self.state().replicated_store());
        let (mut key_bytes, mut state_bytes) = (Vec::new(), Vec::new());
        let cannot_encode = |failure| table.cannot_encode(failure);
        for key in store.keys() {
            let history = store.history(&key, span);
            key_bytes.clear();
            let encoding =
                codec::encode(&mut key_bytes, &codec::key(&key), None).map_err(cannot_encode)?;
            let deletion = Update::deletion(table.id, Encoded { encoding, bytes: &key_bytes });
            for (ct, held, deadline) in history {
                let payload = match &held {
                    None => None,
                    Some(Held { verbatim: Some(verbatim), .. }) => {
                        Some(verbatim.bytes.as_encoded())
                    }
                    Some(Held { state, .. }) => {
                        state_bytes.clear();
                        let state =
                            codec::payload(state.as_deref().expect("it has one or the other"));
                        let encoding =
                            codec::encode(&mut state_bytes, &state, None).map_err(cannot_encode)?;
                        Some(Encoded { encoding, bytes: &state_bytes })
                    }
                };
                let state =
                    |payload| Update { change: Change::State, deadline, payload, ..deletion };
                emit(Stamps { st: ct, ct }, payload.map_or(deletion, state))?;
            }
        }
        Ok(())
    }

    fn adopt(&self, frames: &[u8], start: Timestamp) -> Result<(), Fault> {
        let (table, clock) = (&**self.state(), self.state().core.sequencer.now());
        let _latched = AllLatched::new(&table.latches);
        let mut adoption = Adoption { table, ledger: Ledger::default(), count: 0 };
        // The export has no deletions from before its start. Those are of the keys that it does not show there.
        let mut unconfirmed = if start > clock { adoption.keys_at(clock) } else { HashSet::new() };
        let (mut rows, deletion) =
            (RowCodec::new(&table.info), || (start.back(1), None, Time::NEVER));
        frame::for_each_record(frames, Fault::from, |record| {
            let (ct, update) = (record.stamps.ct, record.update);
            let key: K = rows.key(update.key)?;
            if unconfirmed.remove(&key) && ct >= start {
                adoption.push(key.clone(), deletion())?;
            }
            let held = match update.change {
                _ if ct < clock => return Ok(()),
                Change::Absent => None,
                Change::State => {
                    let Decoded { state, verbatim } =
                        rows.state::<D>(update.key, update.payload)?;
                    Some(Held { state: state.map(HeldState::Own), verbatim })
                }
                Change::Effect | Change::Deadline => return Err(Fault::Malformed),
            };
            Ok(adoption.push(key, (ct, held, update.deadline))?)
        })?;
        Ok(unconfirmed.into_iter().try_for_each(|key| adoption.push(key, deletion()))?)
    }

    fn end_feeds(&self) {
        self.state().log.drop_cursors();
    }
}

struct Adoption<'a, K, D: DataType> {
    table: &'a TableState<K, D>,
    ledger: Ledger,
    count: u32,
}

impl<K: Key, D: DataType> Adoption<'_, K, D> {
    fn keys_at(&self, st: Timestamp) -> HashSet<K> {
        let mut keys = HashSet::new();
        let _ = self.table.store().versions().for_each_key(Moment::timeless(st), &mut |key, _| {
            keys.insert(key.clone());
            std::ops::ControlFlow::Continue(())
        });
        keys
    }

    fn push(&mut self, key: K, version: HeldVersion<D::State>) -> Result<()> {
        let TableState { core, status, .. } = self.table;
        if version.2 != Time::NEVER {
            core.timeline.start();
        }
        self.count = self.count.wrapping_add(1);
        let key = NewKey { hash: self.table.hash(&key), key, position: self.count };
        self.table.replicated_store().adopt(key, version, &mut self.ledger)?;
        let growth = std::mem::take(&mut self.ledger.growth);
        core.counters.count_growth(growth);
        status.count_keys(growth.keys);
        status.schedule.apply(&mut self.ledger.rescheduled);
        self.ledger.discarded.clear();
        Ok(())
    }
}
