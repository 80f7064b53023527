//! A key's state after some record, without its type.

use std::any::Any;

use crate::store::strays::Strays;
use crate::sync::Arc;

/// What a cached poststate costs besides its value.
const ENTRY_BYTES: usize = 256;

pub(super) type AnyState = Arc<dyn Any + Send + Sync>;

#[derive(Clone)]
pub(super) struct Poststate {
    state: AnyState,
    pub strays: Strays,
    /// The encoded size of what it was made from, as an estimate of its memory.
    pub bytes: usize,
    /// Whether it was made from another state, by a commit or by replay.
    pub is_derived: bool,
}

impl Poststate {
    /// `built_on` is given if the payload is not a whole state.
    pub fn new(state: AnyState, payload_bytes: usize, built_on: Option<&Self>) -> Self {
        let bytes = payload_bytes + built_on.map_or(ENTRY_BYTES, |previous| previous.bytes);
        Self { state, strays: Strays::default(), bytes, is_derived: built_on.is_some() }
    }

    pub fn state<S: 'static>(&self) -> &S {
        self.state.downcast_ref().expect("a record belongs to one table, which has one type")
    }
}
