//! Checks where a copy is to go, before anything is written.

use std::path::{Component, Path, PathBuf};
use std::{fs, io};

use super::error::Error;

/// The real path of `destination`, if that is a missing or empty directory outside `source`.
pub(super) fn check(destination: &Path, source: &Path) -> Result<PathBuf, Error> {
    let real = resolve(destination)?;
    if real.starts_with(resolve(source)?) {
        return Err(Error::InsideSource(destination.to_owned()));
    }
    let first_name = fs::read_dir(&real).and_then(|entries| {
        let mut names = entries.map(|entry| Ok(entry?.file_name()));
        // The root of a new file system has this one.
        names.find(|name| !name.as_ref().is_ok_and(|name| name == "lost+found")).transpose()
    });
    match first_name {
        Ok(None) => Ok(real),
        Ok(Some(name)) => Err(Error::Occupied(destination.join(name))),
        Err(cause) => match cause.kind() {
            io::ErrorKind::NotFound => Ok(real),
            io::ErrorKind::NotADirectory => Err(Error::Occupied(destination.to_owned())),
            _ => Err(crate::Error::io("list", destination)(cause).into()),
        },
    }
}

/// Follows the links in as much of `path` as exists.
fn resolve(path: &Path) -> Result<PathBuf, Error> {
    let absolute = std::path::absolute(path).map_err(crate::Error::io("resolve", path))?;
    let split = absolute.ancestors().find_map(|existing| {
        Some((fs::canonicalize(existing).ok()?, absolute.strip_prefix(existing).ok()?))
    });
    match split {
        // Otherwise creating `missing/../elsewhere` would also create `missing`, wherever that is.
        Some((real, missing)) if missing.components().all(|part| part != Component::ParentDir) => {
            Ok(real.components().chain(missing.components()).collect())
        }
        _ => Err(Error::Unresolvable(path.to_owned())),
    }
}
