//! The add-wins set.

use std::any::Any;
use std::borrow::Borrow;
use std::collections::BTreeSet;
use std::fmt;
use std::iter::FusedIterator;
use std::marker::PhantomData;

use archery::ArcTK;
use rpds::RedBlackTreeMapSync;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::elementwise::{Decide, Elementwise, Keep};
use super::{Context, DataType, Delete, Payload, Refusal};
use crate::Timestamp;
use crate::codec::{self, Encoded, Failure, Subject};

/// Each element with its latest add. Versions share all but the path to what changed.
type Elements<T> = RedBlackTreeMapSync<T, Timestamp>;

/// What the allocator gives for one node of that tree.
const NODE_BYTES: usize = 48;

/// Edits that the journal may hold for any set, however small, before the whole set is restated.
const MIN_EDITS_BEFORE_RESTATING: u64 = 16;

/// A set in which `remove` and `delete` take away only the adds that their transaction saw.
///
/// An empty set is absent. `add` and `remove` cost the logarithm of its size, and a read copies
/// nothing.
#[derive(Debug)]
pub struct Set<T>(PhantomData<fn() -> T>);

impl<T: Payload + Ord> Set<T> {
    /// The effect that adds `element`.
    pub fn add(element: T) -> SetEffect<T> {
        SetEffect { add: BTreeSet::from([element]), ..SetEffect::NOTHING }
    }

    /// The effect that removes `element`.
    pub fn remove(element: T) -> SetEffect<T> {
        SetEffect { remove: BTreeSet::from([element]), ..SetEffect::NOTHING }
    }
}

/// An update to a [`Set`], made by [`Set::add`], [`Set::remove`] or [`Delete`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SetEffect<T: Ord> {
    clear: bool,
    remove: BTreeSet<T>,
    add: BTreeSet<T>,
}

impl<T: Ord> SetEffect<T> {
    const NOTHING: Self = Self { clear: false, remove: BTreeSet::new(), add: BTreeSet::new() };
}

/// One version of a [`Set`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SetState<T: Ord> {
    /// Adds and removes since the journal last held the whole set.
    edits: u64,
    #[serde(serialize_with = "serialize_elements", deserialize_with = "deserialize_elements")]
    #[serde(bound(serialize = "T: Serialize", deserialize = "T: Deserialize<'de>"))]
    elements: Elements<T>,
}

fn serialize_elements<T: Ord + Serialize, S: Serializer>(
    elements: &Elements<T>,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(elements)
}

fn deserialize_elements<'de, T: Ord + Deserialize<'de>, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Elements<T>, D::Error> {
    Ok(Vec::<(T, Timestamp)>::deserialize(deserializer)?.into_iter().collect())
}

impl<T: Payload + Ord> DataType for Set<T> {
    const NAME: &'static str = "set";
    const MERGES: bool = true;
    const IGNORES_SEEN: bool = true;
    type Effect = SetEffect<T>;
    type State = SetState<T>;
    type Value = Members<T>;

    fn compose(earlier: &mut SetEffect<T>, later: SetEffect<T>) {
        if later.clear {
            *earlier = later;
            return;
        }
        for element in later.remove {
            earlier.add.remove(&element);
            earlier.remove.insert(element);
        }
        earlier.add.extend(later.add);
    }

    fn apply(
        state: Option<&SetState<T>>,
        effect: SetEffect<T>,
        context: &Context<'_, SetState<T>>,
    ) -> Result<Option<SetState<T>>, Refusal> {
        let kept = state.filter(|_| !effect.clear);
        let edit_count = (effect.add.len() + effect.remove.len()) as u64;
        let mut elements = kept.map_or_else(
            || {
                let earlier = state.iter().flat_map(|state| &state.elements);
                let unseen = earlier.filter(|(_, added)| !context.saw(**added));
                unseen.map(|(element, added)| (element.clone(), *added)).collect()
            },
            |state| state.elements.clone(),
        );
        for element in &effect.remove {
            if elements.get(element).is_some_and(|added| context.saw(*added)) {
                elements.remove_mut(element);
            }
        }
        for element in effect.add {
            elements.insert_mut(element, context.timestamp());
        }
        // Restating costs the set's size, so doing it after twice as many edits keeps both the
        // journal's growth per edit and the replay behind a lookup in proportion.
        let budget = MIN_EDITS_BEFORE_RESTATING + 2 * elements.size() as u64;
        let edits = kept.map_or(0, |state| state.edits.saturating_add(edit_count));
        let edits = if edits > budget { 0 } else { edits };
        Ok((!elements.is_empty()).then_some(SetState { edits, elements }))
    }

    fn value(state: &SetState<T>) -> Members<T> {
        Members(state.elements.clone())
    }

    fn commutes(effect: &SetEffect<T>) -> bool {
        !effect.clear && effect.remove.is_empty()
    }

    fn replayable(_: &SetEffect<T>) -> bool {
        true
    }

    fn restates(state: &SetState<T>) -> bool {
        state.edits == 0
    }

    fn respells(state: &SetState<T>, effect: &SetEffect<T>) -> bool {
        let mut scratch = Vec::new();
        effect.remove.iter().chain(&effect.add).any(|given| {
            let held = state.elements.get_key_value(given);
            held.is_some_and(|(held, _)| {
                !codec::encode_alike(&codec::payload(held), &codec::payload(given), &mut scratch)
            })
        })
    }

    fn copied_bytes(state: Option<&SetState<T>>, effect: &SetEffect<T>) -> usize {
        let size = state.map_or(0, |state| state.elements.size()) + effect.add.len();
        let path_nodes =
            (effect.add.len() + effect.remove.len()) * (size.max(1).ilog2() as usize + 1);
        let nodes = if effect.clear { size } else { path_nodes.min(size) };
        nodes * NODE_BYTES + effect.add.len() * (NODE_BYTES + size_of::<T>())
    }

    const EDIT_VIEW: Option<fn(&mut Option<SetState<T>>, &SetEffect<T>)> = Some(edit_view);

    const EFFECTS_EQUAL: Option<codec::Equals<SetEffect<T>>> = Some(|left, right| {
        left.add.cmp(&right.add).is_eq() && left.remove.cmp(&right.remove).is_eq()
    });

    const ELEMENTWISE: Option<Elementwise> =
        Some(Elementwise { edit: edit_element::<T>, retain: retain_elements::<T> });
}

fn edit_element<T: Payload + Ord>(
    state: &mut dyn Any,
    stored: Encoded<'_>,
    decide: &mut Decide<'_>,
) -> Result<(), Failure> {
    let given: T = codec::decode(stored)?;
    let state = downcast::<T>(state);
    let mut elements = state.take().map_or_else(Elements::new_sync, |state| state.elements);
    let held = elements.get_key_value(&given);
    let decision = match held {
        Some((held, added)) => {
            let held: &dyn Subject = &codec::payload(held);
            decide(&codec::payload(&given), Some((held, *added)))
        }
        None => decide(&codec::payload(&given), None),
    };
    match decision {
        Some(added) => elements.insert_mut(held.map_or(given, |(held, _)| held.clone()), added),
        None => _ = elements.remove_mut(&given),
    }
    *state = (!elements.is_empty()).then_some(SetState { edits: 0, elements });
    Ok(())
}

fn retain_elements<T: Payload + Ord>(state: &mut dyn Any, keep: &mut Keep<'_>) {
    let (state, mut elements) = (downcast::<T>(state), Elements::new_sync());
    let Some(before) = state.take() else { return };
    for (element, added) in &before.elements {
        if keep((&codec::payload(element), *added)) {
            elements.insert_mut(element.clone(), *added);
        }
    }
    *state = (!elements.is_empty()).then_some(SetState { edits: 0, elements });
}

fn downcast<T: Payload + Ord>(state: &mut dyn Any) -> &mut Option<SetState<T>> {
    state.downcast_mut().expect("a set is given its own state")
}

/// A transaction has seen every element in its own view, so no timestamp matters there.
fn edit_view<T: Clone + Ord>(view: &mut Option<SetState<T>>, effect: &SetEffect<T>) {
    let kept = view.take().filter(|_| !effect.clear);
    let mut elements = kept.map_or_else(Elements::new_sync, |state| state.elements);
    for element in &effect.remove {
        elements.remove_mut(element);
    }
    for element in &effect.add {
        elements.insert_mut(element.clone(), Timestamp::ZERO);
    }
    *view = (!elements.is_empty()).then_some(SetState { edits: 0, elements });
}

impl<T: Payload + Ord> Delete for Set<T> {
    fn delete() -> SetEffect<T> {
        SetEffect { clear: true, ..SetEffect::NOTHING }
    }
}

/// The elements of a [`Set`] as one read found them. Cloning it copies nothing.
#[derive(Clone)]
pub struct Members<T: Ord>(Elements<T>);

impl<T: Ord> Members<T> {
    /// How many elements there are.
    pub fn len(&self) -> usize {
        self.0.size()
    }

    /// Whether there are none. A read never gives an empty set, but [`Default`] does.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether `element` is one of them.
    pub fn contains<Q: Ord + ?Sized>(&self, element: &Q) -> bool
    where
        T: Borrow<Q>,
    {
        self.0.contains_key(element)
    }

    /// The elements, in ascending order.
    pub fn iter(&self) -> MembersIter<'_, T> {
        MembersIter(self.0.keys())
    }
}

impl<T: Ord> Default for Members<T> {
    fn default() -> Self {
        Self(Elements::new_sync())
    }
}

impl<T: Ord> PartialEq for Members<T> {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other)
    }
}

impl<T: Ord> Eq for Members<T> {}

impl<T: Ord + fmt::Debug> fmt::Debug for Members<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self).finish()
    }
}

impl<T: Ord + Serialize> Serialize for Members<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self)
    }
}

impl<'a, T: Ord> IntoIterator for &'a Members<T> {
    type Item = &'a T;
    type IntoIter = MembersIter<'a, T>;

    fn into_iter(self) -> MembersIter<'a, T> {
        self.iter()
    }
}

/// The iterator of [`Members::iter`].
pub struct MembersIter<'a, T>(rpds::map::red_black_tree_map::IterKeys<'a, T, Timestamp, ArcTK>);

impl<'a, T: Ord> Iterator for MembersIter<'a, T> {
    type Item = &'a T;

    fn next(&mut self) -> Option<&'a T> {
        self.0.next()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.0.size_hint()
    }
}

impl<T: Ord> DoubleEndedIterator for MembersIter<'_, T> {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.0.next_back()
    }
}

impl<T: Ord> ExactSizeIterator for MembersIter<'_, T> {}

impl<T: Ord> FusedIterator for MembersIter<'_, T> {}

impl<T> fmt::Debug for MembersIter<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MembersIter").finish_non_exhaustive()
    }
}
