//! Measuring the garbage in the files, and getting rid of those that checkpoints have replaced.
//!
//! A replaced file stays for as long as it is held: by a version that only an old snapshot reads, or by a
//! table that has not been opened. Once it is half garbage, what is held of it moves to the spill file.

use std::collections::BTreeMap;
use std::time::Instant;

use super::catalog::{Catalog, Contents};
use super::plan::{Plan, Usage};
use super::relocation::Untracked;
use crate::directory::{DataFile, Files, Spill, Weight};
use crate::format::FileName;
use crate::store::{Extent, RecordId, Source};
use crate::sync::Arc;
use crate::timestamp::Span;
use crate::{Result, Timestamp};

/// Up to this much is spilled even if it is all that its file has.
const CHEAPLY_SPILLED_BYTES: u64 = 1 << 20;
/// Looking through more records than this for those to spill takes at most one part in
/// [`SEARCH_SHARE`] of the time.
const QUICKLY_SEARCHED_RECORDS: usize = 1 << 16;
const SEARCH_SHARE: u32 = 20;
/// Each takes memory until it is folded.
const MAX_UNFOLDED_EFFECTS: u64 = 1 << 17;

#[derive(Default)]
pub(super) struct Space {
    /// By the start of each layer that this run wrote.
    untracked: BTreeMap<Timestamp, Untracked>,
    spill: Option<Spill>,
    /// Those that are added to no more.
    old_spills: Vec<Arc<DataFile>>,
    next_search: Option<Instant>,
}

/// What a checkpoint of the journal store would do.
pub(super) struct Outlook {
    pub plan: Plan,
    /// Where the layers that it keeps end.
    pub from: Timestamp,
    /// Whether the segments that it would remove have too many effects, or too large ones.
    pub must_fold: bool,
}

impl Space {
    pub fn note_layer(&mut self, span: Span, untracked: Untracked) {
        self.untracked.retain(|start, _| *start < span.start);
        self.untracked.insert(span.start, untracked);
    }

    /// For a checkpoint at `at`.
    pub fn outlook(
        &self,
        files: &Files,
        catalog: &Catalog,
        at: Timestamp,
        small_bytes: u64,
    ) -> Outlook {
        let (spans, increments): (Vec<_>, _) =
            files.read_manifest(|it| (it.layers().collect(), it.increments.clone()));
        let overlays = [0].into_iter().chain(increments.iter().map(|it| it.overlay_bytes));
        let usage = |(&span, overlay_bytes)| Usage {
            size_bytes: files.layer_bytes(span),
            live_bytes: files.held(FileName::covering(span)).bytes
                + self.untracked_bytes(catalog, span),
            overlay_bytes,
        };
        let layers: Vec<_> = spans.iter().zip(overlays).map(usage).collect();

        let (mut journal, mut effects, mut effect_bytes) = (Usage::default(), 0, 0);
        for (place, (start, size_bytes)) in files.segments_up_to(at).into_iter().rev().enumerate() {
            let (held, is_removed) = (files.held(FileName::Segment(start)), place > 0);
            if is_removed || start < at {
                journal.live_bytes += held.bytes;
                journal.size_bytes += if is_removed { size_bytes } else { held.bytes };
            }
            if is_removed {
                (effects, effect_bytes) =
                    (effects + held.effects, effect_bytes + held.effect_bytes);
            }
        }
        let plan = Plan::choose(&layers, journal, small_bytes);
        // The next opening would fail on a damaged layer, so it must not stay.
        let is_intact = |layer: &&Span| !files.data.is_damaged(FileName::covering(**layer));
        let kept = spans[..plan.kept_layers].iter().take_while(is_intact);
        let from = kept.last().map_or(Timestamp::ZERO, |last| last.end);
        // If the effects undo one another, the files may be half garbage although all looks live.
        let sum =
            |bytes: fn(&Usage) -> u64| layers.iter().chain([&journal]).map(bytes).sum::<u64>();
        let may_be_garbage = effect_bytes > small_bytes
            && sum(|it| it.size_bytes) >= 2 * sum(|it| it.live_bytes).saturating_sub(effect_bytes);
        Outlook { plan, from, must_fold: may_be_garbage || effects >= MAX_UNFOLDED_EFFECTS }
    }

    /// A table that has been opened since holds other copies of its rows, so these count as garbage.
    fn untracked_bytes(&self, catalog: &Catalog, layer: Span) -> u64 {
        let Some(untracked) = self.untracked.get(&layer.start) else { return 0 };
        let tables = catalog.tables();
        let unopened = tables.values().filter(|entry| entry.as_open().is_none());
        let unopened = unopened.filter_map(|entry| untracked.unopened.get(&entry.info.id));
        untracked.other_bytes + unopened.sum::<u64>()
    }

    /// Spills what is worth it. The caller then removes the replaced files.
    pub fn vacate(&mut self, files: &Files, catalog: &Catalog) -> Result<()> {
        let going = self.files_to_vacate(files)?;
        if going.is_empty() {
            return Ok(());
        }
        let is_going = &|file: &Arc<DataFile>| {
            going.binary_search_by_key(&Arc::as_ptr(file), Arc::as_ptr).is_ok()
        };
        let spilled = self.spill_unopened(files, catalog, is_going).and_then(|()| {
            let is_held = going.iter().any(|file| file.held() != Weight::default());
            if is_held { self.spill_versions(files, catalog, is_going) } else { Ok(()) }
        });
        if spilled.is_err() {
            self.old_spills.extend(self.spill.take().map(|spill| spill.file));
        }
        spilled
    }

    /// In the order of their addresses.
    fn files_to_vacate(&mut self, files: &Files) -> Result<Vec<Arc<DataFile>>> {
        let is_sparse = |spill: &mut Spill| 2 * spill.file.held().bytes < spill.size();
        self.old_spills.extend(self.spill.take_if(is_sparse).map(|spill| spill.file));
        // Here, since closing a large file with no name takes a while.
        self.old_spills.retain(|file| Arc::strong_count(file) > 1);
        let mut going = self.old_spills.clone();
        // A damaged one stays, so that whoever reads it is told which it is.
        for file in files.held_replaced().into_iter().filter(|it| !files.data.is_damaged(it.name)) {
            let held_bytes = file.held().bytes;
            if held_bytes <= CHEAPLY_SPILLED_BYTES || 2 * held_bytes <= files.data.size_of(&file)? {
                going.push(file);
            }
        }
        going.retain(|file| file.held() != Weight::default());
        going.sort_unstable_by_key(Arc::as_ptr);
        Ok(going)
    }

    fn spill(&mut self, files: &Files) -> Result<&mut Spill> {
        let spill = self.spill.take().map_or_else(|| Spill::create(&files.dir), Ok)?;
        Ok(self.spill.insert(spill))
    }

    fn spill_unopened(
        &mut self,
        files: &Files,
        catalog: &Catalog,
        is_going: &IsGoing<'_>,
    ) -> Result<()> {
        for entry in catalog.tables().values() {
            if let Contents::Stored(stored) = &entry.contents
                && stored.files().any(is_going)
            {
                let spill = self.spill(files)?;
                let spilled = stored.spilled(Source::of(files), is_going, spill)?;
                spill.sync()?;
                catalog.replace_stored(&entry.info.name, stored, spilled);
            }
        }
        Ok(())
    }

    fn spill_versions(
        &mut self,
        files: &Files,
        catalog: &Catalog,
        is_going: &IsGoing<'_>,
    ) -> Result<()> {
        let mut moved = Vec::new();
        for (record, extent) in self.find_versions(catalog, is_going) {
            match extent.read(&files.data) {
                Ok(payload) => moved.push((record, self.spill(files)?.push(&payload)?)),
                Err(cause) if cause.is_damage() => {}
                Err(cause) => return Err(cause),
            }
        }
        if let Some(spill) = self.spill.as_mut().filter(|_| !moved.is_empty()) {
            spill.sync()?;
            for (record, offset) in moved {
                record.upgrade().inspect(|record| record.move_to(&spill.file, offset));
            }
        }
        Ok(())
    }

    /// In the order in which they lie in each file.
    fn find_versions(
        &mut self,
        catalog: &Catalog,
        is_going: &IsGoing<'_>,
    ) -> Vec<(RecordId, Extent)> {
        let (started, mut searched, mut found) = (Instant::now(), 0, Vec::new());
        if self.next_search.is_some_and(|next| started < next) {
            return found;
        }
        catalog.for_each_open(|table| {
            table.rows().records().inspect(|records| {
                records.for_each(&mut |record, link| {
                    searched += 1;
                    if link.extent.file().is_some_and(is_going) {
                        found.push((record.id(), link.extent.clone()));
                    }
                });
            });
        });
        self.next_search = (searched > QUICKLY_SEARCHED_RECORDS)
            .then(|| started + SEARCH_SHARE * started.elapsed());
        found.sort_unstable_by_key(|(_, it)| {
            it.position().map(|it| (it.file.timestamp(), it.offset))
        });
        found.dedup_by_key(|(record, _)| record.address());
        found
    }
}

type IsGoing<'a> = dyn Fn(&Arc<DataFile>) -> bool + 'a;
