//! A replay that notes damage and can go on past it, where opening would give up.

use std::collections::BTreeMap;

use super::damage::{Damage, Fault};
use super::error::Error;
use super::islands::for_each_intact_batch;
use super::source::Source;
use crate::Timestamp;
use crate::directory::{Directory, End, Found, Replay};
use crate::format::batch::{HEADER_BYTES, SECTOR_BYTES};
use crate::format::frame::{self, Record};
use crate::format::manifest::Manifest;
use crate::format::{FileName, Position};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum OnDamage {
    Stop,
    /// Goes on with every later batch that is whole.
    ReadOn,
}

#[derive(Default)]
pub(super) struct Survey {
    /// The first in each file, in the order of replay.
    pub damage: Vec<Damage>,
    /// Whether the last segment is known to have been closed properly.
    pub clean: bool,
    /// By each segment's start.
    ends: BTreeMap<Timestamp, End>,
}

/// Takes a record, and the position from which its offsets count.
type Visit<'v> = dyn FnMut(Record<'_>, Position) -> Result<(), Error> + 'v;

impl Source {
    /// Gives `visit` the layers' records, and then the journal's that those do not cover.
    pub fn survey(&self, on_damage: OnDamage, visit: &mut Visit<'_>) -> Result<Survey, Error> {
        let damage = self.manifest_damage.iter().cloned().collect();
        let mut survey = Survey { damage, ..Survey::default() };
        if survey.damage.is_empty() || on_damage != OnDamage::Stop {
            survey.extend(&self.dir, &self.manifest, on_damage, visit)?;
        }
        Ok(survey)
    }

    /// Reads every file.
    pub fn check(&self) -> Result<Survey, Error> {
        self.begin_pass("checking");
        self.survey(OnDamage::ReadOn, &mut |_, _| Ok(()))
    }
}

impl Survey {
    /// Reads the files that `manifest` names, as far as they are intact.
    pub fn up_to_damage(dir: &Directory, manifest: &Manifest) -> Result<Self, Error> {
        let mut survey = Self::default();
        survey.extend(dir, manifest, OnDamage::Stop, &mut |_, _| Ok(()))?;
        Ok(survey)
    }

    fn extend(
        &mut self,
        dir: &Directory,
        manifest: &Manifest,
        on_damage: OnDamage,
        visit: &mut Visit<'_>,
    ) -> Result<(), Error> {
        let history_start = manifest.history_start();
        // Reading past damage does not know what the layers cover.
        let visit = &mut |record: Record<'_>, position: Position| match position.file {
            FileName::Segment(_) if record.stamps.ct < history_start => Ok(()),
            _ => visit(record, position),
        };
        let (mut rest, mut from) = (manifest.clone(), Timestamp::ZERO);
        while let Some(damage) = self.replay(Replay::new(dir, &rest).above(from), visit)? {
            if let (OnDamage::ReadOn, &Fault::Corrupt { offset }) = (on_damage, &damage.fault) {
                read_past(dir, manifest.salt, Position { file: damage.file, offset }, visit)?;
            }
            // The backup of an empty database has a checkpoint at zero, which must be passed too.
            from = damage.file.span().map_or(history_start, |layer| layer.end).max(from.next());
            if let FileName::Segment(damaged) = damage.file {
                rest.segments.retain(|segment| segment.start > damaged);
            }
            self.damage.push(damage);
            if on_damage == OnDamage::Stop || rest.segments.is_empty() {
                break;
            }
        }
        Ok(())
    }

    /// Goes as far as the first damage.
    fn replay(
        &mut self,
        replay: Replay<'_>,
        visit: &mut Visit<'_>,
    ) -> Result<Option<Damage>, Error> {
        let mut interruption = None;
        let replayed = replay.all(&mut |found| match found {
            Found::Progress(end) => {
                self.ends.insert(end.segment, end);
                Ok(())
            }
            Found::Record(record, position) => visit(*record, *position).map_err(|error| {
                // Only the engine's errors pass through a replay; any of them stops it.
                interruption = Some(error);
                crate::Error::Closed
            }),
        });
        interruption.map_or(Ok(()), Err)?;
        match replayed {
            Ok(replayed) => {
                self.clean = replayed.clean;
                Ok(None)
            }
            Err(error) => Ok(Some(Damage::from_error(error)?)),
        }
    }

    pub fn damage_to(&self, file: FileName) -> Option<&Damage> {
        self.damage.iter().find(|damage| damage.file == file)
    }

    /// How far the segment that begins at `start` is intact.
    pub fn end_of(&self, start: Timestamp) -> End {
        self.ends.get(&start).copied().unwrap_or(End::before_segment(start))
    }

    /// How far the journal is intact with no gap.
    pub fn intact_end(&self, manifest: &Manifest) -> End {
        let mut starts = manifest.segments.iter().map(|segment| segment.start);
        let last = starts.clone().next_back().unwrap_or_default();
        let damaged = starts.find(|&start| self.damage_to(FileName::Segment(start)).is_some());
        self.end_of(damaged.unwrap_or(last))
    }
}

/// Gives `visit` the records of the whole batches that follow the one at `damaged`.
fn read_past(
    dir: &Directory,
    salt: u64,
    damaged: Position,
    visit: &mut Visit<'_>,
) -> Result<(), Error> {
    for_each_intact_batch(dir, salt, damaged.plus(SECTOR_BYTES), |batch, position| {
        let start = position.plus(HEADER_BYTES);
        match frame::for_each_record(batch.payload, |_| None, |it| visit(*it, start).map_err(Some))
        {
            Err(Some(interruption)) => Err(interruption),
            // What follows a malformed record is lost with it.
            Ok(()) | Err(None) => Ok(()),
        }
    })
}
