//! Finds the longest prefix of the commit order that a damaged directory still holds.

use std::mem;

use crate::Timestamp;
use crate::directory::reader::Batch;
use crate::directory::{Directory, End};
use crate::format::batch::{self, Draft, Kind, Site};
use crate::format::manifest::{Manifest, SegmentInfo};
use crate::format::{FileName, Format, Position, TableInfo};
use crate::tool::inspect::error::Error;
use crate::tool::inspect::islands::for_each_intact_batch;
use crate::tool::inspect::source::Source;
use crate::tool::inspect::survey::Survey;

/// A database that replays without damage up to `end`.
pub(super) struct Prefix {
    pub dir: Directory,
    pub manifest: Manifest,
    pub end: End,
}

impl Prefix {
    pub fn find(source: &Source, survey: &Survey) -> Result<Self, Error> {
        let mut manifest = source.manifest.clone();
        let damage_to = |layer| Some((layer, survey.damage_to(FileName::covering(layer))?));
        if let Some((layer, damage)) = source.manifest.layers().find_map(damage_to) {
            // Part of a layer is no snapshot at all, so only the journal of all its commits can replace it.
            let journal_start = manifest.segments.first().map(|it| it.start).unwrap_or_default();
            manifest.truncate_layers(layer.start);
            if layer.start == Timestamp::ZERO {
                manifest.checkpoint = None;
            }
            if journal_start > layer.start {
                if manifest.checkpoint.is_none() {
                    return Err(Error::CheckpointLost { damage: damage.clone(), journal_start });
                }
                manifest.segments.clear();
                return Self::from_checkpoint_on(source, manifest);
            }
        }
        let end = survey.intact_end(&manifest);
        if end.clock < manifest.history_start() {
            return Self::from_checkpoint_on(source, manifest);
        }
        Ok(Self { dir: source.dir.clone(), manifest, end })
    }

    /// Takes out the tables that a migration had not yet filled, since part of one is no snapshot.
    pub fn drop_unfinished_migrations(&mut self) -> Vec<TableInfo> {
        let is_unfinished = |table: &&TableInfo| table.migrated_at > self.end.clock;
        let unfinished: Vec<_> =
            self.manifest.live_tables().iter().filter(is_unfinished).cloned().collect();
        for table in &unfinished {
            self.manifest.drop_table(table.id, self.end.clock);
        }
        unfinished
    }

    /// The journal breaks off at commits that the checkpoint holds anyway. So the segment in which
    /// the checkpoint lies is replaced by one that has only its later batches.
    fn from_checkpoint_on(source: &Source, mut manifest: Manifest) -> Result<Self, Error> {
        let (at, salt) = (manifest.history_start(), manifest.salt);
        let started = manifest.segments.partition_point(|segment| segment.start <= at);
        let original = manifest.segments.drain(..started).next_back();
        let mut start = at;
        let format = original.map_or(manifest.format, |segment| segment.format());
        let site = |start, offset: usize| Site {
            salt,
            file: FileName::Segment(start),
            offset: offset as u64,
        };
        let empty_segment = |start| match format {
            Format::One => Vec::new(),
            Format::Two => batch::marker(format, Kind::Start, start, site(start, 0)),
        };
        let (mut bytes, mut is_empty) = (empty_segment(start), true);
        if let Some(original) = original {
            let from = Position { file: FileName::Segment(original.start), offset: 0 };
            for_each_intact_batch(&source.dir, salt, from, |Batch { header, payload, .. }, _| {
                if header.kind == Kind::Data && header.span.end > at {
                    if mem::take(&mut is_empty) {
                        start = header.span.start.min(at);
                        bytes = empty_segment(start);
                    }
                    // A batch's checksum covers its place, so a moved batch needs a new header.
                    let site = site(start, bytes.len());
                    let mut draft = Draft::default();
                    draft.push(payload);
                    bytes.extend_from_slice(draft.finish(format, Kind::Data, header.span, site));
                }
                Ok(())
            })?;
        }
        let has_header = format != Format::One;
        manifest.segments.insert(0, SegmentInfo { has_header, ..SegmentInfo::starting_now(start) });
        let dir = source.with_stand_in(FileName::Segment(start), bytes)?;
        // The batches may have gaps between them, at the first of which this stops.
        source.begin_pass("checking");
        let end = Survey::up_to_damage(&dir, &manifest)?.intact_end(&manifest);
        Ok(Self { dir, manifest, end })
    }
}
