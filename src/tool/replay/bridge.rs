//! Puts the model's updates, values and refusals in the engine's terms, and back.
//!
//! It uses the public API alone, because the equivalence tests compile this file too.

use std::time::{Duration, SystemTime};

use crate::model::{self, DataType, Refusal, Update, Value};
use crate::types::{Assign, Balance, Counter, Delete, Increment, Lww, MultiValue, Register, Set};
use crate::{Database, Error, Isolation, Result, Table, Transaction};

/// Evaluates `$body` with `$D` standing for the engine's type that matches a [`model::DataType`].
macro_rules! with_type {
    ($data_type:expr, $D:ident => $body:expr) => {
        with_type!($data_type, $D => $body;
            $crate::model::DataType::Counter => $crate::types::Counter,
            $crate::model::DataType::Balance => $crate::types::Balance,
            $crate::model::DataType::Register => $crate::types::Register<String>,
            $crate::model::DataType::Lww => $crate::types::Lww<String>,
            $crate::model::DataType::Multi => $crate::types::MultiValue<String>,
            _ => $crate::types::Set<String>
        )
    };
    ($data_type:expr, $D:ident => $body:expr; $($pattern:pat => $type:ty),*) => {
        match $data_type {
            $($pattern => {
                type $D = $type;
                $body
            })*
        }
    };
}
pub(super) use with_type;

/// One of the engine's types that the model has too.
pub(super) trait Modelled: Delete + Sized {
    /// `update` must be a plain effect that the type [accepts](model::DataType::accepts).
    fn effect(update: Update) -> Self::Effect;

    fn to_model(value: Self::Value) -> Value;

    /// The one table for all the keys of this type.
    fn table(db: &Database) -> Result<Table<String, Self>> {
        db.table(Self::NAME)
    }
}

macro_rules! modelled {
    ($($type:ty),+: $updates:tt, $to_model:expr) => {
        $(modelled!(@one $type, $updates, $to_model);)+
    };
    (@one $type:ty, { $($update:ident => $effect:ident),+ }, $to_model:expr) => {
        impl Modelled for $type {
            fn effect(update: Update) -> Self::Effect {
                match update {
                    $(Update::$update(operand) => Self::$effect(operand),)+
                    _ => Self::delete(),
                }
            }

            fn to_model(value: Self::Value) -> Value {
                $to_model(value)
            }
        }
    };
}

modelled!(Counter, Balance: { AssignNumber => assign, Incr => increment }, Value::Number);
modelled!(Register<String>, Lww<String>: { AssignWord => assign }, Value::Word);
modelled!(MultiValue<String>: { AssignWord => assign }, |values: Vec<_>| words(&values));
modelled!(Set<String>: { Add => add, Remove => remove }, |members: Self::Value| words(&members));

fn words<'a>(words: impl IntoIterator<Item = &'a String>) -> Value {
    Value::Words(words.into_iter().cloned().collect())
}

/// The model's times are in milliseconds, from a day that leaves room before it.
pub(super) fn system_time(time: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(86_400) + Duration::from_millis(time)
}

/// Whether it concerns the key's value, and not its deadline alone.
pub(super) fn is_effect(update: &Update) -> bool {
    use Update::{Expire, ExpireAt, ExpireIfUnset, Persist};
    !matches!(update, Expire(_) | ExpireAt(_) | ExpireIfUnset(_) | Persist)
}

/// Makes the call that a user would for `update`, which `data_type` must accept.
pub(super) fn update(
    db: &Database,
    tx: &mut Transaction,
    (key, data_type): (&str, DataType),
    update: Update,
) -> Result<()> {
    match (data_type, update) {
        (DataType::Counter, Update::AssignNumber(to)) => tx.put(&Counter::table(db)?, key, to),
        (_, Update::AssignNumber(to)) => tx.put(&Balance::table(db)?, key, to),
        (DataType::Register, Update::AssignWord(to)) => tx.put(&Register::table(db)?, key, to),
        (DataType::Lww, Update::AssignWord(to)) => tx.put(&Lww::table(db)?, key, to),
        (_, Update::AssignWord(to)) => tx.put(&MultiValue::table(db)?, key, to),
        (DataType::Counter, Update::IncrUpTo { amount, limit }) => {
            tx.incr_up_to(&Counter::table(db)?, key, amount, limit)
        }
        (_, Update::IncrUpTo { amount, limit }) => {
            tx.incr_up_to(&Balance::table(db)?, key, amount, limit)
        }
        (_, update) => with_type!(data_type, D => update_any(tx, &D::table(db)?, key, update)),
    }
}

fn update_any<D: Modelled>(
    tx: &mut Transaction,
    table: &Table<String, D>,
    key: &str,
    update: Update,
) -> Result<()> {
    match update {
        Update::Delete => tx.delete(table, key),
        Update::Expire(millis) => tx.expire(table, key, Duration::from_millis(millis)),
        Update::ExpireAt(time) => tx.expire_at(table, key, system_time(time)),
        Update::ExpireIfUnset(millis) => {
            tx.expire_if_unset(table, key, Duration::from_millis(millis))
        }
        Update::Persist => tx.persist(table, key),
        effect => tx.update(table, key, D::effect(effect)),
    }
}

pub(super) fn isolation(level: model::Isolation) -> Isolation {
    match level {
        model::Isolation::Serializable => Isolation::Serializable,
        model::Isolation::Snapshot => Isolation::Snapshot,
        _ => Isolation::Causal,
    }
}

/// The refusal that a commit's error stands for, or else the error.
pub(super) fn refusal(error: Error) -> Result<Refusal> {
    match error {
        Error::BeforeSnapshot { .. } => Ok(Refusal::BeforeSnapshot),
        Error::Inversion { .. } => Ok(Refusal::Inversion),
        Error::Conflict { .. } => Ok(Refusal::Conflict),
        Error::Overflow { .. } => Ok(Refusal::Overflow),
        Error::Insufficient { .. } => Ok(Refusal::Insufficient),
        Error::Exceeded { .. } => Ok(Refusal::Exceeded),
        failure => Err(failure),
    }
}

/// A read's result as the model would give it, or else the engine's failure.
pub(super) fn reading<D: Modelled>(
    read: Result<Option<D::Value>>,
) -> Result<Result<Option<Value>, model::Error>> {
    match read {
        Err(Error::Overflow { .. }) => Ok(Err(model::Error::Overflow)),
        other => Ok(Ok(other?.map(D::to_model))),
    }
}
