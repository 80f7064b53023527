//! Reaching a poststate from a key's records.

use super::poststate::{AnyState, Poststate};
use super::record::{Link, Record};
use super::source::RecordSource;
use crate::codec::Encoded;
use crate::format::frame::Change;
use crate::format::{Row, TableInfo};
use crate::store::strays::{Replayed, Strays};
use crate::sync::Arc;
use crate::timestamp::Stamps;
use crate::{Result, Timestamp};

/// Decodes a record's payload and, if that is an effect, applies it to the previous state.
pub(super) type Step =
    fn(&Replayed<'_>, Option<&Poststate>, Option<&mut Strays>) -> Result<Option<AnyState>>;

pub(super) struct Replayer {
    pub source: Arc<RecordSource>,
    pub table: TableInfo,
    pub step: Step,
}

/// As far as a lookup gets with no more than a glance at the cache.
pub(super) enum Route {
    Cached(Poststate),
    Through(Record),
}

impl Replayer {
    pub fn route(&self, record: &Record) -> Route {
        let cached = self.source.cache.get(record.address());
        cached.map_or_else(|| Route::Through(record.clone()), Route::Cached)
    }

    /// Call it with nothing held.
    pub fn follow(&self, route: Route) -> Result<Option<Poststate>> {
        let record = match route {
            Route::Cached(poststate) => return Ok(Some(poststate)),
            Route::Through(record) => record,
        };
        let poststate = self.rebuild(&record)?;
        if let Some(poststate) = &poststate {
            self.source.cache.insert(self.table.id, &record, poststate, false, &mut Vec::new());
        }
        Ok(poststate)
    }

    /// The same for a checkpoint, which must not push out of the cache what the user reads.
    pub fn peek(&self, record: &Record) -> Result<Option<Poststate>> {
        match self.route(record) {
            Route::Cached(poststate) => Ok(Some(poststate)),
            Route::Through(record) => self.rebuild(&record),
        }
    }

    /// Starts from the last record that is a whole state, or whose poststate is cached.
    fn rebuild(&self, record: &Record) -> Result<Option<Poststate>> {
        let (mut oldest, mut later, mut poststate) = (record.link(), Vec::new(), None);
        while let Some(previous) = oldest.previous.take() {
            poststate = self.source.cache.get(previous.address());
            if poststate.is_some() {
                break;
            }
            later.push(std::mem::replace(&mut oldest, previous.link()));
        }
        let mut strays = poststate.as_ref().map(|base| base.strays.clone()).unwrap_or_default();
        for link in [oldest].into_iter().chain(later.into_iter().rev()) {
            poststate = self.apply(&link, poststate.as_ref(), &mut strays)?;
        }
        strays.check()?;
        if let Some(poststate) = &mut poststate {
            poststate.strays = strays;
        }
        Ok(poststate)
    }

    fn apply(
        &self,
        Link { extent, stamps, .. }: &Link,
        previous: Option<&Poststate>,
        strays: &mut Strays,
    ) -> Result<Option<Poststate>> {
        let bytes = extent.read(&self.source.files)?;
        let replayed = Replayed {
            row: Row { table: &self.table, key: None, position: extent.position() },
            // A whole state does not depend on them.
            stamps: stamps.unwrap_or(Stamps { st: Timestamp::ZERO, ct: Timestamp::ZERO }),
            change: if stamps.is_some() { Change::Effect } else { Change::State },
            payload: Encoded { encoding: extent.encoding, bytes: &bytes },
        };
        // This run's commits built on the decoded set alone.
        if !extent.is_recovered() {
            std::mem::take(strays).check()?;
        }
        let state = (self.step)(&replayed, previous, extent.is_recovered().then_some(strays))?;
        Ok(state.map(|state| Poststate::new(state, extent.bytes, previous)))
    }
}
