//! What a prefix leaves behind.

use super::prefix::Prefix;
use crate::Timestamp;
use crate::format::batch::Kind;
use crate::format::{FileName, Position};
use crate::tool::inspect::error::Error;
use crate::tool::inspect::islands::for_each_intact_batch;
use crate::tool::inspect::source::Source;
use crate::tool::inspect::survey::Survey;
use crate::tool::inspect::wording::{counted, printable};

/// The timestamps that the original reached and the copy does not.
pub(super) struct Loss {
    start: Timestamp,
    /// The furthest clock that any intact part of the original shows.
    end: Timestamp,
    /// Whether the journal's own end is lost, so that it may have gone further.
    is_open_ended: bool,
}

impl Loss {
    /// `None` if the prefix is the whole commit order.
    pub fn of(prefix: &Prefix, source: &Source, survey: &Survey) -> Result<Option<Self>, Error> {
        let Some(last) = source.segments().last() else { return Ok(None) };
        let mut loss = Self {
            start: prefix.end.clock,
            end: survey.end_of(last.timestamp()).clock.max(source.manifest.history_start()),
            is_open_ended: false,
        };
        if survey.damage_to(last).is_some() {
            loss.is_open_ended = true;
            let start = Position { file: last, offset: 0 };
            for_each_intact_batch(&source.dir, source.manifest.salt, start, |batch, _| {
                loss.end = loss.end.max(batch.header.span.end);
                loss.is_open_ended = batch.header.kind != Kind::Seal;
                Ok(())
            })?;
        }
        Ok((loss.start < loss.end || loss.is_open_ended).then_some(loss))
    }

    pub fn describe(&self) -> String {
        let Self { start, end, is_open_ended } = *self;
        let later = if is_open_ended { ", and any later ones" } else { "" };
        match end.back(1) {
            _ if end <= start => format!("any commits from timestamp {start} on"),
            last if last == start => format!("the commit at timestamp {start}{later}"),
            last => format!("the commits at timestamps {start} to {last}{later}"),
        }
    }
}

/// A line for each file of the original that the copy lacks, wholly or in part.
pub(super) fn files_left(prefix: &Prefix, source: &Source, survey: &Survey) -> Vec<String> {
    let at = prefix.manifest.history_start();
    let describe = |file: FileName| {
        let size_bytes = source.size_of(file);
        let whole = counted(size_bytes, "byte");
        let end = survey.end_of(file.timestamp());
        match file {
            _ if size_bytes == 0 => None,
            FileName::Checkpoint(_) | FileName::Increment(_) if prefix.manifest.names(file) => None,
            FileName::Increment(layer) if layer.end > prefix.end.clock => Some(whole),
            FileName::Checkpoint(_) | FileName::Increment(_) => {
                Some(format!("{whole}, for which the journal stands in"))
            }
            FileName::Segment(start) if start > prefix.end.segment => Some(whole),
            FileName::Segment(_) if survey.damage_to(file).is_none() => None,
            FileName::Segment(_) if end.clock < at => Some(format!(
                "of its {whole}, all but the intact batches that follow on from the checkpoint"
            )),
            FileName::Segment(_) => {
                let rest = counted(size_bytes.saturating_sub(end.offset), "byte");
                Some(format!("{rest}, from byte {} on", end.offset))
            }
            _ => None,
        }
    };
    let own = source
        .manifest
        .data_files()
        .filter_map(|file| Some(format!("{file}: {}", describe(file)?)));
    let strays = source.strays().map(|(name, size_bytes)| {
        format!("{}: {}, not part of the database", printable(name), counted(size_bytes, "byte"))
    });
    own.chain(strays).collect()
}
