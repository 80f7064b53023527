//! Stored keys that this run's type takes for one, because it lacks the field in which they differ.
//!
//! Each keeps its own row while the table is loaded. The table shows the live one that was written
//! last, and the others are hidden here until they are written again or that one is deleted. The key has
//! the latest of their deadlines, since sweeping it deletes them all.

use std::any::Any;

use crate::codec::Encoding;
use crate::format::frame::{Change, Update};
use crate::time::Time;

/// What a store needs to carry on from a row.
pub(super) type AnyRow = Box<dyn Any + Send>;

/// A place among a key's spellings, or `None` for all those that its type holds whole.
pub(super) type Rival = Option<usize>;

#[derive(Default)]
pub(super) struct Rivals {
    shown: Rival,
    /// Its own. Until the first turn that is also the key's.
    shown_deadline: Option<Time>,
    /// In the order in which they were last written.
    hidden: Vec<(Rival, AnyRow, Time)>,
}

/// One record's turn among its key's rivals.
pub(super) struct Turn<'a> {
    pub rivals: &'a mut Rivals,
    pub rival: Rival,
}

impl Turn<'_> {
    /// Takes the row that the table shows with the key's deadline, and gives the one that `update` follows.
    pub fn begin(
        &mut self,
        update: &Update<'_>,
        shown: Option<AnyRow>,
        deadline: Time,
    ) -> Option<AnyRow> {
        let Rivals { shown: owner, shown_deadline, hidden } = self.rivals;
        let deadline = shown_deadline.replace(update.deadline).unwrap_or(deadline);
        let owner = std::mem::replace(owner, self.rival);
        // Format 1 did not retire a key's other bytes, so its deletions and effects reach them.
        if update.is_format_1_deletion() {
            hidden.clear();
            return shown;
        }
        let own = hidden.iter().position(|(rival, ..)| *rival == self.rival);
        let may_continue_another =
            update.change == Change::Effect && update.payload.encoding == Encoding::Compact;
        if owner == self.rival || (own.is_none() && may_continue_another) {
            return shown;
        }
        hidden.extend(shown.map(|row| (owner, row, deadline)));
        own.map(|place| hidden.remove(place).1)
    }

    /// If the record left no row: the one to show instead.
    pub fn uncover(&mut self) -> Option<AnyRow> {
        let (rival, row, deadline) = self.rivals.hidden.pop()?;
        (self.rivals.shown, self.rivals.shown_deadline) = (rival, Some(deadline));
        Some(row)
    }

    /// The key's, if it is left with a row.
    pub fn deadline(&self) -> Time {
        let hidden = self.rivals.hidden.iter().map(|(.., deadline)| *deadline);
        hidden.chain(self.rivals.shown_deadline).max().unwrap_or(Time::NEVER)
    }
}
