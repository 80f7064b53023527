//! Gives replicas mangled messages and snapshots.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| anabranch::fuzzing::replicas(input));
