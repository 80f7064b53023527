//! The test rigs that need private access. None of this is in a user's build.

#[cfg(test)]
mod crash;
pub mod fuzzing;
#[cfg(test)]
pub(crate) mod simulated_disk;
