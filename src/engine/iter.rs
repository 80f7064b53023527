//! Iteration over a whole table: the transaction's own keys first, and then the stored ones.
//!
//! In a plain table it copies one shard's keys, lets go, and looks each up at its snapshot. If the
//! table is ordered, or becomes so on the way, it goes through the tree for the shards that are left.

use std::fmt;
use std::iter::FusedIterator;
use std::mem;
use std::ops::{Bound, ControlFlow};

use super::reader::{Reader, clone_next};
use crate::store::{Cursor, Direction, Span, VisitState};
use crate::sync::ShardId;
use crate::types::DataType;
use crate::{Key, Result};

/// Every key of a table with its value, in no particular order.
///
/// It is lazy and holds no lock between items. An item is an error if that one read failed.
#[must_use = "iterators are lazy"]
pub struct Iter<'a, K, D: DataType> {
    reader: Reader<'a, K, D>,
    own_visited: usize,
    shards_listed: usize,
    /// What is left of the last of those.
    keys: Vec<K>,
    /// Present once it has turned to the tree.
    cursor: Option<Cursor>,
    passed: Option<K>,
    has_met_stored_key: bool,
    is_finished: bool,
}

impl<'a, K: Key, D: DataType> Iter<'a, K, D> {
    pub(super) fn new(reader: Reader<'a, K, D>) -> Self {
        let start = reader.own.as_ref().map(|own| (own.iter_start.place, own.iter_start.shards));
        let (own_visited, shards_listed) = start.unwrap_or_default();
        Self {
            reader,
            own_visited,
            shards_listed,
            keys: Vec::new(),
            cursor: None,
            passed: None,
            has_met_stored_key: false,
            is_finished: false,
        }
    }

    /// Goes on until `visit` breaks. If this fails, what it visited may have had gaps.
    pub(super) fn walk(&mut self, visit: &mut VisitState<'_, K, D>) -> Result<()> {
        if self.is_finished {
            return Ok(());
        }
        self.is_finished = self.walk_own(visit).is_continue()
            && self.walk_shards(visit).is_continue()
            && self.walk_tree(visit).is_continue();
        self.reader.table.check_live().inspect_err(|_| self.is_finished = true)
    }

    fn walk_own(&mut self, visit: &mut VisitState<'_, K, D>) -> ControlFlow<()> {
        let Some(own) = &mut self.reader.own else { return ControlFlow::Continue(()) };
        while let Some(access) = own.accesses.get(self.own_visited) {
            let place = self.own_visited;
            self.own_visited += 1;
            let flow = match access.is_written().then(|| own.own_state(place, self.reader.at)) {
                Some((key, Ok(Some(state)))) => Some(visit(key, Ok(&state))),
                Some((key, Err(error))) => Some(visit(key, Err(error))),
                Some((_, Ok(None))) | None => None,
            };
            match flow {
                Some(flow) => flow?,
                None if own.iter_start.place == place => own.iter_start.place += 1,
                None => {}
            }
        }
        ControlFlow::Continue(())
    }

    fn walk_shards(&mut self, visit: &mut VisitState<'_, K, D>) -> ControlFlow<()> {
        let Reader { table, at, .. } = self.reader;
        while self.cursor.is_none() {
            while let Some(key) = self.keys.pop() {
                let (hash, mut flow) = (table.hash(&key), ControlFlow::Continue(()));
                if self.reader.has_written(hash, &key) {
                    continue;
                }
                self.has_met_stored_key = true;
                let read = &mut |state: &_| flow = visit(&key, Ok(state));
                if let Err(error) = table.lookup_key(hash, &key, at, read) {
                    flow = visit(&key, Err(error));
                }
                flow?;
            }
            if let Some(own) = self.reader.own.as_mut().filter(|_| !self.has_met_stored_key) {
                own.iter_start.shards = self.shards_listed;
            }
            let Some(shard) = ShardId::all().nth(self.shards_listed) else { break };
            table.latches.await_shard(shard, at.st);
            let mut keys = Vec::new();
            let list = &mut |key: &K, _| {
                keys.push(key.clone());
                ControlFlow::Continue(())
            };
            if table.store().versions().walk_shard(shard, at, list).is_some() {
                (self.keys, self.shards_listed) = (keys, self.shards_listed + 1);
            } else {
                table.latches.await_ordered(at.st);
                self.cursor = Some(Cursor::default());
            }
        }
        ControlFlow::Continue(())
    }

    fn walk_tree(&mut self, visit: &mut VisitState<'_, K, D>) -> ControlFlow<()> {
        let Some(cursor) = &mut self.cursor else { return ControlFlow::Continue(()) };
        let (reader, mut first, mut stopped_at) = (&self.reader, None, None);
        let start = reader.own.as_ref().and_then(|own| own.iter_start.key.as_ref());
        let range = (start.map_or(Bound::Unbounded, Bound::Included), Bound::Unbounded);
        let whole = Span { range, direction: Direction::Ascending, at: reader.at };
        let may_repeat = self.shards_listed > 0 || reader.own.is_some();
        let span = whole.after(self.passed.as_ref());
        let flow = reader.table.store().scan(&span, cursor, &mut |key, state| {
            if may_repeat {
                let hash = reader.table.hash(key);
                if ShardId::of(hash).index() < self.shards_listed || reader.has_written(hash, key) {
                    return ControlFlow::Continue(());
                }
                if !mem::replace(&mut self.has_met_stored_key, true) {
                    first = Some(key.clone());
                }
            }
            visit(key, state).map_break(|()| stopped_at = Some(key.clone()))
        });
        self.passed = stopped_at;
        if let Some(own) = self.reader.own.as_mut().filter(|_| first.is_some()) {
            own.iter_start.key = first;
        }
        flow
    }
}

impl<K: Key, D: DataType> Iterator for Iter<'_, K, D> {
    type Item = Result<(K, D::Value)>;

    fn next(&mut self) -> Option<Self::Item> {
        clone_next::<K, D>(|visit| self.walk(visit))
    }
}

impl<K: Key, D: DataType> FusedIterator for Iter<'_, K, D> {}

impl<K, D: DataType> fmt::Debug for Iter<'_, K, D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Iter").field("table", &self.reader.table.info.name).finish_non_exhaustive()
    }
}
