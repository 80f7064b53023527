//! Makes a checkpoint out of the last one and the journal, by copying the records that still count.
//!
//! It is not made from the tables, because a row may hold more than this run's Rust types have a
//! place for: after a deploy is rolled back, say. Only a chain of effects needs the types, to be
//! *folded* into one state, and that is done only where it loses nothing that nobody has rewritten.

use std::collections::{BTreeMap, HashMap};

use super::sample::Sample;
use crate::codec::Encoded;
use crate::directory::{CheckpointFile, Found, LiveRecords, Replay};
use crate::engine::Rows;
use crate::format::TableId;
use crate::format::frame::{Change, Record, Update};
use crate::store::Irregularity;
use crate::time::Time;
use crate::timestamp::Stamps;
use crate::{Result, Timestamp};

pub(super) struct Compaction<'a> {
    /// The files, up to the checkpoint.
    pub replay: Replay<'a>,
    /// The checkpoint's timestamp, which the caller has pinned.
    pub at: Timestamp,
    /// Where this run's clock began.
    pub opened_at: Timestamp,
    pub open_tables: BTreeMap<TableId, &'a dyn Rows>,
    pub check_cancelled: &'a dyn Fn() -> Result<()>,
}

/// The keys of open tables whose last record is an effect.
#[derive(Default)]
struct Chains {
    by_table: BTreeMap<TableId, HashMap<Vec<u8>, Chain>>,
    key: Vec<u8>,
}

struct Chain {
    last: Stamps,
    deadline: Time,
    /// Whether the types have a place for all that its effects hold.
    is_lossless: bool,
    fate: Option<Fate>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Fate {
    Folded,
    Copied,
}

impl Compaction<'_> {
    pub fn write(&self, checkpoint: &mut CheckpointFile<'_>) -> Result<Sample> {
        let (mut live, mut chains) = (LiveRecords::new(self.at), Chains::default());
        let mut note = |found: Found<'_>, is_journal: bool| {
            if let Found::Record(record, _) = found {
                if is_journal {
                    live.note(record);
                }
                self.follow_chain(&mut chains, record);
            }
            (self.check_cancelled)()
        };
        self.replay.checkpoint(&mut |found| note(found, false))?;
        self.replay.journal(&mut |found| note(found, true))?;

        let (mut sample, mut state) = (Sample::default(), Vec::new());
        self.replay.all(&mut |found| {
            if let Found::Record(record, batch) = found
                && live.picks(record, batch)
                && let Some((stamps, update)) = self.carry(record, &mut chains, &mut state)?
            {
                sample.push(&update);
                checkpoint.push(stamps, update)?;
            }
            (self.check_cancelled)()
        })?;
        Ok(sample)
    }

    #[inline]
    fn follow_chain(&self, chains: &mut Chains, Record { stamps, update, .. }: &Record<'_>) {
        if update.change.replaces() {
            return chains.end(update);
        }
        if update.change == Change::Deadline {
            if let Some(chain) = chains.find(update) {
                chain.deadline = update.deadline;
            }
            return;
        }
        if let Some(rows) = self.open_tables.get(&update.table) {
            let chain = chains.extend(update, *stamps);
            chain.is_lossless =
                chain.is_lossless && (stamps.ct >= self.opened_at || rows.is_lossless(*update));
        }
    }

    /// What the checkpoint gets for a live record.
    #[inline]
    fn carry<'r>(
        &self,
        record: &Record<'r>,
        chains: &mut Chains,
        state: &'r mut Vec<u8>,
    ) -> Result<Option<(Stamps, Update<'r>)>> {
        let (as_it_is, update) = (Some((record.stamps, record.update)), record.update);
        let Some(&rows) = self.open_tables.get(&update.table) else { return Ok(as_it_is) };
        let irregularity = rows.irregularity(update.key);
        let replaced_at =
            irregularity.and_then(Irregularity::replaced_at).filter(|ct| *ct < self.at);
        if replaced_at.is_some_and(|ct| record.stamps.ct < ct) {
            return Ok(None);
        }
        if update.is_format_1_deletion() {
            let hides_a_row = irregularity.is_some() && replaced_at.is_none();
            return Ok(as_it_is.filter(|_| hides_a_row));
        }
        let Some(chain) = chains.find(&update) else { return Ok(as_it_is) };
        if let Some(fate) = chain.fate {
            return Ok(as_it_is.filter(|_| fate == Fate::Copied));
        }
        chain.fate = Some(Fate::Copied);
        state.clear();
        // A key's first write in a run retires its other bytes, and starts a new chain.
        let stands_alone = irregularity.is_none() || record.stamps.ct >= self.opened_at;
        let was_written = chain.last.ct >= self.opened_at;
        if stands_alone
            && (was_written || (chain.is_lossless && rows.is_lossless(update)))
            && let Some(encoding) = rows.encode_state(update.key, self.at, state)?
        {
            chain.fate = Some(Fate::Folded);
            let payload = Encoded { encoding, bytes: state };
            return Ok(Some((
                chain.last,
                Update { change: Change::State, deadline: chain.deadline, payload, ..update },
            )));
        }
        Ok(as_it_is)
    }
}

impl Chains {
    fn extend(&mut self, update: &Update<'_>, stamps: Stamps) -> &mut Chain {
        let chains = self.by_table.entry(update.table).or_default();
        let key = identity(update, &mut self.key).to_vec();
        let chain = chains.entry(key).or_insert(Chain {
            last: stamps,
            deadline: update.deadline,
            is_lossless: true,
            fate: None,
        });
        (chain.last, chain.deadline) = (stamps, update.deadline);
        chain
    }

    #[inline]
    fn end(&mut self, update: &Update<'_>) {
        if let Some(chains) = self.by_table.get_mut(&update.table) {
            chains.remove(identity(update, &mut self.key));
        }
    }

    #[inline]
    fn find(&mut self, update: &Update<'_>) -> Option<&mut Chain> {
        self.by_table.get_mut(&update.table)?.get_mut(identity(update, &mut self.key))
    }
}

fn identity<'a>(update: &Update<'_>, buffer: &'a mut Vec<u8>) -> &'a [u8] {
    let (bytes, is_readable) = update.key.identity();
    buffer.clear();
    buffer.extend_from_slice(bytes);
    buffer.push(is_readable.into());
    buffer
}
