//! The part of installing a version that is the same in every store.

use super::{Chore, Spellings};
use crate::format::TableInfo;
use crate::journal::{FrameWriter, Restate, WrittenKey};
use crate::stats::Growth;
use crate::sync::KeyHash;
use crate::timestamp::Stamps;
use crate::types::{DataType, apply_effect};
use crate::{Key, Result, Timestamp};

/// One entry of a transaction's effect buffer.
pub(crate) struct Write<K, D: DataType> {
    pub hash: KeyHash,
    pub key: K,
    pub effect: D::Effect,
    /// Tells it from the transaction's other writes to the table.
    pub position: u32,
}

/// The keys that one commit wrote in one table, with their new states.
pub(crate) type Changes<K, D> = Vec<(K, Option<<D as DataType>::State>)>;

/// A stamped commit's work on one table.
pub(crate) struct Install<'a, K, D: DataType> {
    pub table: &'a TableInfo,
    pub stamps: Stamps,
    /// Present if the database has a journal. This is how a map store is composed with one.
    pub frame: Option<&'a mut FrameWriter>,
    /// Present if some keys or payloads are not stored as they would be now.
    pub spellings: Option<&'a Spellings<K>>,
    /// Present if the table is watched.
    pub changes: Option<&'a mut Changes<K, D>>,
    pub growth: &'a mut Growth,
    pub chore: &'a mut Chore,
}

impl<K: Key, D: DataType> Install<'_, K, D> {
    /// Merges `effect` into the key's newest state, checks the result, and records it for the
    /// journal and the watchers. Nearly all the user code of a commit runs here.
    ///
    /// `key` is the one that the table holds, if it has one: an equal key may encode differently.
    // Inlined, and the result is left in `state`: copying it through a `Result` stalls the processor.
    #[inline(always)]
    pub(super) fn resolve(
        &mut self,
        key: &K,
        last_write: Option<Timestamp>,
        effect: D::Effect,
        newest: Option<&D::State>,
        seen: Option<&D::State>,
        state: &mut Option<D::State>,
    ) -> Result<()> {
        let mut restate = Restate::IfTypeAsks;
        if let Some(frame) = &mut self.frame {
            frame.note_effect::<D>(self.table, &effect)?;
            if newest.is_some_and(|newest| D::respells(newest, &effect)) {
                restate = Restate::IfPossible;
            }
        }

        let verdict = apply_effect::<D>(newest, effect, self.stamps, seen).and_then(|applied| {
            *state = applied;
            state.as_ref().map_or(Ok(()), D::check)
        });
        verdict.map_err(|refusal| refusal.in_table(&self.table.name))?;
        if self.frame.is_some() || self.changes.is_some() {
            self.record(key, last_write, state.as_ref(), restate)?;
        }
        Ok(())
    }

    fn record(
        &mut self,
        key: &K,
        last_write: Option<Timestamp>,
        state: Option<&D::State>,
        mut restate: Restate,
    ) -> Result<()> {
        if let Some(frame) = &mut self.frame {
            if let Some(spellings) = self.spellings {
                restate = restate.max(spellings.retire(self.table.id, key, last_write, frame));
            }
            let key = WrittenKey { key, is_new: last_write.is_none() };
            frame.update::<K, D>(self.table, &key, state, restate)?;
        }
        if let Some(changes) = &mut self.changes {
            changes.push((key.clone(), state.cloned()));
        }
        Ok(())
    }
}

/// Applies an effect that the journal holds in place of a state.
pub(crate) fn replay_effect<D: DataType>(
    table: &TableInfo,
    state: Option<&D::State>,
    effect: D::Effect,
    stamps: Stamps,
) -> Result<Option<D::State>> {
    apply_effect::<D>(state, effect, stamps, None).map_err(|refusal| refusal.in_table(&table.name))
}
