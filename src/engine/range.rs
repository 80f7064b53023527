//! Ordered scans, from either end.
//!
//! A transaction's scan goes from one of its own keys to the next, with the stored ones between.

use std::fmt;
use std::iter::FusedIterator;
use std::ops::{Bound, ControlFlow, RangeBounds};

use super::access::RangeRead;
use super::own_order::Step;
use super::reader::{Reader, clone_next};
use crate::store::{Cursor, Direction, Locate, Span, VisitState};
use crate::types::DataType;
use crate::{Key, Result};

/// The keys of an ordered table within a range, with their values, ascending. It is double-ended.
///
/// It is lazy and holds no lock between items. An item is an error if that one read failed.
#[must_use = "iterators are lazy"]
pub struct Range<'a, K, D: DataType> {
    reader: Reader<'a, K, D>,
    /// What has yet to be gone through.
    rest: (Bound<K>, Bound<K>),
    is_finished: bool,
    /// That of the last walk, for which the cursor holds.
    direction: Direction,
    cursor: Cursor,
    /// Whether the transaction is serializable, and this is the last of its buffer's ranges.
    is_recorded: bool,
}

/// What a walk gives its entries to.
pub(super) enum Sink<'a, 'v, K, D: DataType> {
    States(&'a mut VisitState<'v, K, D>),
    /// For this no stored value is read.
    Keys(&'a mut (dyn FnMut(&K) -> ControlFlow<()> + 'v)),
}

/// What the stretch of stored keys that comes next begins with.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Origin {
    Elsewhere,
    /// An end of the table, or one of the transaction's keys that is present.
    Boundary,
    /// The transaction's key at this place, which is absent.
    Absent(usize),
}

impl<'a, K: Key + Ord, D: DataType> Range<'a, K, D> {
    pub(super) fn new(
        mut reader: Reader<'a, K, D>,
        range: &impl RangeBounds<K>,
        is_recorded: bool,
    ) -> Self {
        let bounds = (range.start_bound().cloned(), range.end_bound().cloned());
        Self::get_ready(&mut reader);
        Self::within(reader, bounds, None, is_recorded)
    }

    /// The keys that `locate` finds equal.
    pub(super) fn of_prefix(
        mut reader: Reader<'a, K, D>,
        locate: Locate<K>,
        is_recorded: bool,
    ) -> Result<Self> {
        Self::get_ready(&mut reader);
        let stored =
            reader.table.store().versions().extent(&|key| locate.locate(key), reader.at.st);
        reader.table.check_live()?;
        let own = reader.own.as_mut().and_then(|own| own.extent(&locate));
        let join = |left: (K, K), right: (K, K)| (left.0.min(right.0), left.1.max(right.1));
        if let Some((first, last)) = stored.into_iter().chain(own).reduce(join) {
            let bounds = (Bound::Included(first), Bound::Included(last));
            return Ok(Self::within(reader, bounds, Some(locate), is_recorded));
        }
        let mut empty =
            Self::within(reader, (Bound::Unbounded, Bound::Unbounded), Some(locate), is_recorded);
        empty.is_finished = true;
        empty.record_exhausted(true);
        Ok(empty)
    }

    fn get_ready(reader: &mut Reader<'a, K, D>) {
        if let Some(own) = &mut reader.own {
            own.sort_writes();
        }
        reader.table.latches.await_ordered(reader.at.st);
    }

    fn within(
        mut reader: Reader<'a, K, D>,
        rest: (Bound<K>, Bound<K>),
        prefix: Option<Locate<K>>,
        is_recorded: bool,
    ) -> Self {
        if let Some(own) = reader.own.as_mut().filter(|_| is_recorded) {
            let bounds = rest.clone();
            own.ranges.push(RangeRead {
                bounds,
                prefix,
                front: None,
                back: None,
                is_exhausted: false,
            });
        }
        let (direction, cursor) = (Direction::Ascending, Cursor::default());
        Self { reader, rest, is_finished: false, direction, cursor, is_recorded }
    }

    /// Goes on from one end until `visit` breaks. If this fails, what it visited may have had gaps.
    pub(super) fn walk(
        &mut self,
        direction: Direction,
        visit: &mut VisitState<'_, K, D>,
    ) -> Result<()> {
        self.walk_into(direction, &mut Sink::States(visit))
    }

    pub(super) fn walk_into(
        &mut self,
        direction: Direction,
        sink: &mut Sink<'_, '_, K, D>,
    ) -> Result<()> {
        if self.is_finished {
            return Ok(());
        }
        if self.direction != direction {
            (self.direction, self.cursor) = (direction, Cursor::default());
        }
        // All counts as read until we know better, in case the user's code panics on the way.
        self.record_exhausted(true);
        self.is_finished = self.merge(sink).is_continue();
        self.record_exhausted(self.is_finished);
        self.reader.table.check_live().inspect_err(|_| self.is_finished = true)
    }

    fn merge(&mut self, sink: &mut Sink<'_, '_, K, D>) -> ControlFlow<()> {
        let is_at_end = matches!(self.near_end(), Bound::Unbounded);
        let mut origin = if is_at_end { Origin::Boundary } else { Origin::Elsewhere };
        loop {
            let Step { place, is_gap } = self.next_own();
            let is_empty = is_gap || !self.walk_stored(origin, place, sink)?;
            let (Some(place), Some(own)) = (place, &mut self.reader.own) else {
                return ControlFlow::Continue(());
            };
            if is_empty && origin != Origin::Elsewhere {
                own.mark_gap(place, self.direction);
            }
            if let Origin::Absent(behind) = origin {
                own.close_gaps_around(behind);
            }
            let (key, state) = own.own_state(place, self.reader.at);
            origin =
                if matches!(state, Ok(None)) { Origin::Absent(place) } else { Origin::Boundary };
            let flow = match (state, &mut *sink) {
                (Ok(None), _) => ControlFlow::Continue(()),
                (_, Sink::Keys(visit)) => visit(key),
                (Ok(Some(state)), Sink::States(visit)) => visit(key, Ok(&state)),
                (Err(error), Sink::States(visit)) => visit(key, Err(error)),
            };
            let key = key.clone();
            self.pass(key);
            self.cursor = Cursor::default();
            flow?;
        }
    }

    fn near_end(&self) -> Bound<&K> {
        match self.direction {
            Direction::Ascending => self.rest.0.as_ref(),
            Direction::Descending => self.rest.1.as_ref(),
        }
    }

    /// The transaction's next key, if that is within the range.
    fn next_own(&mut self) -> Step {
        let Some(own) = self.reader.own.take() else { return Step::default() };
        let step = own.step(self.near_end(), self.direction);
        let place = step.place.filter(|place| self.rest.contains(&own.accesses[*place].key));
        self.reader.own = Some(own);
        Step { place, ..step }
    }

    /// Visits the stored keys before the transaction's own at `place`, and says if there were any.
    fn walk_stored(
        &mut self,
        origin: Origin,
        place: Option<usize>,
        sink: &mut Sink<'_, '_, K, D>,
    ) -> ControlFlow<(), bool> {
        let Reader { table, at, own } = &self.reader;
        let range = (self.rest.0.as_ref(), self.rest.1.as_ref());
        let own_key = own.as_ref().zip(place).map(|(own, place)| &own.accesses[place].key);
        let span = Span { range, direction: self.direction, at: *at }.before(own_key);
        let (mut visited, mut stopped_at) = (0_u64, None);
        let mut note = |key: &K, flow: ControlFlow<()>| {
            visited += 1;
            flow.map_break(|()| stopped_at = Some(key.clone()))
        };
        let (store, cursor) = (table.store(), &mut self.cursor);
        let flow = match sink {
            Sink::States(visit) => {
                store.scan(&span, cursor, &mut |key, state| note(key, visit(key, state)))
            }
            Sink::Keys(visit) => {
                store.versions().walk_keys(&span, cursor, &mut |key, _| note(key, visit(key)))
            }
        };
        if let Some(key) = stopped_at {
            let is_beyond_gap = visited == 1 && origin != Origin::Elsewhere;
            if let Some(own) = self.reader.own.as_mut().filter(|_| is_beyond_gap) {
                own.mark_gap_to_stored(key.clone(), self.direction);
            }
            self.pass(key);
        }
        flow.map_continue(|()| visited > 0)
    }

    /// Takes everything up to `key` off the near end.
    fn pass(&mut self, key: K) {
        let direction = self.direction;
        if let Some(record) = self.record() {
            match direction {
                Direction::Ascending => record.front = Some(key.clone()),
                Direction::Descending => record.back = Some(key.clone()),
            }
        }
        match direction {
            Direction::Ascending => self.rest.0 = Bound::Excluded(key),
            Direction::Descending => self.rest.1 = Bound::Excluded(key),
        }
    }

    fn record(&mut self) -> Option<&mut RangeRead<K>> {
        self.reader.own.as_mut().filter(|_| self.is_recorded)?.ranges.last_mut()
    }

    fn record_exhausted(&mut self, is_exhausted: bool) {
        if let Some(record) = self.record() {
            record.is_exhausted = is_exhausted;
        }
    }
}

impl<K: Key + Ord, D: DataType> Iterator for Range<'_, K, D> {
    type Item = Result<(K, D::Value)>;

    fn next(&mut self) -> Option<Self::Item> {
        clone_next::<K, D>(|visit| self.walk(Direction::Ascending, visit))
    }
}

impl<K: Key + Ord, D: DataType> DoubleEndedIterator for Range<'_, K, D> {
    fn next_back(&mut self) -> Option<Self::Item> {
        clone_next::<K, D>(|visit| self.walk(Direction::Descending, visit))
    }
}

impl<K: Key + Ord, D: DataType> FusedIterator for Range<'_, K, D> {}

impl<K, D: DataType> fmt::Debug for Range<'_, K, D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Range").field("table", &self.reader.table.info.name).finish_non_exhaustive()
    }
}
