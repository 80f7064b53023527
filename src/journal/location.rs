//! How the journal store learns where a commit's payloads were written.

use std::sync::Weak;

use smallvec::SmallVec;

use crate::directory::DataFile;
use crate::sync::Arc;

/// What keeps a payload in memory until it is in a file.
pub(crate) trait Unwritten: Send + Sync {
    fn settle(&self, file: &Arc<DataFile>, offset: u64);
}

/// Those of one frame, each with the offset of its payload there.
#[derive(Default)]
pub(crate) struct Awaiting {
    pub(super) payloads: SmallVec<[(Weak<dyn Unwritten>, usize); 1]>,
    /// What their copies take.
    pub(super) bytes: usize,
}
