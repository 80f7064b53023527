//! The built-in types' states and effects, decoded and then applied.

use super::Verdict;
use super::input::Input;
use super::sample::{Sample, assert_round_trip, decoded, encoded};
use crate::types::{
    Assign, Balance, Context, Counter, Delete, Increment, Lww, MultiValue, Register, Set,
};

/// A data type whose effects can be made up.
pub(super) trait Fuzzed: Delete {
    /// Any effect but a deletion.
    fn update(input: &mut Input<'_>) -> Self::Effect;

    fn effect(input: &mut Input<'_>) -> Self::Effect {
        if input.one_in(8) { Self::delete() } else { Self::update(input) }
    }

    /// What a few effects leave, under any stamps.
    fn state(input: &mut Input<'_>) -> Option<Self::State> {
        (0..=input.below(3)).fold(None, |state, _| {
            let context = Context::new(input.stamps(), state.as_ref());
            Self::apply(state.as_ref(), Self::effect(input), &context).unwrap_or(state)
        })
    }
}

macro_rules! fuzzed {
    ($($($type:ty),+: |$input:ident| $update:expr;)*) => {$(fuzzed!(@ $input, $update, $($type),+);)*};
    (@ $input:ident, $update:expr, $($type:ty),+) => {$(
        impl Fuzzed for $type {
            fn update($input: &mut Input<'_>) -> Self::Effect {
                $update
            }
        }
    )+};
}

fuzzed! {
    Counter, Balance: |input| {
        input.pick([Self::increment, Self::assign])(input.number().cast_signed())
    };
    Register<Sample>, Lww<Sample>, MultiValue<Sample>: |input| {
        Self::assign(Sample::generate(input, 2))
    };
    Set<u8>: |input| input.pick([Self::add, Self::add, Self::remove])(input.below(4));
}

pub(super) fn check_built_in(input: &mut Input<'_>) -> Verdict {
    let checks = [
        check::<Counter>,
        check::<Balance>,
        check::<Register<Sample>>,
        check::<Lww<Sample>>,
        check::<MultiValue<Sample>>,
        check::<Set<u8>>,
    ];
    input.pick(checks)(input)
}

fn check<D: Fuzzed>(input: &mut Input<'_>) -> Verdict {
    let mut is_accepted = true;
    let mut stored_state = || {
        let bytes = encoded(&D::state(input)?);
        assert!(decoded::<D::State>(&bytes).is_some());
        let state = decoded::<D::State>(&input.mangle_one_in(2, bytes));
        is_accepted &= state.is_some();
        state
    };
    let (newest, seen) = (stored_state(), stored_state());
    let bytes = encoded(&D::effect(input));
    assert!(decoded::<D::Effect>(&bytes).is_some());
    let Some(mut effect) = decoded::<D::Effect>(&input.mangle_one_in(2, bytes)) else {
        return Verdict::Refused;
    };
    if input.one_in(2) {
        D::compose(&mut effect, D::effect(input));
    }
    let context = Context::new(input.stamps(), seen.as_ref());
    if let Ok(Some(state)) = D::apply(newest.as_ref(), effect, &context) {
        assert_round_trip(&state);
        // These may answer as they like.
        let _ = (D::check(&state), D::restates(&state), D::value(&state));
    }
    is_accepted.into()
}
