//! The data types that a table can hold, and the trait for adding your own.
//!
//! A table's type decides what happens when two transactions update one key at the same time:
//!
//! | Type | Updates | Read as | Concurrent updates |
//! | --- | --- | --- | --- |
//! | [`Counter`] | `incr`, `put`, `delete` | `i64` | all count |
//! | [`Balance`] | `incr`, `put`, `delete` | `i64` | all count, but a commit that would go below zero is refused |
//! | [`Register<T>`] | `put`, `delete` | `T` | the second to commit is refused |
//! | [`Lww<T>`] | `put`, `delete` | `T` | the last to commit wins |
//! | [`MultiValue<T>`] | `put`, `delete` | `Vec<T>` | all values are kept |
//! | [`Set<T>`] | `add`, `remove`, `delete` | [`Members<T>`] | an add beats a remove |
//!
//! A key that was never written, or was deleted, reads as `None`.

mod counter;
mod data_type;
mod elementwise;
mod multi_value;
mod register;
mod set;

pub use counter::{Balance, Counter, CounterEffect, CounterState};
pub use data_type::{Assign, Context, DataType, Delete, Increment, Lend, Payload, Refusal};
pub(crate) use data_type::{apply_effect, needs_seen};
pub(crate) use elementwise::{Elementwise, Held};
pub use multi_value::{MultiValue, MultiValueState};
pub use register::{Assignment, Lww, Register, RegisterState};
pub use set::{Members, MembersIter, Set, SetEffect, SetState};
