//! Iteration over a whole table: the transaction's own keys first, and then the stored ones.
//!
//! In a plain table it copies one shard's keys, lets go, and looks each up at its snapshot. If the
//! table is ordered, or becomes so on the way, it goes through the tree for the shards that are left.

use std::fmt;
use std::iter::FusedIterator;
use std::ops::{Bound, ControlFlow};

use super::reader::{Reader, clone_next};
use crate::store::{Cursor, Direction, Span, VisitState};
use crate::sync::{KeyHash, ShardId};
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
    is_finished: bool,
}

impl<'a, K: Key, D: DataType> Iter<'a, K, D> {
    pub(super) fn new(reader: Reader<'a, K, D>) -> Self {
        Self {
            reader,
            own_visited: 0,
            shards_listed: 0,
            keys: Vec::new(),
            cursor: None,
            passed: None,
            is_finished: false,
        }
    }

    /// Goes on until `visit` breaks.
    pub(super) fn walk(&mut self, visit: &mut VisitState<'_, K, D>) {
        self.is_finished = self.is_finished
            || (self.walk_own(visit).is_continue()
                && self.walk_shards(visit).is_continue()
                && self.walk_tree(visit).is_continue());
    }

    fn walk_own(&mut self, visit: &mut VisitState<'_, K, D>) -> ControlFlow<()> {
        let Some(own) = &mut self.reader.own else { return ControlFlow::Continue(()) };
        while let Some(access) = own.accesses.get(self.own_visited) {
            self.own_visited += 1;
            if access.effect.is_some() {
                match own.own_state(self.own_visited - 1, self.reader.st) {
                    (key, Ok(Some(state))) => visit(key, Ok(&state))?,
                    (key, Err(error)) => visit(key, Err(error))?,
                    (_, Ok(None)) => {}
                }
            }
        }
        ControlFlow::Continue(())
    }

    fn walk_shards(&mut self, visit: &mut VisitState<'_, K, D>) -> ControlFlow<()> {
        let Reader { table, st, .. } = self.reader;
        while self.cursor.is_none() {
            while let Some(key) = self.keys.pop() {
                let (hash, mut flow) = (table.hash(&key), ControlFlow::Continue(()));
                if !self.reader.has_written(hash, &key)
                    && let Err(error) =
                        table.lookup_key(hash, &key, st, &mut |state| flow = visit(&key, Ok(state)))
                {
                    flow = visit(&key, Err(error));
                }
                flow?;
            }
            let Some(shard) = ShardId::all().nth(self.shards_listed) else { break };
            table.latches.await_shard(shard, st);
            if let Some(keys) = table.store().versions().keys_in(shard, st) {
                (self.keys, self.shards_listed) = (keys, self.shards_listed + 1);
            } else {
                table.latches.await_ordered(st);
                self.cursor = Some(Cursor::default());
            }
        }
        ControlFlow::Continue(())
    }

    fn walk_tree(&mut self, visit: &mut VisitState<'_, K, D>) -> ControlFlow<()> {
        let Some(cursor) = &mut self.cursor else { return ControlFlow::Continue(()) };
        let (reader, mut stopped_at) = (&self.reader, None);
        let range = (Bound::Unbounded, Bound::Unbounded);
        let whole = Span { range, direction: Direction::Ascending, st: reader.st };
        let may_repeat = self.shards_listed > 0 || reader.own.is_some();
        let span = whole.after(self.passed.as_ref());
        let flow = reader.table.store().scan(&span, cursor, &mut |key, state| {
            if may_repeat {
                let hash = reader.table.hash(key);
                if ShardId::of(hash).index() < self.shards_listed || reader.has_written(hash, key) {
                    return ControlFlow::Continue(());
                }
            }
            visit(key, state).map_break(|()| stopped_at = Some(key.clone()))
        });
        self.passed = stopped_at;
        flow
    }
}

impl<K: Key, D: DataType> Reader<'_, K, D> {
    fn has_written(&self, hash: KeyHash, key: &K) -> bool {
        self.own.as_ref().is_some_and(|own| own.place_of_write(hash, key).is_some())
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
