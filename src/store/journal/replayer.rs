//! Reaching a poststate from a key's records.

use super::record::{AnyState, Place, Poststate, Record};
use super::source::RecordSource;
use crate::codec::{self, Encoded, Subject};
use crate::format::frame::Change;
use crate::format::{Row, TableInfo};
use crate::store::strays::{Replayed, Strays};
use crate::store::versions::Versions;
use crate::sync::Arc;
use crate::{Error, Result, Timestamp};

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
    /// The route to the key's state at `st`. It reads no file.
    pub fn route(&self, versions: &Versions<Record>, st: Timestamp) -> Route {
        let mut route = Route::default();
        let (mut older, mut gap) = (versions.below(st), 0);
        while let Some((_, Some(record))) = older.nth(gap) {
            route.base = self.source.cache.get(record.id());
            if route.base.is_some() {
                break;
            }
            route.records.push(record.clone());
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
        for record in route.records.iter().rev() {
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
            self.source.cache.insert(record.id(), poststate, &mut Vec::new());
        }
        Ok(poststate)
    }
}

/// Records do not know their keys, so whoever does adds it to an error.
#[cold]
pub(crate) fn with_key(mut error: Error, key: &dyn Subject) -> Error {
    if let Error::Decode { cause, .. } = &mut error {
        let mut bytes = Vec::new();
        let encoding = codec::encode(&mut bytes, key, None).ok();
        cause.set_key(encoding.map(|encoding| Encoded { encoding, bytes: &bytes }));
    }
    error
}
