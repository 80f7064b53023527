//! Reaching a poststate from a key's records.

use super::record::{AnyState, Place, Poststate, Record};
use super::source::RecordSource;
use crate::Result;
use crate::codec::Encoded;
use crate::format::frame::Change;
use crate::format::{Row, TableInfo};
use crate::store::strays::{Replayed, Strays};
use crate::store::versions::Versions;
use crate::sync::Arc;
use crate::time::Moment;

/// Decodes a record's payload and, if that is an effect, applies it to the previous state.
pub(super) type Step =
    fn(&Replayed<'_>, Option<&Poststate>, Option<&mut Strays>) -> Result<Option<AnyState>>;

pub(super) struct Replayer {
    pub source: Arc<RecordSource>,
    pub table: TableInfo,
    pub step: Step,
}

/// How to reach a poststate: start from `base`, and go through `records`, which are newest first.
#[derive(Default)]
pub(super) struct Route {
    pub base: Option<Poststate>,
    pub records: Vec<Record>,
}

impl Replayer {
    /// The route to the key's state at the snapshot. It reads no file.
    pub fn route(&self, versions: &Versions<Record>, at: Moment) -> Route {
        let mut route = Route::default();
        if versions.at(at).is_none() {
            return route;
        }
        let (mut older, mut gap) = (versions.below(at.st), 0);
        while let Some((_, Some(record))) = older.nth(gap) {
            route.base = self.source.cache.get(record.id());
            if route.base.is_some() {
                break;
            }
            // The first is kept in any case, since the state is cached under it.
            if record.change != Change::Deadline || route.records.is_empty() {
                route.records.push(record.clone());
            }
            if record.change == Change::State {
                break;
            }
            gap = record.gap();
        }
        route
    }

    /// Call it with nothing held.
    pub fn follow(&self, route: Route) -> Result<Option<Poststate>> {
        let mut poststate = route.base;
        let mut strays = poststate.as_ref().map(|base| base.strays.clone()).unwrap_or_default();
        for record in route.records.iter().rev().filter(|record| record.change != Change::Deadline)
        {
            let (bytes, position) = self.source.read(record)?;
            let replayed = Replayed {
                row: Row { table: &self.table, key: None, position },
                stamps: record.stamps,
                change: record.change,
                payload: Encoded { encoding: record.encoding, bytes: &bytes },
            };
            // This run's commits built on the decoded set alone.
            let is_recovered = !matches!(record.place, Place::Frame(..));
            if !is_recovered {
                std::mem::take(&mut strays).check()?;
            }
            let state =
                (self.step)(&replayed, poststate.as_ref(), is_recovered.then_some(&mut strays))?;
            poststate = state.map(|state| Poststate::after(record, poststate.as_ref(), state));
        }
        strays.check()?;
        if let Some(poststate) = &mut poststate {
            poststate.strays = strays;
        }
        if let Some((record, poststate)) = route.records.first().zip(poststate.as_ref()) {
            self.source.cache.insert(self.table.id, record.id(), poststate, &mut Vec::new());
        }
        Ok(poststate)
    }
}
