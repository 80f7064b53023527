//! A replica's directory. It holds one snapshot, which is replaced whole, so the position, the members and
//! the rows in it always belong together.

use std::path::Path;

use crate::directory::{Directory, is_litter};
use crate::disk::{Access, Disk, Lock, Mode};
use crate::format::FileName;
use crate::sync::Arc;
use crate::{Error, Result};

/// A plain database has no such file, and so refuses the directory.
const SNAPSHOT: &str = crate::error::REPLICA_FILE;
/// The whole file until the first snapshot. Were it empty, a truncated one would pass for it.
const UNJOINED: &[u8] = b"ANBU";

/// What a saved state is good for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Use {
    Any,
    /// It may be wrong, or end within a message, so no replica may go on from it in the same log.
    SeedOnly,
}

impl Use {
    fn prefix(self) -> &'static [u8] {
        match self {
            Self::Any => b"",
            Self::SeedOnly => b"ANBH",
        }
    }
}

pub(super) struct Saved {
    /// It may be damaged.
    pub snapshot: Vec<u8>,
    pub fit_for: Use,
}

pub(super) struct Cache {
    dir: Directory,
    _lock: Box<dyn Lock>,
}

impl Cache {
    /// Takes the directory, which must be a replica's or empty.
    pub fn open(disk: Arc<dyn Disk>, path: &Path) -> Result<Self> {
        let dir = Directory::create(disk, path)?;
        let is_ours = |name: &str| {
            let name = name.strip_suffix(FileName::DRAFT_SUFFIX).unwrap_or(name);
            name == SNAPSHOT || FileName::parse(name) == Some(FileName::Lock) || is_litter(name)
        };
        let names = dir.list()?;
        if let Some(foreign) = names.iter().find(|name| !is_ours(name)) {
            return Err(Error::ForeignFile { path: dir.path().join(foreign) });
        }
        let cache = Self { _lock: dir.lock(Access::Own)?, dir };
        if !cache.dir.is_a_replicas()? {
            cache.dir.sync_ancestors()?;
            cache.save(UNJOINED, Use::Any)?;
        }
        Ok(cache)
    }

    /// `None` until the first snapshot.
    pub fn read(&self) -> Result<Option<Saved>> {
        let (file, mut bytes) = (self.dir.open_named(SNAPSHOT, Mode::Read)?, Vec::new());
        let size = usize::try_from(file.size()?).unwrap_or(usize::MAX);
        bytes.try_reserve_exact(size).map_err(|_| self.corrupt())?;
        bytes.resize(size, 0);
        file.read_at(0, &mut bytes)?;
        let fit_for =
            if bytes.starts_with(Use::SeedOnly.prefix()) { Use::SeedOnly } else { Use::Any };
        bytes.drain(..fit_for.prefix().len());
        Ok((bytes != UNJOINED).then_some(Saved { snapshot: bytes, fit_for }))
    }

    pub fn save(&self, snapshot: &[u8], fit_for: Use) -> Result<()> {
        let prefix = fit_for.prefix();
        Ok(self.dir.publish_named(SNAPSHOT, |file| {
            if !prefix.is_empty() {
                file.write_at(0, prefix)?;
            }
            file.write_at(prefix.len() as u64, snapshot)
        })?)
    }

    pub fn corrupt(&self) -> Error {
        Error::Corrupt { path: self.dir.path().join(SNAPSHOT), offset: 0 }
    }
}
