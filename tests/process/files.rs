//! A database's directory, seen from outside.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

/// The entries whose names start with `prefix`, oldest first. Drafts are left out.
pub fn named(dir: &Path, prefix: &str) -> Vec<PathBuf> {
    let is_wanted = |name: &String| name.starts_with(prefix) && !name.ends_with(".tmp");
    let names = dir.read_dir().unwrap().map(|it| it.unwrap().file_name().into_string().unwrap());
    let mut paths: Vec<_> = names.filter(is_wanted).map(|name| dir.join(name)).collect();
    paths.sort();
    paths
}

pub fn last_segment(dir: &Path) -> PathBuf {
    named(dir, "segment-").pop().unwrap()
}

pub fn directory_bytes(dir: &Path) -> u64 {
    // A file may be removed between the listing and the measuring.
    dir.read_dir().unwrap().filter_map(|file| Some(file.ok()?.metadata().ok()?.len())).sum()
}

/// Every file's checksum and time of last change, by name.
pub fn fingerprint(dir: &Path) -> BTreeMap<String, (u32, SystemTime)> {
    let describe = |file: fs::DirEntry| {
        let checksum = crc32fast::hash(&fs::read(file.path()).unwrap());
        let modified = file.metadata().unwrap().modified().unwrap();
        (file.file_name().into_string().unwrap(), (checksum, modified))
    };
    dir.read_dir().unwrap().map(Result::unwrap).map(describe).collect()
}
