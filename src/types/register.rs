//! The two types that hold one plain value.

use std::marker::PhantomData;

use serde::{Deserialize, Serialize};

use super::{Assign, Context, DataType, Delete, Lend, Payload, Refusal};

/// One value that must not be overwritten unseen.
///
/// It has no merge: the second of two concurrent writers of a key fails with
/// [`Error::Conflict`](crate::Error::Conflict) at every isolation level, which makes
/// read-modify-write safe.
#[derive(Debug)]
pub struct Register<T>(PhantomData<fn() -> T>);

/// One value where the last writer wins: of concurrent `put`s and `delete`s, the last to commit.
#[derive(Debug)]
pub struct Lww<T>(PhantomData<fn() -> T>);

/// An update to a [`Register`], an [`Lww`] or a [`MultiValue`](super::MultiValue), made by
/// [`Assign`] or [`Delete`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Assignment<T>(pub(super) Option<RegisterState<T>>);

/// One version of a [`Register`] or an [`Lww`].
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(transparent)]
pub struct RegisterState<T>(pub(super) T);

/// Gives `put` and `delete` to a type whose effect is an [`Assignment`].
macro_rules! assignable {
    ($type:ident $(, $bound:path)?) => {
        impl<T: Payload $(+ $bound)?> Assign for $type<T> {
            type Input = T;

            fn assign(value: T) -> Assignment<T> {
                Assignment(Some(RegisterState(value)))
            }
        }

        impl<T: Payload $(+ $bound)?> Delete for $type<T> {
            fn delete() -> Assignment<T> {
                Assignment(None)
            }
        }
    };
}
pub(super) use assignable;

macro_rules! plain_value_type {
    ($type:ident, $name:literal, merges: $merges:literal) => {
        impl<T: Payload> DataType for $type<T> {
            const NAME: &'static str = $name;
            const MERGES: bool = $merges;
            const JOURNALS_ONLY_STATES: bool = true;
            const IGNORES_SEEN: bool = true;
            const ASSIGNING: Option<fn(Option<RegisterState<T>>) -> Assignment<T>> =
                Some(Assignment);
            type Effect = Assignment<T>;
            type State = RegisterState<T>;
            type Value = T;

            fn compose(earlier: &mut Assignment<T>, later: Assignment<T>) {
                *earlier = later;
            }

            fn apply(
                _: Option<&Self::State>,
                effect: Assignment<T>,
                _: &Context<'_, Self::State>,
            ) -> Result<Option<Self::State>, Refusal> {
                Ok(effect.0)
            }

            fn value(state: &Self::State) -> T {
                state.0.clone()
            }

            fn overwrites(_: &Assignment<T>) -> bool {
                true
            }

            fn assigned(effect: &Assignment<T>) -> Option<&RegisterState<T>> {
                effect.0.as_ref()
            }
        }

        impl<T: Payload> Lend for $type<T> {
            fn lend(state: &RegisterState<T>) -> &T {
                &state.0
            }
        }

        assignable!($type);
    };
}

plain_value_type!(Register, "register", merges: false);
plain_value_type!(Lww, "lww", merges: true);
