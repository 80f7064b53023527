//! Counters and balances.
//!
//! The value is the latest assignment plus the increments that no assignment saw. Snapshots are
//! prefixes of the commit order, so the increments that some assignment saw are those below one
//! timestamp, and two running totals give the sum of the rest in constant time.

use serde::{Deserialize, Serialize};

use super::{Assign, Context, DataType, Delete, Increment, Lend, Refusal};
use crate::Timestamp;

/// An `i64` whose concurrent increments all count.
///
/// An absent counter increments from zero. `put` and `delete` replace only what their transaction
/// saw, so reading a counter and resetting it loses no concurrent increment. A commit that would
/// leave the range of `i64` fails with [`Error::Overflow`](crate::Error::Overflow).
#[derive(Debug)]
pub enum Counter {}

/// A [`Counter`] that no commit can leave below zero.
///
/// Withdrawals do not conflict with each other. Only a commit that would overdraw the merged
/// balance fails, whole, with [`Error::Insufficient`](crate::Error::Insufficient). The check is made
/// at commit, so until then a transaction can read its own overdraft as a negative number.
///
/// A withdrawal survives a concurrent `put` or `delete`, and is then taken from the new amount. So
/// of a withdrawal and a concurrent `delete`, the second to commit is refused as an overdraft.
#[derive(Debug)]
pub enum Balance {}

/// An update to a [`Counter`] or a [`Balance`], made by [`Increment`], [`Assign`] or [`Delete`].
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct CounterEffect(Operation);

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
enum Operation {
    Increment(Wide),
    Assign(Wide),
    Delete,
}

/// A sum of `i64`s. Totals may wrap, since only their differences matter and those fit easily.
// Packed, or the alignment of `i128` would add 16 bytes to every version.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(from = "i128", into = "i128")]
#[repr(Rust, packed(8))]
struct Wide(i128);

impl From<i128> for Wide {
    fn from(sum: i128) -> Self {
        Self(sum)
    }
}

impl From<Wide> for i128 {
    fn from(sum: Wide) -> Self {
        sum.0
    }
}

/// One version of a [`Counter`] or a [`Balance`].
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(from = "StoredState", into = "StoredState")]
pub struct CounterState {
    value: i64,
    /// The sum of the increments since the key was last absent.
    total: Wide,
    /// The part of `total` that was committed below `masked_before`.
    masked_total: Wide,
    /// The highest snapshot of an assignment, or else the commit that made the key present.
    masked_before: Timestamp,
    /// Just after the last increment, or zero.
    increments_end: Timestamp,
}

/// The fields without their names, which would triple the size of a journal record.
type StoredState = (i64, i128, i128, Timestamp, Timestamp);

impl From<StoredState> for CounterState {
    fn from((value, total, masked_total, masked_before, increments_end): StoredState) -> Self {
        let (total, masked_total) = (Wide(total), Wide(masked_total));
        Self { value, total, masked_total, masked_before, increments_end }
    }
}

impl From<CounterState> for StoredState {
    fn from(state: CounterState) -> Self {
        let CounterState { value, total, masked_total, masked_before, increments_end } = state;
        (value, total.0, masked_total.0, masked_before, increments_end)
    }
}

impl CounterEffect {
    /// The amount, if it is an increment that fits.
    #[cfg(feature = "replica")]
    pub(crate) fn as_increment(self) -> Option<i64> {
        match self.0 {
            Operation::Increment(Wide(amount)) => amount.try_into().ok(),
            Operation::Assign(_) | Operation::Delete => None,
        }
    }

    #[inline]
    fn then(&mut self, later: Self) {
        self.0 = match (self.0, later.0) {
            (Operation::Increment(sum), Operation::Increment(amount)) => {
                Operation::Increment(Wide(sum.0.saturating_add(amount.0)))
            }
            (Operation::Assign(base), Operation::Increment(amount)) => {
                Operation::Assign(Wide(base.0.saturating_add(amount.0)))
            }
            (Operation::Delete, Operation::Increment(amount)) => Operation::Assign(amount),
            (_, assignment) => assignment,
        };
    }

    #[inline(always)]
    fn apply(
        self,
        state: Option<&CounterState>,
        context: &Context<'_, CounterState>,
    ) -> Result<Option<CounterState>, Refusal> {
        let mut state = state.copied().unwrap_or(CounterState {
            value: 0,
            total: Wide(0),
            masked_total: Wide(0),
            masked_before: context.timestamp(),
            increments_end: Timestamp::ZERO,
        });
        let value = match self.0 {
            Operation::Increment(amount) => {
                state.total = Wide(state.total.0.wrapping_add(amount.0));
                state.increments_end = context.timestamp().next();
                amount.0.saturating_add(state.value.into())
            }
            Operation::Assign(base) => base.0.saturating_add(state.mask(context)),
            Operation::Delete => {
                let unseen = state.mask(context);
                if state.increments_end <= state.masked_before {
                    return Ok(None);
                }
                unseen
            }
        };
        state.value = i64::try_from(value).map_err(|_| Refusal::Overflow)?;
        Ok(Some(state))
    }
}

impl CounterState {
    /// Masks the increments that an assignment saw, and returns the sum of those still live.
    fn mask(&mut self, context: &Context<'_, Self>) -> i128 {
        // A snapshot past `masked_before` is past the key's last absence, so the total that it saw
        // counts from the same start as ours.
        if context.saw(self.masked_before) {
            self.masked_before = context.snapshot();
            self.masked_total = context.seen().map_or(Wide(0), |seen| seen.total);
        }
        self.total.0.wrapping_sub(self.masked_total.0)
    }
}

macro_rules! counter_type {
    ($type:ty, $name:literal, lowest: $lowest:expr) => {
        impl DataType for $type {
            const NAME: &'static str = $name;
            const MERGES: bool = true;
            type Effect = CounterEffect;
            type State = CounterState;
            type Value = i64;

            #[inline]
            fn compose(earlier: &mut CounterEffect, later: CounterEffect) {
                earlier.then(later);
            }

            #[inline(always)]
            fn apply(
                state: Option<&CounterState>,
                effect: CounterEffect,
                context: &Context<'_, CounterState>,
            ) -> Result<Option<CounterState>, Refusal> {
                effect.apply(state, context)
            }

            #[inline]
            fn value(state: &CounterState) -> i64 {
                state.value
            }

            #[inline]
            fn check(state: &CounterState) -> Result<(), Refusal> {
                if ($lowest..).contains(&state.value) { Ok(()) } else { Err(Refusal::Insufficient) }
            }

            #[inline]
            fn commutes(effect: &CounterEffect) -> bool {
                matches!(effect.0, Operation::Increment(_))
            }
        }

        impl Lend for $type {
            #[inline]
            fn lend(state: &CounterState) -> &i64 {
                &state.value
            }
        }

        impl Increment for $type {
            #[inline]
            fn increment(amount: i64) -> CounterEffect {
                CounterEffect(Operation::Increment(Wide(amount.into())))
            }
        }

        impl Assign for $type {
            type Input = i64;

            #[inline]
            fn assign(value: i64) -> CounterEffect {
                CounterEffect(Operation::Assign(Wide(value.into())))
            }
        }

        impl Delete for $type {
            fn delete() -> CounterEffect {
                CounterEffect(Operation::Delete)
            }
        }
    };
}

counter_type!(Counter, "counter", lowest: i64::MIN);
counter_type!(Balance, "balance", lowest: 0);
