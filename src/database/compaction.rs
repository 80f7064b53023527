//! Makes a layer out of the newest few and the journal, by copying the records that still count. If no
//! older layer stays it is a whole checkpoint, and otherwise an increment, which must keep deletions.
//!
//! It is not made from the tables, because a row may hold more than this run's Rust types have a
//! place for: after a deploy is rolled back, say. Only a chain of effects needs the types, to be
//! *folded* into one state, and that is done only where it loses nothing that nobody has rewritten.

use std::collections::{BTreeMap, HashMap};

use super::relocation::{Pushed, Relocation};
use super::sample::Sample;
use crate::codec::Encoded;
use crate::directory::{CheckpointFile, Found, LiveRecords, Replay};
use crate::engine::Rows;
use crate::format::TableId;
use crate::format::frame::{self, Change, Record, Update};
use crate::store::{self, Irregularity};
use crate::time::Time;
use crate::timestamp::{Span, Stamps};
use crate::{Result, Timestamp};

pub(super) struct Compaction<'a> {
    /// The files that are merged.
    pub replay: Replay<'a>,
    /// The commits that the layer stands for. Under the map store, the caller has pinned its end.
    pub span: Span,
    /// Where this run's clock began.
    pub opened_at: Timestamp,
    pub open_tables: BTreeMap<TableId, &'a dyn Rows>,
    pub check_cancelled: &'a dyn Fn() -> Result<()>,
}

/// What a layer has been found to hold.
#[derive(Default)]
pub(super) struct Summary {
    pub sample: Sample,
    pub overlay_bytes: u64,
}

/// What the layer gets for a live record.
struct Carried<'a> {
    stamps: Stamps,
    update: Update<'a>,
    /// In the journal store, the last of the effects that have been folded into it.
    folded: Option<store::Record>,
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
    /// `relocation` is given under the journal store.
    pub fn write(
        &self,
        checkpoint: &mut CheckpointFile<'_>,
        mut relocation: Option<&mut Relocation<'_>>,
    ) -> Result<Summary> {
        let (mut live, mut chains) = self.survey()?;
        let (mut summary, mut state) = (Summary::default(), Vec::new());
        self.replay.all(&mut |found| {
            if let Found::Record(record, batch) = found
                && live.picks(record, batch)
                && let Some(Carried { stamps, update, folded }) =
                    self.carry(record, &mut chains, relocation.as_deref_mut(), &mut state)?
            {
                summary.sample.push(&update);
                if matches!(update.change, Change::Absent | Change::Deadline) {
                    summary.overlay_bytes += frame::bytes_alone(stamps, &update) as u64;
                }
                let pushed = Pushed { stamps, update, spot: checkpoint.push(stamps, update)? };
                match (&mut relocation, folded) {
                    (None, _) => {}
                    (Some(relocation), Some(folded)) => relocation.note_restated(&folded, &pushed),
                    (Some(relocation), None) => {
                        let records =
                            self.open_tables.get(&update.table).and_then(|it| it.records());
                        relocation.note_copied(records, record.payload_position(batch), &pushed);
                    }
                }
            }
            (self.check_cancelled)()
        })?;
        Ok(summary)
    }

    fn is_increment(&self) -> bool {
        self.span.start > Timestamp::ZERO
    }

    /// The first pass.
    fn survey(&self) -> Result<(LiveRecords, Chains)> {
        let base = self.replay.layers().next();
        let mut live = LiveRecords::new(self.span.end, base, self.is_increment());
        let mut chains = Chains::default();
        let mut note = |found: Found<'_>, is_base: bool| {
            if let Found::Record(record, _) = found {
                if !is_base {
                    live.note(record);
                }
                self.follow_chain(&mut chains, record);
            }
            (self.check_cancelled)()
        };
        for layer in self.replay.layers() {
            self.replay.layer(layer, &mut |found| note(found, Some(layer) == base))?;
        }
        self.replay.journal(&mut |found| note(found, false))?;
        Ok((live, chains))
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

    #[inline]
    fn carry<'r>(
        &self,
        record: &Record<'r>,
        chains: &mut Chains,
        relocation: Option<&mut Relocation<'_>>,
        state: &'r mut Vec<u8>,
    ) -> Result<Option<Carried<'r>>> {
        let Record { stamps, update, .. } = *record;
        let as_it_is = Some(Carried { stamps, update, folded: None });
        let Some(&rows) = self.open_tables.get(&update.table) else { return Ok(as_it_is) };
        let irregularity = rows.irregularity(update.key);
        // Leaving one out of an increment would uncover the same bytes' row in an older layer.
        if !self.is_increment() && self.is_superseded(record, irregularity) {
            return Ok(None);
        }
        let chain = chains.find(&update).filter(|_| update.change != Change::Absent);
        let Some(chain) = chain else { return Ok(as_it_is) };
        if let Some(fate) = chain.fate {
            return Ok(as_it_is.filter(|_| fate == Fate::Copied));
        }
        chain.fate = Some(Fate::Copied);
        // A key's first write in a run retires its other bytes, and starts a new chain.
        let stands_alone = irregularity.is_none() || stamps.ct >= self.opened_at;
        let was_written = chain.last.ct >= self.opened_at;
        let is_all_here = !self.is_increment() || update.change == Change::State;
        let is_lossless = || is_all_here && chain.is_lossless && rows.is_lossless(update);
        if !(stands_alone && (was_written || is_lossless())) {
            return Ok(as_it_is);
        }
        state.clear();
        let encoded = match relocation.zip(rows.records()) {
            None => rows.encode_state(update.key, self.span.end, state)?.map(|it| (it, None)),
            Some((relocation, records)) => relocation
                .fold(records, &update, chain.last.ct, state)?
                .map(|(encoding, last)| (encoding, Some(last))),
        };
        let Some((encoding, folded)) = encoded else { return Ok(as_it_is) };
        chain.fate = Some(Fate::Folded);
        let payload = Encoded { encoding, bytes: state };
        let update = Update { change: Change::State, deadline: chain.deadline, payload, ..update };
        Ok(Some(Carried { stamps: chain.last, update, folded }))
    }

    /// Whether a record under other bytes has replaced it, or it is an old deletion that hides nothing.
    #[inline]
    fn is_superseded(&self, record: &Record<'_>, irregularity: Option<&Irregularity>) -> bool {
        let replaced_at = irregularity.and_then(Irregularity::replaced_at);
        match replaced_at.filter(|ct| *ct < self.span.end) {
            // A deletion in that very commit stays, since it may hide a row of the same commit.
            Some(ct) => record.stamps.ct < ct,
            None => irregularity.is_none() && record.update.is_format_1_deletion(),
        }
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
