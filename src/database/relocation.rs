//! Points the journal store's records at the layer that a checkpoint has copied them to.
//!
//! What goes into the layer is decided on bytes, and never here. A record that is missed goes on holding
//! its old file, so nothing worse than wasted space rests on the user's `Hash` and `Eq`.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

use crate::codec::Encoding;
use crate::directory::{DataFile, DataFiles, Layout, Spot};
use crate::format::frame::{self, Change, Update};
use crate::format::manifest::Manifest;
use crate::format::{Position, TableId};
use crate::store::{Ancestors, Link, Record, RecordId, Records, Restated};
use crate::sync::Arc;
use crate::timestamp::{Span, Stamps};
use crate::{Result, Timestamp};

/// A state in a layer that stays is rewritten once its effects are as large, each counted as this much
/// larger for the memory that it takes.
const FOLDED_BYTES_PER_EFFECT: usize = 1 << 10;
const MIN_PURGED_MOVES: usize = 1 << 16;

/// The live bytes of a layer that no record in memory holds.
#[derive(Default)]
pub(super) struct Untracked {
    pub unopened: BTreeMap<TableId, u64>,
    /// Rows that this run's types cannot show, renewals, and padding.
    pub other_bytes: u64,
}

pub(super) struct Relocation<'a> {
    files: &'a DataFiles,
    manifest: &'a Manifest,
    span: Span,
    /// Those that took a while to find, and that more records will ask for.
    ancestors: HashMap<(TableId, Vec<u8>, bool), Rc<Ancestors>>,
    moves: Moves,
}

#[derive(Default)]
pub(super) struct Moves {
    moved: Vec<(RecordId, Spot)>,
    purge_at: usize,
    restated: Vec<(RecordId, Restated, Spot)>,
    untracked: Untracked,
    record_bytes: u64,
}

/// An update as it has been pushed into the layer.
#[derive(Clone, Copy)]
pub(super) struct Pushed<'a> {
    pub stamps: Stamps,
    pub update: Update<'a>,
    pub spot: Spot,
}

impl<'a> Relocation<'a> {
    pub fn new(files: &'a DataFiles, manifest: &'a Manifest, span: Span) -> Self {
        Self { files, manifest, span, ancestors: HashMap::new(), moves: Moves::default() }
    }

    /// Appends the state after the key's effect at `last`, unless that has been replaced since, does not
    /// replay, or is not worth writing. `first` is the key's first record in the merged files.
    pub fn fold(
        &mut self,
        records: &dyn Records,
        first: &Update<'_>,
        last: Timestamp,
        out: &mut Vec<u8>,
    ) -> Result<Option<(Encoding, Record)>> {
        let Some((ancestors, _)) = self.ancestors_of(records, first) else { return Ok(None) };
        let Some(record) = ancestors.effect_at(last) else { return Ok(None) };
        if first.change != Change::State && !is_worth_folding(record) {
            return Ok(None);
        }
        match records.encode_state(record, out) {
            // A row that does not replay fails its own reads, and must not stop every checkpoint.
            Err(cause) if cause.hidden_key().is_some() => Ok(None),
            encoded => Ok(encoded?.map(|encoding| (encoding, record.clone()))),
        }
    }

    /// Notes a whole state that takes the place of `record` and of all before it.
    pub fn note_restated(&mut self, record: &Record, pushed: &Pushed<'_>) {
        self.moves.count(pushed);
        let state = Restated::of(pushed.stamps, &pushed.update);
        self.moves.restated.push((record.id(), state, pushed.spot));
    }

    /// Notes a copy of the payload at `from`, with its table if that is open.
    pub fn note_copied(
        &mut self,
        records: Option<&dyn Records>,
        from: Position,
        pushed: &Pushed<'_>,
    ) {
        let (bytes, update) = (self.moves.count(pushed), &pushed.update);
        // The manifest has what these take.
        if self.span.start > Timestamp::ZERO
            && matches!(update.change, Change::Absent | Change::Deadline)
        {
            return;
        }
        let Some(records) = records else {
            *self.moves.untracked.unopened.entry(update.table).or_default() += bytes;
            return;
        };
        // Even a renewal that has been renewed since counts, as the next checkpoint will have that one.
        if matches!(update.change, Change::Absent | Change::Deadline) {
            self.moves.untracked.other_bytes += bytes;
            return;
        }
        let found = self.ancestors_of(records, update);
        match found.as_ref().and_then(|(ancestors, _)| self.find(ancestors, from, pushed)) {
            Some(record) => self.moves.push(record, pushed.spot),
            None if found.as_ref().is_none_or(|(_, is_settled)| *is_settled) => {
                self.moves.untracked.other_bytes += bytes;
            }
            // It has been replaced since, and is garbage already.
            None => {}
        }
    }

    fn ancestors_of(
        &mut self,
        records: &dyn Records,
        update: &Update<'_>,
    ) -> Option<(Rc<Ancestors>, bool)> {
        let lineage = records.lineage(update.key, self.span.end)?;
        let (bytes, is_readable) = update.key.identity();
        let key = || (update.table, bytes.to_vec(), is_readable);
        if !self.ancestors.is_empty()
            && let Some(known) = self.ancestors.get(&key())
        {
            return Some((Rc::clone(known), lineage.is_settled));
        }
        let ancestors = Rc::new(lineage.ancestors(self.span.end));
        if ancestors.has_chain {
            self.ancestors.insert(key(), Rc::clone(&ancestors));
        }
        Some((ancestors, lineage.is_settled))
    }

    fn find<'r>(
        &self,
        ancestors: &'r Ancestors,
        from: Position,
        pushed: &Pushed<'_>,
    ) -> Option<&'r Record> {
        let is_copied = |record: &&Record| self.has_payload(record, from, &pushed.update);
        match pushed.update.change {
            Change::State => ancestors.states.iter().find(is_copied),
            Change::Effect => ancestors.effect_at(pushed.stamps.ct).filter(is_copied),
            Change::Absent | Change::Deadline => None,
        }
    }

    /// A table that was opened after an earlier checkpoint still points to where its rows were before.
    /// Then only the bytes can tell, since two values may share a checksum.
    fn has_payload(&self, record: &Record, from: Position, update: &Update<'_>) -> bool {
        let (extent, payload) = (record.link().extent, update.payload);
        extent.position().is_some_and(|position| {
            position == from
                || (!self.manifest.names(position.file)
                    && (extent.bytes, extent.encoding) == (payload.bytes.len(), payload.encoding)
                    && extent.read(self.files).is_ok_and(|bytes| **bytes == *payload.bytes))
        })
    }

    pub fn finish(self) -> Moves {
        self.moves
    }
}

fn is_worth_folding(record: &Record) -> bool {
    let (mut state_bytes, mut effect_bytes) = (0, 0);
    for (_, Link { extent, stamps, .. }) in record.chain() {
        match stamps {
            Some(_) => effect_bytes += extent.bytes + FOLDED_BYTES_PER_EFFECT,
            None => state_bytes = extent.bytes,
        }
    }
    effect_bytes >= state_bytes
}

impl Moves {
    fn count(&mut self, pushed: &Pushed<'_>) -> u64 {
        let bytes = frame::bytes_alone(pushed.stamps, &pushed.update) as u64;
        self.record_bytes += bytes;
        bytes
    }

    fn push(&mut self, record: &Record, spot: Spot) {
        // An id keeps the memory of a record that has died.
        if self.moved.len() >= self.purge_at.max(MIN_PURGED_MOVES) {
            self.moved.retain(|(record, _)| !record.is_dead());
            self.purge_at = self.moved.len() + MIN_PURGED_MOVES.max(self.moved.len() / 8);
        }
        self.moved.push((record.id(), spot));
    }

    /// Call it once the manifest names the layer.
    pub fn apply(mut self, layer: &Arc<DataFile>, layout: &Layout) -> Untracked {
        for (record, spot) in self.moved {
            record.upgrade().inspect(|record| record.move_to(layer, layout.offset_of(spot)));
        }
        for (record, state, spot) in self.restated {
            record.upgrade().inspect(|record| record.restate(state, layer, layout.offset_of(spot)));
        }
        self.untracked.other_bytes += layout.size_bytes.saturating_sub(self.record_bytes);
        self.untracked
    }
}
