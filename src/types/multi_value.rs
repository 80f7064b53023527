//! The register that keeps every concurrent value.

use std::marker::PhantomData;

use serde::{Deserialize, Serialize};

use super::register::assignable;
use super::{Assign, Assignment, Context, DataType, Delete, Payload, Refusal, RegisterState};
use crate::Timestamp;

/// A value whose concurrent assignments are all kept, until one that saw them replaces them.
///
/// A read gives the distinct values, oldest first, and never an empty list.
#[derive(Debug)]
pub struct MultiValue<T>(PhantomData<fn() -> T>);

/// One version of a [`MultiValue`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MultiValueState<T>(
    /// Each live value with its latest assignment, in commit order.
    Vec<(Timestamp, T)>,
);

impl<T: Payload + PartialEq> DataType for MultiValue<T> {
    const NAME: &'static str = "multi";
    const MERGES: bool = true;
    const JOURNALS_ONLY_STATES: bool = true;
    const IGNORES_SEEN: bool = true;
    type Effect = Assignment<T>;
    type State = MultiValueState<T>;
    type Value = Vec<T>;

    fn compose(earlier: &mut Assignment<T>, later: Assignment<T>) {
        *earlier = later;
    }

    fn apply(
        state: Option<&Self::State>,
        Assignment(assigned): Assignment<T>,
        context: &Context<'_, Self::State>,
    ) -> Result<Option<Self::State>, Refusal> {
        let assigned = assigned.map(|RegisterState(value)| value);
        let earlier = state.iter().flat_map(|state| &state.0);
        let mut live: Vec<_> = earlier
            .filter(|(ct, value)| !context.saw(*ct) && assigned.as_ref() != Some(value))
            .cloned()
            .collect();
        live.extend(assigned.map(|value| (context.timestamp(), value)));
        Ok((!live.is_empty()).then_some(MultiValueState(live)))
    }

    fn value(state: &Self::State) -> Vec<T> {
        state.0.iter().map(|(_, value)| value.clone()).collect()
    }
}

assignable!(MultiValue, PartialEq);
