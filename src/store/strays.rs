//! The elements of a stored set that this run's type cannot hold whole.
//!
//! A set's effects name its elements, and this run's type may take two of those for one, or fail to
//! decode one that a later effect removes. Such *strays* are followed by their bytes, beside the
//! decoded set, which has an element for as long as any of its spellings is live. A set with no
//! strays is replayed as it was committed.

use std::any::Any;
use std::collections::BTreeMap;

use rpds::RedBlackTreeMapSync;

use super::overdue_rows::{Identity, OverdueRows, identity};
use super::stored::StoredUpdate;
use crate::codec::{self, Dialect, Encoded, Subject};
use crate::format::frame::Change;
use crate::format::{Row, SetEdits};
use crate::timestamp::Stamps;
use crate::types::{Elementwise, Held};
use crate::{Error, Result, Timestamp};

/// A record, as far as replaying it goes.
#[derive(Clone, Copy)]
pub(super) struct Replayed<'a> {
    pub row: Row<'a>,
    pub stamps: Stamps,
    pub change: Change,
    pub payload: Encoded<'a>,
}

/// The strays of one version of a set. Versions share them, as they do their elements.
#[derive(Clone, Default)]
pub(super) struct Strays(Option<Box<Lists>>);

#[derive(Clone, Default)]
struct Lists {
    /// The latest add of each spelling of the elements that have a stray one.
    spellings: RedBlackTreeMapSync<Spelling, Timestamp>,
    undecoded: RedBlackTreeMapSync<Vec<u8>, (Timestamp, Error)>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Spelling {
    /// As the decoded set holds it.
    element: Vec<u8>,
    /// `None` stands for all that lose nothing, which are one element to any version.
    stored: Option<Vec<u8>>,
}

#[derive(Clone, Copy)]
enum Edit {
    Add { ct: Timestamp },
    Remove { st: Timestamp },
}

impl Edit {
    /// An element's latest add after this, from the one before.
    fn apply(self, added: Option<Timestamp>) -> Option<Timestamp> {
        match self {
            Self::Add { ct } => added.max(Some(ct)),
            Self::Remove { st } => added.filter(|added| *added >= st),
        }
    }
}

impl Strays {
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// Fails if the set has an element that does not decode.
    pub fn check(&self) -> Result<()> {
        match self.0.as_ref().and_then(|lists| lists.undecoded.first()) {
            Some((_, (_, error))) => Err(error.clone()),
            None => Ok(()),
        }
    }

    /// Applies `record` to `state`, and says whether it could. If not, the strays are given up.
    #[cold]
    pub fn replay(
        &mut self,
        record: &Replayed<'_>,
        set: &Elementwise,
        state: &mut dyn Any,
    ) -> Result<bool> {
        let Some(edits) = SetEdits::parse(record.change, record.payload, record.stamps) else {
            return std::mem::take(self).check().map(|()| false);
        };
        let (mut lists, st) = (self.0.take().unwrap_or_default(), record.stamps.st);
        if edits.clear {
            lists.clear(set, state, st);
        }
        for element in edits.remove {
            lists.edit(record, set, state, element, Edit::Remove { st });
        }
        for (element, ct) in edits.add {
            lists.edit(record, set, state, element, Edit::Add { ct });
        }
        self.0 = Some(lists).filter(|it| !it.spellings.is_empty() || !it.undecoded.is_empty());
        Ok(true)
    }
}

impl Lists {
    fn edit(
        &mut self,
        record: &Replayed<'_>,
        set: &Elementwise,
        state: &mut dyn Any,
        bytes: &[u8],
        edit: Edit,
    ) {
        let stored = Encoded { bytes, ..record.payload };
        let decide = &mut |given: &dyn Subject, held: Option<Held<'_>>| {
            let stray = (!codec::loses_nothing(given, stored)).then(|| bytes.to_vec());
            let element = encode(held.map_or(given, |(held, _)| held));
            self.edit_spelling(Spelling { element, stored: stray }, held.map(|it| it.1), edit)
        };
        let Err(failure) = (set.edit)(state, stored, decide) else { return };
        match edit.apply(self.undecoded.get(bytes).map(|(added, _)| *added)) {
            Some(added) => {
                self.undecoded.insert_mut(bytes.to_vec(), (added, record.row.bad_value(&failure)))
            }
            None => _ = self.undecoded.remove_mut(bytes),
        }
    }

    /// Takes and gives the element's latest add under any spelling.
    fn edit_spelling(
        &mut self,
        spelling: Spelling,
        added: Option<Timestamp>,
        edit: Edit,
    ) -> Option<Timestamp> {
        let plain = Spelling { element: spelling.element.clone(), stored: None };
        if !self.has_any(&plain) {
            if spelling.stored.is_none() {
                return edit.apply(added);
            }
            if let Some(added) = added {
                self.spellings.insert_mut(plain.clone(), added);
            }
        }
        let own = edit.apply(self.spellings.get(&spelling).copied());
        match own {
            Some(own) => self.spellings.insert_mut(spelling, own),
            None => _ = self.spellings.remove_mut(&spelling),
        }
        added.max(own).filter(|_| self.has_any(&plain))
    }

    /// Whether an element is listed. Its `plain` spelling sorts before the others.
    fn has_any(&self, plain: &Spelling) -> bool {
        self.spellings.range(plain..).next().is_some_and(|(it, _)| it.element == plain.element)
    }

    fn clear(&mut self, set: &Elementwise, state: &mut dyn Any, st: Timestamp) {
        let before = std::mem::take(self);
        for (spelling, added) in before.spellings.iter().filter(|(_, added)| **added >= st) {
            self.spellings.insert_mut(spelling.clone(), *added);
        }
        for (bytes, entry) in before.undecoded.iter().filter(|(_, (added, _))| *added >= st) {
            self.undecoded.insert_mut(bytes.clone(), entry.clone());
        }
        (set.retain)(state, &mut |(held, added)| {
            let plain = Spelling { element: encode(held), stored: None };
            if before.has_any(&plain) { self.has_any(&plain) } else { added >= st }
        });
    }
}

/// As far as it encodes, which is enough to find it again.
fn encode(element: &dyn Subject) -> Vec<u8> {
    let mut bytes = Vec::new();
    let _ = codec::encode_unchecked(&mut bytes, element, Dialect::Exact);
    bytes
}

/// The strays of each set's newest version, while the map store is loaded.
pub(crate) struct LoadedStrays {
    by_key: BTreeMap<Identity, Strays>,
    /// The table's. Nothing builds on a later state.
    last_effect: Option<Timestamp>,
    /// No snapshot is below this.
    horizon: Timestamp,
}

impl LoadedStrays {
    pub fn new(last_effect: Option<Timestamp>, horizon: Timestamp) -> Self {
        Self { by_key: BTreeMap::new(), last_effect, horizon }
    }

    /// What to replay `stored` with, to be [put back](Self::put) afterwards.
    #[inline]
    pub(super) fn take(&mut self, stored: &StoredUpdate<'_>) -> Result<Option<Strays>> {
        let mut strays = Strays::default();
        if !self.by_key.is_empty() {
            strays = self.take_listed(stored)?;
        }
        let is_needed = Some(stored.stamps.ct) <= self.last_effect || !strays.is_empty();
        Ok(Some(strays).filter(|_| is_needed))
    }

    #[cold]
    fn take_listed(&mut self, stored: &StoredUpdate<'_>) -> Result<Strays> {
        let strays = self.by_key.remove(&identity(stored.update.key)).unwrap_or_default();
        // A snapshot can then read the version that this replaces.
        if stored.stamps.ct >= self.horizon {
            strays.check()?;
        }
        Ok(if stored.update.change.replaces() { Strays::default() } else { strays })
    }

    #[inline]
    pub(super) fn put(&mut self, stored: &StoredUpdate<'_>, strays: Option<Strays>) {
        if let Some(strays) = strays.filter(|strays| !strays.is_empty()) {
            self.insert(stored, strays);
        }
    }

    #[cold]
    fn insert(&mut self, stored: &StoredUpdate<'_>, strays: Strays) {
        self.by_key.insert(identity(stored.update.key), strays);
    }

    /// Once all is loaded: fails if a live element does not decode.
    pub(super) fn check(&self, overdue: &OverdueRows<'_>) -> Result<()> {
        self.by_key
            .iter()
            .try_for_each(|(key, strays)| strays.check().or_else(|it| overdue.excuse(key, it)))
    }
}
