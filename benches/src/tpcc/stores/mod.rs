//! The engines that run the workload.

mod anabranch;
mod lmdb;
mod surrealmx;

use anyhow::{Result, anyhow};

pub use self::anabranch::Anabranch;
pub use self::lmdb::Lmdb;
pub use self::surrealmx::Surrealmx;
use super::schema::Row;

/// Views stored bytes as a row, without copying them.
#[inline]
fn row<R: Row>(bytes: &[u8]) -> Result<&R> {
    R::ref_from_bytes(bytes).map_err(|_| anyhow!("a row of {:?} has the wrong size", R::TABLE))
}
