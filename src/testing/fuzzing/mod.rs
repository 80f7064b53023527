//! Checks of the decoders, shared by the seeded tests and the fuzzer in `fuzz/`.
//!
//! Random bytes would never pass a checksum or look like a struct. So each check first spends its
//! [`Input`] on building something valid, which must round-trip; then it mangles that at any layer
//! and puts valid checksums around the result. A decoder may accept or refuse what it is given. It
//! must not panic, hang, trust a length, or nest without bound.

mod data_types;
mod directory;
mod formats;
mod input;
mod sample;
#[cfg(test)]
mod tests;

use std::path::Path;

pub(crate) use input::Input;

/// What a decoder made of mangled bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Accepted,
    Refused,
}

impl From<bool> for Verdict {
    fn from(is_accepted: bool) -> Self {
        if is_accepted { Self::Accepted } else { Self::Refused }
    }
}

/// Checks the decoder that the first byte chooses, and panics if it finds a fault.
pub fn decoders(bytes: &[u8]) {
    let input = &mut Input::new(bytes);
    match input.below(5) {
        0 => formats::check_batch(input),
        1 => formats::check_frames(input),
        2 => formats::check_manifest(input),
        3 => sample::check_codec(input),
        _ => data_types::check_built_in(input),
    };
}

/// Checks the opening of a whole directory, made at `scratch`, and panics if it finds a fault.
///
/// It starts threads and syncs files, so in one target with [`decoders`] it would take all the time.
pub fn opening(bytes: &[u8], scratch: &Path) {
    directory::check_opening(&mut Input::new(bytes), scratch);
}

/// Checks a replica's messages and snapshots, and panics if it finds a fault.
#[cfg(feature = "replica")]
pub fn replicas(bytes: &[u8]) {
    crate::replica::fuzzing::check(&mut Input::new(bytes));
}
