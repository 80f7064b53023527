//! Stored databases, which tests open only as copies.

use std::fs;
use std::path::Path;

use tempfile::TempDir;

/// `files` are the names in `folder`, each with its checksum.
pub fn copy(folder: &str, files: &[(&str, u32)]) -> TempDir {
    let original = Path::new(env!("CARGO_MANIFEST_DIR")).join(folder);
    let copy = tempfile::tempdir().unwrap();
    for (name, checksum) in files {
        let bytes = fs::read(original.join(name)).unwrap();
        assert_eq!(crc32fast::hash(&bytes), *checksum, "{name} must never change");
        fs::write(copy.path().join(name), bytes).unwrap();
    }
    copy
}
