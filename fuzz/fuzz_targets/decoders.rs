//! Feeds arbitrary bytes to each decoder alone. The checks are in `src/testing/fuzzing` of the library.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| anabranch::fuzzing::decoders(input));
