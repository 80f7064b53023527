//! Stored keys that this run's type takes for one, because it lacks the field in which they differ.
//!
//! Each keeps its own row while the table is loaded. The table shows the live one that was written
//! last, and the others are hidden here until they are written again or that one is deleted.

use std::any::Any;

use crate::codec::Encoding;
use crate::format::frame::{Change, Update};

/// What a store needs to carry on from a row.
pub(super) type AnyRow = Box<dyn Any + Send>;

/// A place among a key's spellings, or `None` for all those that its type holds whole.
pub(super) type Rival = Option<usize>;

#[derive(Default)]
pub(super) struct Rivals {
    shown: Rival,
    /// In the order in which they were last written.
    hidden: Vec<(Rival, AnyRow)>,
}

/// One record's turn among its key's rivals.
pub(super) struct Turn<'a> {
    pub rivals: &'a mut Rivals,
    pub rival: Rival,
}

impl Turn<'_> {
    /// Takes the row that the table shows, and gives the one that `update` follows.
    pub fn begin(&mut self, update: &Update<'_>, shown: Option<AnyRow>) -> Option<AnyRow> {
        let Rivals { shown: owner, hidden } = self.rivals;
        let owner = std::mem::replace(owner, self.rival);
        // Format 1 did not retire a key's other bytes, so its deletions and effects reach them.
        if update.is_format_1_deletion() {
            hidden.clear();
            return shown;
        }
        let own = hidden.iter().position(|(rival, _)| *rival == self.rival);
        let may_continue_another =
            update.change == Change::Effect && update.payload.encoding == Encoding::Compact;
        if owner == self.rival || (own.is_none() && may_continue_another) {
            return shown;
        }
        hidden.extend(shown.map(|row| (owner, row)));
        own.map(|place| hidden.remove(place).1)
    }

    /// If the record left no row: the one to show instead.
    pub fn uncover(self) -> Option<AnyRow> {
        let (rival, row) = self.rivals.hidden.pop()?;
        self.rivals.shown = rival;
        Some(row)
    }
}
