//! A set, edited one stored element at a time by code that does not know the elements' type.

use std::any::Any;

use crate::Timestamp;
use crate::codec::{Encoded, Failure, Subject};

/// An element that a set holds, with its latest add.
pub(crate) type Held<'a> = (&'a dyn Subject, Timestamp);

/// From a decoded element and the equal one that is held: its latest add, or `None` to leave it out.
pub(crate) type Decide<'a> = dyn FnMut(&dyn Subject, Option<Held<'_>>) -> Option<Timestamp> + 'a;

pub(crate) type Keep<'a> = dyn FnMut(Held<'_>) -> bool + 'a;

/// Each function takes the set's `Option<State>`, and leaves an empty one absent.
#[derive(Debug)]
pub struct Elementwise {
    /// An element that is held already keeps its encoding.
    pub(crate) edit: fn(&mut dyn Any, Encoded<'_>, &mut Decide<'_>) -> Result<(), Failure>,
    pub(crate) retain: fn(&mut dyn Any, &mut Keep<'_>),
}
