//! Opens forged directories with both stores. It is far quicker if `TMPDIR` is in memory.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let scratch = std::env::temp_dir().join(format!("anabranch-fuzz-{}", std::process::id()));
    anabranch::fuzzing::opening(input, &scratch);
});
