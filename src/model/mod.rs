//! The reference model: the rules of "Models for Storage in Database Backends" (Schiebelbein et
//! al., PaPoC 2024) as code, with this crate's data types and isolation levels.
//!
//! It is the oracle that the engine is tested against, so it depends on `std` alone and shares
//! nothing with the engine. It is written to be read beside the paper, and is slow on purpose.
//!
//! A [`Model`] has one method for each of the six rules. A rule whose premises do not hold returns
//! an [`Error`] and changes nothing. The whole state is `Clone`, `Eq` and `Hash`, so a checker can
//! branch on it. Time stands at 0 until [`Model::advance_to`] moves it.
//!
//! ```
//! use anabranch::model::{DataType, Isolation, MapStore, Model, Premise, TxnId, Update, Value};
//!
//! let mut model = Model::<MapStore<u64>>::new(Premise::Strong, [("hits", DataType::Counter)]);
//! let (left, right) = (TxnId(1), TxnId(2));
//! for id in [left, right] {
//!     model.begin(id, 0, Isolation::Causal)?;
//!     model.init_key(id, "hits")?;
//!     model.update(id, "hits", Update::Incr(5))?;
//! }
//! model.commit(left, 1)?;
//! model.commit(right, 2)?;
//!
//! assert_eq!(model.lookup("hits", 2)?, Some(Value::Number(5)));
//! assert_eq!(model.lookup("hits", 3)?, Some(Value::Number(10)));
//! # Ok::<(), anabranch::model::Error>(())
//! ```

mod data;
mod deadline;
mod descriptor;
mod effect;
mod error;
mod expiry;
pub(crate) mod journal_store;
#[cfg(test)]
#[cfg(not(anabranch_loom))]
mod laws;
mod map_store;
mod premises;
mod rules;
mod state;
mod store;
mod system;
pub(crate) mod timestamp;

pub use data::{DataType, Update, Value};
pub use descriptor::{Isolation, TxnId};
pub use error::{Error, Refusal};
pub use journal_store::JournalStore;
pub use map_store::MapStore;
pub use store::Store;
pub use system::{Model, Premise};
pub use timestamp::{Timestamp, Vector};

type Key = String;
