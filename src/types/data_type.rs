//! What the engine asks of a data type.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::elementwise::Elementwise;
use crate::codec::Equals;
use crate::error::HiddenKey;
use crate::timestamp::Stamps;
use crate::{Error, Timestamp};

/// Anything that can be stored: it is implemented for every type with these bounds.
///
/// Payloads are stored as CBOR with field names, so a struct may be renamed, moved, or given new
/// `#[serde(default)]` fields between runs. A commit refuses a value that would not read back, with
/// [`Error::Encode`]. A `Vec<u8>` is stored as a list of numbers; `serde_bytes` makes it smaller and
/// faster.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be stored in a table",
    note = "add `#[derive(Clone, serde::Serialize, serde::Deserialize)]`; it must also be `Send + Sync + 'static`"
)]
pub trait Payload: Clone + Serialize + DeserializeOwned + Send + Sync + 'static {}

impl<T: Clone + Serialize + DeserializeOwned + Send + Sync + 'static> Payload for T {}

/// How the keys of a table are updated and merged.
///
/// A transaction's updates to a key are [composed](Self::compose) into one *effect*. At commit the
/// effect is [applied](Self::apply) to the key's newest *state*, which includes any concurrent
/// commits; so `apply` is the merge. One key's effects are applied one at a time, in commit order.
///
/// These functions run while other threads wait for the key. They must be deterministic and quick,
/// and must not call the database. If one panics, the commit changes nothing.
///
/// ```
/// use anabranch::Database;
/// use anabranch::types::{Context, DataType, Refusal};
///
/// /// The highest number ever offered.
/// struct Record;
///
/// impl DataType for Record {
///     const NAME: &'static str = "example.record";
///     const MERGES: bool = true;
///     type Effect = u64;
///     type State = u64;
///     type Value = u64;
///
///     fn compose(earlier: &mut u64, later: u64) {
///         *earlier = later.max(*earlier);
///     }
///     fn apply(best: Option<&u64>, offer: u64, _: &Context<u64>) -> Result<Option<u64>, Refusal> {
///         Ok(best.copied().max(Some(offer)))
///     }
///     fn value(best: &u64) -> u64 {
///         *best
///     }
///     fn commutes(_: &u64) -> bool {
///         true
///     }
/// }
///
/// let db = Database::in_memory();
/// let scores = db.table::<String, Record>("scores")?;
/// let (mut first, mut second) = (db.begin(), db.begin());
/// first.update(&scores, "ada", 90)?;
/// second.update(&scores, "ada", 70)?;
/// first.commit()?;
/// second.commit()?;
/// assert_eq!(db.snapshot().get(&scores, "ada")?, Some(90));
/// # Ok::<(), anabranch::Error>(())
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a data type, so a table cannot hold it directly",
    note = "to store plain values use `Register<{Self}>` or `Lww<{Self}>`; for numbers that merge, `Counter` or `Balance`"
)]
pub trait DataType: 'static {
    /// The name by which files identify the type; it must never change. Names without a dot are
    /// reserved for built-in types.
    const NAME: &'static str;

    /// Whether concurrent updates can merge. If not, the second of two concurrent writers of a key
    /// is refused at every isolation level.
    const MERGES: bool;

    /// An update.
    type Effect: Payload;

    /// What one version of a key holds: the value, and whatever later merges need.
    type State: Payload;

    /// What a read returns.
    type Value;

    /// Makes `earlier` stand for itself followed by `later`, both from one transaction.
    fn compose(earlier: &mut Self::Effect, later: Self::Effect);

    /// The state after `effect`. `None`, in and out, means that the key is absent.
    ///
    /// This also computes a transaction's reads of its own updates, on the state at its snapshot.
    ///
    /// # Errors
    ///
    /// A [`Refusal`] if no state can represent the result. It fails the read or the whole commit.
    fn apply(
        state: Option<&Self::State>,
        effect: Self::Effect,
        context: &Context<'_, Self::State>,
    ) -> Result<Option<Self::State>, Refusal>;

    /// What a reader of `state` gets.
    fn value(state: &Self::State) -> Self::Value;

    /// Whether a commit may leave a key in `state`.
    ///
    /// # Errors
    ///
    /// A [`Refusal`], which fails the whole commit.
    fn check(state: &Self::State) -> Result<(), Refusal> {
        let _ = state;
        Ok(())
    }

    /// Whether `effect` gives the same value in any order with the type's other commuting effects,
    /// whatever its transaction saw. Serializable transactions do not conflict over such effects.
    fn commutes(effect: &Self::Effect) -> bool {
        let _ = effect;
        false
    }

    /// Whether the state after `effect` depends on no earlier state, which [`apply`](Self::apply)
    /// is then not given. That saves the journal store a read.
    fn overwrites(effect: &Self::Effect) -> bool {
        let _ = effect;
        false
    }

    /// Whether the journal may record `effect` rather than the whole new state, which suits large
    /// states with small updates. [`apply`](Self::apply) is then run again on recovery, so its
    /// meaning for stored effects must never change, and it is not given [`Context::seen`].
    fn replayable(effect: &Self::Effect) -> bool {
        let _ = effect;
        false
    }

    /// Whether the journal should record all of `state` even though the effect that led to it is
    /// [replayable](Self::replayable). Saying so now and then bounds what a lookup in the journal
    /// store must replay.
    fn restates(state: &Self::State) -> bool {
        let _ = state;
        false
    }

    /// Whether `effect` names a part of `state` by other bytes than that is stored under. Only the
    /// types that are replayed without the Rust types that wrote them need say so.
    #[doc(hidden)]
    fn respells(state: &Self::State, effect: &Self::Effect) -> bool {
        let _ = (state, effect);
        false
    }

    /// For a type whose states share structure: about how much of `state` applying `effect` copies.
    #[doc(hidden)]
    fn copied_bytes(state: Option<&Self::State>, effect: &Self::Effect) -> usize {
        let _ = (state, effect);
        0
    }

    /// The state that `effect` leaves, if it holds that ready. It is then encoded before latching.
    #[doc(hidden)]
    fn assigned(effect: &Self::Effect) -> Option<&Self::State> {
        let _ = effect;
        None
    }

    /// For a type whose states share structure: makes a transaction's view of a key follow one more
    /// of its updates, which saves applying them all again at the next read.
    #[doc(hidden)]
    const EDIT_VIEW: Option<EditView<Self>> = None;

    /// Whether it is certain that no effect is [replayable](Self::replayable).
    #[doc(hidden)]
    const JOURNALS_ONLY_STATES: bool = false;

    /// For a type whose effects name parts of the state: whether two name the same ones.
    #[doc(hidden)]
    const EFFECTS_EQUAL: Option<Equals<Self::Effect>> = None;

    /// For a type that is stored as a set is: how to replay it one element at a time.
    #[doc(hidden)]
    const ELEMENTWISE: Option<Elementwise> = None;

    /// For a type that never looks inside its state: the effect that [assigns](Self::assigned) one, or deletes.
    #[doc(hidden)]
    const ASSIGNING: Option<Assigning<Self>> = None;

    /// Whether it is certain that [`apply`](Self::apply) never looks at [`Context::seen`].
    #[doc(hidden)]
    const IGNORES_SEEN: bool = false;
}

type Assigning<D> = fn(Option<<D as DataType>::State>) -> <D as DataType>::Effect;

type EditView<D> = fn(&mut Option<<D as DataType>::State>, &<D as DataType>::Effect);

/// A data type that supports [`put`](crate::Transaction::put).
#[diagnostic::on_unimplemented(
    message = "a table of `{Self}` does not support `put`",
    note = "a `Set` takes `add` and `remove`; any type takes `update`"
)]
pub trait Assign: DataType {
    /// What is assigned.
    type Input;

    /// The effect that assigns `value`.
    fn assign(value: Self::Input) -> Self::Effect;
}

/// A data type that supports [`incr`](crate::Transaction::incr).
#[diagnostic::on_unimplemented(
    message = "a table of `{Self}` does not support `incr`",
    note = "`Counter` and `Balance` do"
)]
pub trait Increment: DataType {
    /// The effect that adds `amount`.
    fn increment(amount: i64) -> Self::Effect;
}

/// A data type that supports [`delete`](crate::Transaction::delete).
#[diagnostic::on_unimplemented(
    message = "a table of `{Self}` does not support `delete`",
    note = "implement `anabranch::types::Delete` for it"
)]
pub trait Delete: DataType {
    /// The effect that makes a key absent.
    fn delete() -> Self::Effect;
}

/// A data type that supports [`get_with`](crate::Snapshot::get_with) and the lending scans, because
/// its state holds its value.
#[diagnostic::on_unimplemented(
    message = "a table of `{Self}` cannot lend its values",
    note = "use `get`, `iter` or `range`"
)]
pub trait Lend: DataType {
    /// What [`DataType::value`] would clone.
    fn lend(state: &Self::State) -> &Self::Value;
}

/// What [`DataType::apply`] knows of the transaction whose effect it applies.
///
/// Its timestamps are those of this database's own commit order. To ask whether the transaction saw
/// something, use [`saw`](Self::saw) rather than comparing them.
#[derive(Debug)]
pub struct Context<'a, State> {
    stamps: Stamps,
    seen: Option<&'a State>,
}

impl<'a, State> Context<'a, State> {
    pub(crate) fn new(stamps: Stamps, seen: Option<&'a State>) -> Self {
        Self { stamps, seen }
    }

    /// The transaction's commit timestamp. For a read of its own updates, its snapshot timestamp.
    pub fn timestamp(&self) -> Timestamp {
        self.stamps.ct
    }

    /// The transaction's snapshot timestamp.
    pub fn snapshot(&self) -> Timestamp {
        self.stamps.st
    }

    /// Whether the transaction's snapshot shows the commit at `commit`.
    pub fn saw(&self, commit: Timestamp) -> bool {
        commit < self.stamps.st
    }

    /// The key's state at the transaction's snapshot. It is `None` if the key was absent, and for
    /// an effect that commutes, overwrites or is replayable.
    pub fn seen(&self) -> Option<&'a State> {
        self.seen
    }
}

/// Applies `effect`, giving the type no more than it has asked for.
#[inline(always)]
pub(crate) fn apply_effect<D: DataType>(
    state: Option<&D::State>,
    effect: D::Effect,
    stamps: Stamps,
    seen: Option<&D::State>,
) -> Result<Option<D::State>, Refusal> {
    let (state, seen) =
        (state.filter(|_| !D::overwrites(&effect)), seen.filter(|_| needs_seen::<D>(&effect)));
    D::apply(state, effect, &Context::new(stamps, seen))
}

/// Whether [`Context::seen`] is looked up for `effect`.
pub(crate) fn needs_seen<D: DataType>(effect: &D::Effect) -> bool {
    !(D::commutes(effect) || D::overwrites(effect) || D::replayable(effect))
}

/// A data type's reason for refusing a state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Refusal {
    /// Reported as [`Error::Overflow`].
    Overflow,
    /// Reported as [`Error::Insufficient`].
    Insufficient,
    /// Reported as [`Error::Rejected`], with this reason.
    Rejected(&'static str),
}

impl Refusal {
    #[cold]
    pub(crate) fn in_table(self, table: &str) -> Error {
        let (table, key) = (table.to_owned(), HiddenKey::default());
        match self {
            Self::Overflow => Error::Overflow { table, key },
            Self::Insufficient => Error::Insufficient { table, key },
            Self::Rejected(reason) => Error::Rejected { table, reason, key },
        }
    }
}
