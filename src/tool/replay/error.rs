//! Why a replay did not finish.

use std::io;
use std::path::PathBuf;

use super::mistake::Mistake;
use crate::model;

pub(super) const MAX_FILE_BYTES: u64 = 16 << 20;

#[derive(Debug, thiserror::Error)]
pub(in crate::tool) enum Error {
    #[error("cannot read {}: {source}", path.display())]
    Unreadable { path: PathBuf, source: io::Error },
    #[error("{} is larger than a history file may be ({} MiB)", .0.display(), MAX_FILE_BYTES >> 20)]
    TooLarge(PathBuf),
    #[error("line {line}: {cause}")]
    OnLine { line: usize, cause: Box<Error> },
    #[error(transparent)]
    Malformed(#[from] Mistake),
    #[error("vector timestamps need `--store model-map` or `--store model-journal`")]
    VectorOnEngine,
    #[error("`--premise` needs `--store model-map` or `--store model-journal`")]
    PremiseOnEngine,
    #[error("cannot create a temporary directory: {0}")]
    NoTemporaryDirectory(io::Error),
    #[error(transparent)]
    Engine(#[from] crate::Error),
    #[error(transparent)]
    Model(#[from] model::Error),
}

impl Error {
    pub(super) fn on_line(self, line: usize) -> Self {
        Self::OnLine { line, cause: Box::new(self) }
    }

    pub(in crate::tool) fn is_bad_input(&self) -> bool {
        match self {
            Self::OnLine { cause, .. } => cause.is_bad_input(),
            Self::Engine(cause) => matches!(cause, crate::Error::TooLarge { .. }),
            Self::NoTemporaryDirectory(_) | Self::Model(_) => false,
            _ => true,
        }
    }
}
